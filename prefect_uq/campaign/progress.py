"""What a running campaign tells whoever is watching."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from prefect_uq.analysis.forecast import Standing


@dataclass(frozen=True)
class Counts:
    done: int
    failed: int
    pending: int
    in_flight: int
    seconds_left: float | None


class Watcher:
    """Is told of each step, and by default ignores it. The command line's subclasses show it."""

    def waiting(self, what: str) -> None: ...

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
