"""Runs on a Dask cluster. Dask is an extra, so it is imported only when a study asks for it."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from prefect_uq import limits
from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError
from prefect_uq.flows.runners.dask_cluster import Keeper, start_cluster
from prefect_uq.simulators.base import STOP_CHECK_SECONDS, Job, Report, Simulator, Stopped, dismiss
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.settings import Execution

if TYPE_CHECKING:
    from distributed import Client

# How long the workers get to end their runs when the campaign stops.
_DISMISSAL_SECONDS = 15
# An adaptive cluster grows by the tasks that it sees waiting, so it is shown this many.
_ADAPTIVE_SLOTS = 256


def _run_on_worker(
    simulator: Simulator, jobs: list[Job], threads_by_host: dict[str, int]
) -> list[Outcome]:
    from distributed import get_worker
    from distributed.core import Status

    worker, outcomes = get_worker(), list[Outcome]()
    simulator.workers = threads_by_host.get(worker.ip) or worker.state.nthreads

    def keep(ended: list[Outcome]) -> bool:
        outcomes.extend(ended)
        return True

    with suppress(Stopped):
        simulator.run_batch(jobs, keep)
    # A job that expires signals its worker and its run together, and that is no failure.
    is_closing = worker.status not in (Status.running, Status.paused)
    return [outcome for outcome in outcomes if outcome.values or not is_closing]


class DaskRunner:
    """Workers need no Prefect server. Outcomes come back here, where alone the store is written."""

    takes_batches = True

    def __init__(
        self, client: "Client", keeper: Keeper, simulator: Simulator, workers: int | None
    ) -> None:
        self._client, self._keeper, self._simulator = client, keeper, simulator
        self._workers = workers

    def slots(self) -> int:
        if self._workers:
            return self._workers
        threads = sum(worker["nthreads"] for worker in self._keeper.workers)
        least = _ADAPTIVE_SLOTS if self._keeper.adapts else 1
        return min(max(threads, least), limits.WORKERS)

    def run(self, jobs: list[Job], report: Report) -> None:
        from distributed import KilledWorker

        threads = Counter[str]()
        for worker in self._keeper.workers:
            threads[worker["host"]] += worker["nthreads"]
        future = self._client.submit(_run_on_worker, self._simulator, jobs, threads, pure=False)
        ended = threading.Event()
        future.add_done_callback(lambda future: ended.set())
        while not ended.wait(STOP_CHECK_SECONDS):
            self._simulator.crew.check()
            self._keeper.raise_if_hopeless()
        try:
            if outcomes := future.result():
                report(outcomes)
                self._keeper.saw_a_result()
        except KilledWorker:
            # Dask has tried several workers. A lone run is to blame; a batch is run again singly.
            if len(jobs) == 1:
                reason = "every Dask worker that tried this run died, or its job ran out of time"
                version = self._simulator.version
                report([Outcome(jobs[0].sample, jobs[0].attempt, None, reason, version=version)])
        except CancelledError as error:
            self._simulator.crew.check()
            raise CampaignError(
                f"The Dask scheduler was lost ({error}). Stored runs are safe, and the same "
                "command resumes."
            ) from None

    def backlog(self) -> Backlog:
        return Backlog(waiting_for=self._keeper.waiting_for())


@contextmanager
def open_dask(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[DaskRunner]:
    from distributed import Client

    size = workers or usable_cores()
    watcher().waiting("Connecting to the Dask cluster")
    with ExitStack() as stack:
        try:
            cluster = None
            if not execution.address:
                cluster = stack.enter_context(start_cluster(execution, size))
            client = stack.enter_context(Client(cluster or execution.address, set_as_default=False))
        except Exception as error:
            raise CampaignError(
                f"The Dask cluster of [execution] is not available: {error}"
            ) from None
        keeper = stack.enter_context(Keeper(client, cluster, execution, size))
        stack.callback(_dismiss_on_workers, client, simulator.token)
        stack.callback(dismiss, simulator.token)
        yield DaskRunner(client, keeper, simulator, workers)


def _dismiss_on_workers(client: "Client", token: str) -> None:
    with suppress(Exception):
        client.run(dismiss, token, on_error="ignore", callback_timeout=_DISMISSAL_SECONDS)
