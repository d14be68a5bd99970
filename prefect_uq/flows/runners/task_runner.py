"""The runner that uses the flow's own task runner, such as a process pool, Dask's or Ray's."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import copy_context
from typing import Any

from prefect.context import FlowRunContext
from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner, ThreadPoolTaskRunner

from prefect_uq import limits
from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.campaign.session import Session
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.flows.runners import open_runner
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.simulators.base import (
    STOP_CHECK_SECONDS,
    Job,
    Report,
    Simulator,
    run_name,
    stop_simulator,
)
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study
from prefect_uq.tasks.children import lightened
from prefect_uq.tasks.remote_runs import AllRunsFailed, RemoteBatch, evaluate_remotely

# The campaign stops once this many tasks for the same run have ended without its outcome.
_MAX_LOST_TASKS = 3
# How long the workers get to end their runs when the campaign stops.
_STOP_SECONDS = 15


def open_flows_runner(session: Session) -> AbstractContextManager[Runner]:
    """Open the flow's task runner, or the study's own runner if the flow has the default."""
    context, simulator, workers = FlowRunContext.get(), session.simulator, session.workers
    assert context is not None
    refuse_contradiction(task_runner := context.task_runner, session.study)
    if not isinstance(task_runner, ThreadPoolTaskRunner):
        return _open_task_runner(task_runner, simulator, workers)
    # A thread pool does not say where the runs are made, but it may say how many at once.
    if session.study.execution.runner == "local" and (most := _capacity(task_runner)):
        workers = min(workers or most, most)
    return open_runner(session.study.execution, simulator, workers)


def refuse_contradiction(task_runner: TaskRunner[Any], study: Study) -> None:
    """Raise `InputError` if the study says to make the runs elsewhere than the task runner does."""
    if isinstance(task_runner, ThreadPoolTaskRunner):
        return
    execution, setting = study.execution, ""
    agreeing = "dask" if _is_from(task_runner, "prefect_dask") else None
    agreeing = "local" if isinstance(task_runner, ProcessPoolTaskRunner) else agreeing
    cluster = [
        key
        for key in ("address", "cluster_class", "cluster_kwargs", "adapt_kwargs")
        if getattr(execution, key)
    ]
    if study.simulator.deployment:
        setting = "simulator.deployment"
    elif "runner" in execution.model_fields_set and execution.runner != agreeing:
        setting = f'execution.runner = "{execution.runner}"'
    elif cluster:
        setting = f"execution.{cluster[0]}"
    if setting:
        raise InputError(
            f"{study.file or 'The study'}: {setting} and the flow's {type(task_runner).__name__} "
            "both say where to make the runs. Remove one of them."
        )


def _is_from(task_runner: TaskRunner, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(task_runner).__mro__)


def _capacity(task_runner: Any) -> int | None:
    """Return how many tasks the task runner can run at once, or None if it sets no known limit."""
    if _is_from(task_runner, "prefect_dask"):
        return sum(task_runner.client.nthreads().values()) or None
    if _is_from(task_runner, "prefect_ray"):
        import ray

        return int(ray.cluster_resources().get("CPU", 0)) or None
    most = getattr(task_runner, "_max_workers", None)
    return most if most and most <= limits.WORKERS else None


class FlowsTaskRunner:
    """Submits each batch as a task, and brings its outcomes back to the campaign's process."""

    takes_batches = True
    has_own_tasks = True

    def __init__(self, task_runner: TaskRunner, simulator: Simulator, workers: int | None) -> None:
        self._task_runner, self._simulator = task_runner, simulator
        self._slots = min(workers or _capacity(task_runner) or usable_cores(), limits.WORKERS)
        simulator.workers = min(self._slots, usable_cores())
        self._stop = simulator.runs / f".stop-{simulator.token}"
        self._unfinished: set[Future] = set()
        self._lost_tasks = Counter[int]()
        # A task runner may connect to its cluster at the first submission.
        self._submitting = threading.Lock()

    def slots(self) -> int:
        return self._slots

    def run(self, jobs: list[Job], report: Report) -> None:
        ended: Future[list[Outcome]] = Future()
        self._unfinished.add(ended)
        # Not every task runner's future can be waited for in short spells, so a thread waits.
        threading.Thread(
            target=copy_context().run, args=(self._submit, jobs, ended), daemon=True
        ).start()
        while not wait([ended], STOP_CHECK_SECONDS).done:
            self._simulator.children.raise_if_stopping()
        self._unfinished.discard(ended)
        if error := ended.exception():
            self._simulator.children.raise_if_stopping()
            self._count_lost_task(jobs, error)
        elif outcomes := ended.result():
            report(outcomes)

    def _submit(self, jobs: list[Job], ended: Future[list[Outcome]]) -> None:
        is_pool = isinstance(self._task_runner, ProcessPoolTaskRunner)
        batch = RemoteBatch(self._simulator, jobs, self._stop, is_pool)
        try:
            with self._submitting, _without_flow_parameters():
                future = self._task_runner.submit(evaluate_remotely, {"batch": batch})
            ended.set_result(future.result())
        except AllRunsFailed as error:
            ended.set_result(error.outcomes)
        except BaseException as error:
            ended.set_exception(error)

    def _count_lost_task(self, jobs: list[Job], error: BaseException) -> None:
        """This costs no attempt. The simulator has its own process, so it cannot be at fault."""
        if isinstance(error, CampaignError | InputError):
            raise error
        self._lost_tasks[jobs[0].sample] += 1
        if self._lost_tasks[jobs[0].sample] >= _MAX_LOST_TASKS:
            raise CampaignError(
                f"The {type(self._task_runner).__name__} could not carry out {run_name(jobs)}: "
                f"{type(error).__name__}: {error}\nIts workers need prefect-uq installed, and must "
                "reach the Prefect server. On other machines, that takes a PREFECT_API_URL. Stored "
                "runs are safe, and running the flow again resumes."
            )
        watcher().note(
            f"The task of {run_name(jobs)} was lost, and is submitted again: {error!r:.200}"
        )

    def backlog(self) -> Backlog:
        return Backlog()

    def stop_runs(self) -> None:
        """Ask the workers to end the runs in progress, through a file, and wait for that."""
        if unfinished := [future for future in list(self._unfinished) if not future.done()]:
            with suppress(OSError):
                self._stop.parent.mkdir(exist_ok=True)
                self._stop.touch()
                if not wait(unfinished, _STOP_SECONDS).not_done:
                    self._stop.unlink()


@contextmanager
def _without_flow_parameters() -> Iterator[None]:
    """Keep the study out of the context that is sent with each task, as it may not pickle."""
    context = FlowRunContext.get()
    assert context is not None and context.flow is not None
    with context.model_copy(update=lightened(context.flow)):
        yield


@contextmanager
def _open_task_runner(
    task_runner: TaskRunner, simulator: Simulator, workers: int | None
) -> Iterator[FlowsTaskRunner]:
    runner = FlowsTaskRunner(task_runner, simulator, workers)
    try:
        yield runner
    finally:
        stop_simulator(simulator.token)
        runner.stop_runs()
