"""What a running campaign tells whoever is watching."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from prefect_uq.analysis.forecast import Standing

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
    """Is told of each step, and logs only notes. The command line's subclasses show it all."""

    def waiting(self, what: str) -> None: ...

    def note(self, text: str) -> None:
        logging.getLogger("prefect_uq").warning(text)

    def running(self, counts: Counts) -> None: ...

    def checked(self, counts: Counts, standing: Standing | None) -> None: ...


# Kept behind a function: Prefect pickles tasks with their globals, and this cannot be pickled.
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
