"""Campaign folders that are only working copies of a campaign kept elsewhere.

The store reads a working copy like any other folder. Its lock, journal and commits ask this module
whether a folder has a remote, and if so go there first. `bucket/` has the one kind of remote.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol


class Remote(Protocol):
    """The place where a campaign is really kept."""

    url: str

    def refresh(self) -> None:
        """Bring the working copy up to date."""

    def holding(self, holder: dict[str, Any]) -> AbstractContextManager[None]:
        """Keep out the writers on all machines, and bring the working copy up to date."""

    def reserving(self, holder: dict[str, Any]) -> AbstractContextManager[Callable[[], None]]:
        """Keep out the flows on all machines. What it yields raises `LockLost` after a takeover."""

    def names_a_flow(self) -> bool:
        """Tell whether a flow, alive or not, has reserved the campaign's runs."""

    def confirm(self) -> None:
        """Raise `LockLost` if another writer has taken over."""

    def running_holder(self) -> str | None:
        """Describe the process that is running the campaign, on whichever machine."""

    def appending(self, records: bytes) -> AbstractContextManager[None]:
        """Store journal records. The block then appends them to the working copy's journal."""

    def committing(
        self, number: int, files: dict[str, bytes | None]
    ) -> AbstractContextManager[None]:
        """Store a commit. The block then makes it in the working copy."""

    def publish(self, path: Path) -> None:
        """Store a file of the working copy that is no part of the store, such as the report."""

    def stop_waiting(self) -> None:
        """Make the writer's threads fail instead of waiting for the end of an outage."""


# The remote of each working copy that this process has opened, by the copy's absolute path.
remotes: dict[Path, Remote] = {}


def address(folder: Path) -> str:
    """Return what the user calls a campaign: its URL if it has one, or else its folder."""
    return remotes[folder].url if folder in remotes else str(folder)


def refresh(folder: Path) -> None:
    if remote := remotes.get(folder):
        remote.refresh()


def stop_waiting(folder: Path) -> None:
    if remote := remotes.get(folder):
        remote.stop_waiting()
