"""Where evaluation tasks run: in local threads, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from prefect.settings import get_current_settings
from prefect.task_runners import ThreadPoolTaskRunner

from prefect_uq import limits
from prefect_uq.errors import CampaignError
from prefect_uq.outcome import Outcome
from prefect_uq.processes import usable_cores
from prefect_uq.progress import watcher
from prefect_uq.session import Session
from prefect_uq.simulators.base import dismiss
from prefect_uq.tasks.evaluate import Batch, evaluate

Report = Callable[[list[Outcome]], bool]


class LocalRunner:
    """Each task is a thread that waits on a process, and reports each run as it ends."""

    def __init__(self, session: Session, tasks: Any) -> None:
        self._session, self._tasks = session, tasks

    def slots(self) -> int:
        return self._session.workers or usable_cores()

    def submit(self, batch: Batch, report: Report) -> Any:
        batch.report = report
        return self._tasks.submit(evaluate, {"batch": batch})

    def collect(self, future: Any, batch: Batch, report: Report) -> None:
        future.result()


class _Relayed(Batch):
    """A batch whose task stays here while its runs go to the cluster."""

    client: Any

    def run(self) -> Batch:
        return self.client.submit(Batch(self.simulator, self.jobs).run, pure=False).result()


class DaskRunner(LocalRunner):
    """Outcomes come back with the task, so only this process ever writes the store."""

    def __init__(self, session: Session, tasks: Any, client: Any) -> None:
        super().__init__(session, tasks)
        self._client = client

    def slots(self) -> int:
        if self._session.workers:
            return self._session.workers
        # One more than the cluster can take lets an adaptive one see the demand and grow.
        return min(sum(self._client.nthreads().values()) + 1, limits.WORKERS)

    def submit(self, batch: Batch, report: Report) -> Any:
        if isinstance(self._tasks, ThreadPoolTaskRunner):
            batch = _Relayed(batch.simulator, batch.jobs)
            batch.client = self._client
        return self._tasks.submit(evaluate, {"batch": batch})

    def collect(self, future: Any, batch: Batch, report: Report) -> None:
        from distributed import KilledWorker

        try:
            report(future.result().outcomes)
        except KilledWorker:
            # Dask has tried several workers. A lone run is to blame; a batch is run again singly.
            if len(batch.jobs) == 1:
                job, reason = batch.jobs[0], "every Dask worker that tried this run died"
                report(
                    [
                        Outcome(
                            job.sample, job.attempt, None, reason, version=batch.simulator.version
                        )
                    ]
                )


@contextmanager
def open_runner(session: Session) -> Iterator[LocalRunner]:
    token = session.simulator.token
    with ExitStack() as stack:
        threads: Any = stack.enter_context(ThreadPoolTaskRunner(limits.WORKERS))
        if session.loop.study.execution.runner == "local":
            # First to go: the thread pool waits for its tasks, and they for their processes.
            stack.callback(dismiss, token)
            yield LocalRunner(session, threads)
            return
        watcher().waiting("Connecting to the Dask cluster")
        tasks = stack.enter_context(_dask_task_runner(session))
        try:
            client = tasks.client
        except Exception as error:
            raise CampaignError(
                f"The Dask cluster of [execution] is not available: {error}"
            ) from None
        stack.callback(_dismiss_on_workers, client, token)
        stack.callback(dismiss, token)
        yield DaskRunner(session, tasks if _server_is_reachable(client) else threads, client)


def _dismiss_on_workers(client: Any, token: str) -> None:
    with suppress(Exception):
        client.run(dismiss, token, on_error="ignore", callback_timeout=15)


def _server_is_reachable(client: Any) -> bool:
    """A Prefect server on loopback is of no use to workers on other machines."""

    def is_loopback(address: str) -> bool:
        return any(mark in address for mark in ("//127.", "//localhost", "//[::1]", "inproc://"))

    url = get_current_settings().api.url
    return url is not None and (not is_loopback(url) or is_loopback(client.scheduler.address))


def _dask_task_runner(session: Session) -> Any:
    from distributed import LocalCluster
    from prefect_dask import DaskTaskRunner

    execution, workers = session.loop.study.execution, session.workers or usable_cores()
    if execution.address:
        return DaskTaskRunner(address=execution.address)
    given, adapt = execution.cluster_kwargs, execution.adapt_kwargs
    kind = resolve_name(execution.cluster_class) if execution.cluster_class else LocalCluster
    if isinstance(kind, type) and issubclass(kind, LocalCluster):
        # The runs are processes already. Worker processes would also import the user's script.
        quiet = {
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
            "host": "tcp://127.0.0.1",
        }
        given = quiet | {"n_workers": workers, "threads_per_worker": 1, "processes": False} | given
    elif not adapt and "n_workers" not in given:
        adapt = {"minimum": 1, "maximum": workers}
    return DaskTaskRunner(cluster_class=kind, cluster_kwargs=given, adapt_kwargs=adapt)
