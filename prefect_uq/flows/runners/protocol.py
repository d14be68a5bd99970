"""The interface between the dispatcher and a runner."""

from typing import Protocol

from prefect_uq.campaign.progress import Backlog
from prefect_uq.simulators.base import Job, Report


class Runner(Protocol):
    """Executes simulator runs, on this machine or on others.

    `run` is called in the campaign's process, from a thread of its own for each batch.
    """

    # Whether several quick runs may be given to one call of `run`.
    takes_batches: bool
    # Whether `run` creates a task run or flow run. If not, it is called inside a task.
    has_own_tasks: bool

    def slots(self) -> int:
        """Return how many calls of `run` may be in progress at once. The number may change."""

    def run(self, jobs: list[Job], report: Report) -> None:
        """Make the runs, and pass each one's outcome to `report` exactly once.

        The dispatcher submits a run again if this returns without having reported its outcome.
        """

    def backlog(self) -> Backlog:
        """Describe what the submitted runs are waiting for, for the progress display."""
