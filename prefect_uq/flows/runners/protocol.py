"""The interface between the dispatcher and a runner."""

from typing import Protocol

from prefect_uq.campaign.progress import Backlog
from prefect_uq.simulators.base import Job, Report


class Runner(Protocol):
    """Executes simulator runs, on this machine or on others.

    The runs' Prefect tasks always stay in the campaign's process, where each calls `run` from a
    thread of its own.
    """

    # Whether several quick runs may be given to one call of `run`.
    takes_batches: bool

    def slots(self) -> int:
        """Return how many calls of `run` may be in progress at once. The number may change."""

    def run(self, jobs: list[Job], report: Report) -> None:
        """Make the runs, and pass each one's outcome to `report` exactly once.

        The dispatcher submits a run again if this returns without having reported its outcome.
        """

    def backlog(self) -> Backlog:
        """Describe what the submitted runs are waiting for, for the progress display."""
