"""All that the dispatcher knows of a runner."""

from typing import Protocol

from prefect_uq.campaign.progress import Backlog
from prefect_uq.simulators.base import Job, Report


class Runner(Protocol):
    """Makes runs somewhere. Their Prefect tasks stay in the campaign's process, a thread each."""

    # Whether several quick runs may be given to one call of `run`.
    takes_batches: bool

    def slots(self) -> int:
        """Return how many calls of `run` should be under way now."""

    def run(self, jobs: list[Job], report: Report) -> None:
        """Make the runs and report each outcome once. A run without one is handed out again."""

    def backlog(self) -> Backlog:
        """Say what the runs in flight are waiting for."""
