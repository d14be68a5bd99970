"""The Dask runner. Dask is an optional dependency, so it is imported only when a study uses it."""

import pickle
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from prefect_uq import limits
from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError
from prefect_uq.flows.runners.dask_cluster import ClusterMonitor, start_cluster
from prefect_uq.simulators.base import (
    STOP_CHECK_SECONDS,
    Job,
    Report,
    Simulator,
    stop_simulator,
)
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.settings import Execution

if TYPE_CHECKING:
    from distributed import Client, Future

# How long the workers get to end their runs when the campaign stops.
_STOP_SECONDS = 15
# An adaptive cluster adds workers only for tasks that are waiting, so it is given at least this
# many at once.
_ADAPTIVE_SLOTS = 256
# A name that only a process which can import this module resolves. Its value is plain text.
_NAME_IN_PACKAGE = f"{__name__}:__name__"


def _run_on_worker(
    simulator: Simulator, jobs: list[Job], threads_by_host: dict[str, int]
) -> list[Outcome]:
    """Make a batch of runs on a Dask worker, and return their outcomes.

    `threads_by_host` has the total number of Dask threads on each machine, which tells the
    simulator how many runs share this machine's cores.
    """
    from distributed import get_worker
    from distributed.core import Status

    worker = get_worker()
    simulator.workers = threads_by_host.get(worker.ip) or worker.state.nthreads
    outcomes = simulator.collect_batch(jobs)
    # When a batch job runs out of time, the scheduler signals both the worker and its run. That is
    # not the simulator's fault, so a closing worker drops its failures, and those runs are
    # repeated.
    is_closing = worker.status not in (Status.running, Status.paused)
    return [outcome for outcome in outcomes if outcome.values or not is_closing]


def _submit(client: "Client", task: Callable[[], list[Outcome]]) -> "Future":
    """Submit a task that the worker unpickles only when it runs it.

    A worker that cannot unpickle a task on receiving it dies without telling why. This way, one
    that lacks this package fails the task with an `ImportError`.
    """
    from distributed.protocol.pickle import dumps

    # A local function is sent as code, with its annotations. So it names nothing of this package.
    def make_runs(pickled: bytes) -> object:
        return pickle.loads(pickled)()

    return client.submit(make_runs, dumps(task), pure=False)


class DaskRunner:
    """Makes runs on Dask workers.

    The workers need no Prefect server. They return the outcomes to the campaign's process, which is
    the only one that writes to the store.
    """

    takes_batches = True
    has_own_tasks = False

    def __init__(
        self, client: "Client", monitor: ClusterMonitor, simulator: Simulator, workers: int | None
    ) -> None:
        self._client, self._monitor, self._simulator = client, monitor, simulator
        self._workers = workers

    def slots(self) -> int:
        """Return `workers` if it is set, or else a number that keeps the cluster's threads busy."""
        if self._workers:
            return self._workers
        threads = sum(worker["nthreads"] for worker in self._monitor.workers)
        least = _ADAPTIVE_SLOTS if self._monitor.adapts else 1
        return min(max(threads, least), limits.WORKERS)

    def run(self, jobs: list[Job], report: Report) -> None:
        """Submit the runs as one Dask task, wait for it, and report the outcomes."""
        from distributed import KilledWorker

        threads = Counter[str]()
        for worker in self._monitor.workers:
            threads[worker["host"]] += worker["nthreads"]
        future = _submit(self._client, partial(_run_on_worker, self._simulator, jobs, threads))
        ended = threading.Event()
        future.add_done_callback(lambda future: ended.set())
        while not ended.wait(STOP_CHECK_SECONDS):
            self._simulator.children.raise_if_stopping()
            self._monitor.raise_if_broken()
        try:
            if outcomes := future.result():
                report(outcomes)
                self._monitor.record_result()
        except KilledWorker:
            # Several workers in turn have died on this task. A single run is reported as failed.
            # For a batch nothing is reported, so that the dispatcher repeats its runs one by one.
            if len(jobs) == 1:
                reason = "every Dask worker that tried this run died, or its job ran out of time"
                version = self._simulator.version
                report([Outcome(jobs[0].sample, jobs[0].attempt, None, reason, version=version)])
        except ImportError as error:
            raise _lacks_package("worker", error) from None
        except CancelledError as error:
            self._simulator.children.raise_if_stopping()
            raise CampaignError(
                f"The Dask scheduler was lost ({error}). Stored runs are safe, and the same "
                "command resumes."
            ) from None

    def backlog(self) -> Backlog:
        return Backlog(waiting_for=self._monitor.waiting_for())


@contextmanager
def open_dask(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[DaskRunner]:
    """Join or start the study's Dask cluster, and yield a runner for it.

    On exit, the runs in progress are stopped, and a cluster that was started here is closed.
    """
    from distributed import Client

    size = workers or usable_cores()
    watcher().waiting("Connecting to the Dask cluster")
    with ExitStack() as stack:
        try:
            cluster = None
            if not execution.address:
                cluster = stack.enter_context(start_cluster(execution, size, simulator.runs))
            client = stack.enter_context(Client(cluster or execution.address, set_as_default=False))
        except Exception as error:
            raise CampaignError(
                f"The Dask cluster of [execution] is not available: {error}"
            ) from None
        _require_package_on_scheduler(client)
        monitor = stack.enter_context(ClusterMonitor(client, cluster, execution, size))
        stack.callback(_stop_runs_on_workers, client, simulator.token)
        stack.callback(stop_simulator, simulator.token)
        yield DaskRunner(client, monitor, simulator, workers)


def _require_package_on_scheduler(client: "Client") -> None:
    """Raise `CampaignError` if the scheduler cannot import this package."""
    try:
        client.run_on_scheduler(resolve_name, _NAME_IN_PACKAGE)
    except ImportError as error:
        raise _lacks_package(f"scheduler at {client.scheduler.address}", error) from None
    except Exception:
        # A scheduler may forbid such calls and still take tasks.
        return


def _lacks_package(process: str, error: ImportError) -> CampaignError:
    return CampaignError(
        f"The Dask {process} cannot import prefect-uq ({error}). Install this version of it for "
        "the scheduler and the workers, restart them, and run again."
    )


def _stop_runs_on_workers(client: "Client", token: str) -> None:
    """Ask every worker to end the processes of the simulator with this token, ignoring errors."""
    with suppress(Exception):
        client.run(stop_simulator, token, on_error="ignore", callback_timeout=_STOP_SECONDS)
