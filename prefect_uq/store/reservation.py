"""Reserving a campaign's runs for one flow, which asks for them and makes them itself.

The reservation is a second lock. It keeps out whatever would make the same runs or give them
another meaning. It leaves the store's own lock free, so that any process can tell results.
"""

import atexit
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from prefect_uq.store.lock import FLOW_LOCK, holder_of, holding, this_process
from prefect_uq.store.remote import remotes

# The seconds between two looks at whether the flow has ended.
_POLL_SECONDS = 0.2


class Reservation:
    """Lasts until `end` is called, or `is_over` returns True, or this process ends.

    `confirm` raises `LockLost` if another process has taken it over.
    """

    def __init__(self, folder: Path, owner: str, is_over: Callable[[], bool]) -> None:
        self.owner, self.is_over = owner, is_over
        self._folder, self._pid = folder, os.getpid()
        self._stack, self._mutex, self._ended = ExitStack(), threading.Lock(), threading.Event()
        self.confirm = self._stack.enter_context(_reserved(folder))
        _reservations[folder] = self
        atexit.register(self.end)
        threading.Thread(target=self._watch, daemon=True).start()

    def end(self) -> None:
        # A forked child must leave its parent's reservation alone.
        if os.getpid() != self._pid:
            return
        # The folder may have been deleted since.
        with self._mutex, suppress(OSError):
            if not self._ended.is_set():
                self._ended.set()
                atexit.unregister(self.end)
                try:
                    self._stack.close()
                finally:
                    if _reservations.get(self._folder) is self:
                        del _reservations[self._folder]

    def _watch(self) -> None:
        while not self._ended.wait(_POLL_SECONDS):
            if self.is_over():
                self.end()


# This process's reservations, by the absolute path of the campaign's folder.
_reservations: dict[Path, Reservation] = {}


def reservation_of(folder: Path) -> Reservation | None:
    """Return the reservation that a live flow of this process has, if any."""
    if (found := _reservations.get(folder)) and found.is_over():
        found.end()
    return _reservations.get(folder)


def refuse_reserved(folder: Path) -> None:
    """Raise `InputError` if a live flow has reserved the campaign's runs."""
    reservation_of(folder)
    remote = remotes.get(folder)
    if remote.names_a_flow() if remote else holder_of(folder, FLOW_LOCK):
        # Taking the reservation for a moment tells a live holder from a dead one.
        with _reserved(folder):
            pass


@contextmanager
def _reserved(folder: Path) -> Iterator[Callable[[], None]]:
    if remote := remotes.get(folder):
        with remote.reserving(this_process(running=True)) as confirm:
            yield confirm
    else:
        with holding(folder, FLOW_LOCK, running=True) as hold:
            yield hold.confirm
