"""What a running campaign tells whoever is watching."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from prefect_uq.analysis.criteria import CriterionStatus

PROGRESS_EVERY_SECONDS = 0.2


@dataclass(frozen=True)
class Backlog:
    """A cluster's jobs, where the runner knows them, and whatever is holding the runs up."""

    queued: int | None = None
    running: int | None = None
    waiting_for: str = ""


@dataclass(frozen=True)
class Counts:
    done: int
    failed: int
    pending: int
    in_flight: int
    seconds_left: float | None
    backlog: Backlog = field(default_factory=Backlog)


class Watcher:
    """Receives the campaign's progress. This one logs only notes; see cli/display.py for more."""

    def waiting(self, what: str) -> None: ...

    def note(self, text: str) -> None:
        logging.getLogger("prefect_uq").warning(text)

    def running(self, counts: Counts) -> None: ...

    def checking(self, counts: Counts) -> None:
        self.waiting(f"Checking convergence at {counts.done:,} runs")

    def checked(self, counts: Counts, status: CriterionStatus | None) -> None: ...


# Tasks reach this only through `watcher()`, because Prefect pickles a task with the globals
# that it names, and a ContextVar cannot be pickled.
_watcher: ContextVar[Watcher] = ContextVar("watcher")


def watcher() -> Watcher:
    return _watcher.get(Watcher())


@contextmanager
def watched_by(listener: Watcher) -> Iterator[None]:
    token = _watcher.set(listener)
    try:
        yield
    finally:
        _watcher.reset(token)
