"""All that the dispatcher knows of a runner."""

from typing import Protocol

from prefect.futures import PrefectFuture

from prefect_uq.simulators.base import Report
from prefect_uq.tasks.evaluate import Batch


class Runner(Protocol):
    """A runner gives each outcome to `report` once: as the run ends, or else in `collect`."""

    def slots(self) -> int:
        """Return how many batches should be in flight now."""

    def submit(self, batch: Batch, report: Report) -> PrefectFuture[Batch]:
        """Start a batch as a Prefect task, without waiting for it."""

    def collect(self, future: PrefectFuture[Batch], batch: Batch, report: Report) -> None:
        """Deal with a task that has ended. A run without an outcome is submitted again."""
