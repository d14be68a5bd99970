"""The local runner, which makes the runs on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect_uq.campaign.progress import Backlog
from prefect_uq.cores import usable_cores
from prefect_uq.simulators.base import Job, Report, Simulator
from prefect_uq.study.settings import Execution


class LocalRunner:
    """Makes `workers` runs at once on this machine, or by default one for each usable core."""

    takes_batches = True
    has_own_tasks = False

    def __init__(self, simulator: Simulator, workers: int | None) -> None:
        self._simulator, self._workers = simulator, workers

    def slots(self) -> int:
        return self._workers or usable_cores()

    def run(self, jobs: list[Job], report: Report) -> None:
        self._simulator.run_batch(jobs, report)

    def backlog(self) -> Backlog:
        return Backlog()


@contextmanager
def open_local(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[LocalRunner]:
    """Yield a local runner, which needs no setting up or cleaning up."""
    yield LocalRunner(simulator, workers)
