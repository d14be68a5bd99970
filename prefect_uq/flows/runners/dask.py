"""Runs on a Dask cluster. Dask is an extra, so it is imported only when a study asks for it."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from prefect.futures import PrefectFuture
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from prefect_uq import limits
from prefect_uq.campaign.progress import watcher
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError
from prefect_uq.simulators.base import Report, Simulator, dismiss
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.settings import Execution
from prefect_uq.tasks.evaluate import Batch, evaluate

if TYPE_CHECKING:
    from distributed import Client
    from prefect_dask import DaskTaskRunner

# How long the workers get to end their runs when the campaign stops.
_DISMISSAL_SECONDS = 15


class _RelayedBatch(Batch):
    """A batch whose Prefect task stays in this process while its runs go to the cluster."""

    def __init__(self, batch: Batch, client: "Client") -> None:
        super().__init__(batch.simulator, batch.jobs)
        self._client = client

    def run(self) -> Batch:
        return self._client.submit(Batch(self.simulator, self.jobs).run, pure=False).result()


class DaskRunner:
    """Outcomes come back with the task, so only this process ever writes the store."""

    def __init__(self, tasks: TaskRunner, client: "Client", workers: int | None) -> None:
        self._tasks, self._client, self._workers = tasks, client, workers

    def slots(self) -> int:
        if self._workers:
            return self._workers
        # One more than the cluster can take lets an adaptive one see the demand and grow.
        return min(sum(self._client.nthreads().values()) + 1, limits.WORKERS)

    def submit(self, batch: Batch, report: Report) -> PrefectFuture[Batch]:
        if isinstance(self._tasks, ThreadPoolTaskRunner):
            batch = _RelayedBatch(batch, self._client)
        return self._tasks.submit(evaluate, {"batch": batch})

    def collect(self, future: PrefectFuture[Batch], batch: Batch, report: Report) -> None:
        from distributed import KilledWorker

        try:
            report(future.result().outcomes)
        except KilledWorker:
            # Dask has tried several workers. A lone run is to blame; a batch is run again singly.
            if len(batch.jobs) == 1:
                job, version = batch.jobs[0], batch.simulator.version
                reason = "every Dask worker that tried this run died"
                report([Outcome(job.sample, job.attempt, None, reason, version=version)])


@contextmanager
def open_dask(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[DaskRunner]:
    with ExitStack() as stack:
        threads: TaskRunner = stack.enter_context(ThreadPoolTaskRunner(limits.WORKERS))
        watcher().waiting("Connecting to the Dask cluster")
        tasks = stack.enter_context(_dask_task_runner(execution, workers or usable_cores()))
        try:
            client = tasks.client
        except Exception as error:
            raise CampaignError(
                f"The Dask cluster of [execution] is not available: {error}"
            ) from None
        stack.callback(_dismiss_on_workers, client, simulator.token)
        stack.callback(dismiss, simulator.token)
        yield DaskRunner(tasks if _server_is_reachable(client) else threads, client, workers)


def _dismiss_on_workers(client: "Client", token: str) -> None:
    with suppress(Exception):
        client.run(dismiss, token, on_error="ignore", callback_timeout=_DISMISSAL_SECONDS)


def _server_is_reachable(client: "Client") -> bool:
    """A Prefect server on loopback is of no use to workers on other machines."""

    def is_loopback(address: str) -> bool:
        return any(mark in address for mark in ("//127.", "//localhost", "//[::1]", "inproc://"))

    url = get_current_settings().api.url
    return url is not None and (not is_loopback(url) or is_loopback(client.scheduler.address))


def _dask_task_runner(execution: Execution, workers: int) -> "DaskTaskRunner":
    from distributed import LocalCluster
    from prefect_dask import DaskTaskRunner

    if execution.address:
        return DaskTaskRunner(address=execution.address)
    given, adapt = execution.cluster_kwargs, execution.adapt_kwargs
    kind = resolve_name(execution.cluster_class) if execution.cluster_class else LocalCluster
    if isinstance(kind, type) and issubclass(kind, LocalCluster):
        # Threads will do, since each run is a process of its own. Dask's worker processes would
        # import the user's script again.
        quiet = {
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
            "host": "tcp://127.0.0.1",
        }
        given = quiet | {"n_workers": workers, "threads_per_worker": 1, "processes": False} | given
    elif not adapt and "n_workers" not in given:
        adapt = {"minimum": 1, "maximum": workers}
    return DaskTaskRunner(cluster_class=kind, cluster_kwargs=given, adapt_kwargs=adapt)
