"""Sending artifacts from a thread, so that a slow server never holds the campaign up."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial

# The end of a campaign waits this long for its last artifacts...
_BRIEF_SECONDS = 1.0
# ...and up to this long while the server still answers.
_LONGEST_SECONDS = 60.0


class Outbox:
    def __init__(self) -> None:
        self._waiting: dict[str, Callable[[], object]] = {}
        self._changed = threading.Condition()
        self._is_closed = False
        self._thread = threading.Thread(target=self._send, name="prefect-uq-artifacts", daemon=True)
        self._thread.start()

    def put(self, name: str, send: Callable[[], object]) -> None:
        """Send this soon, in the caller's Prefect context, replacing an unsent one of its name."""
        with self._changed:
            self._waiting[name] = partial(copy_context().run, send)
            self._changed.notify()

    def close(self, server_answers: Callable[[], bool]) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        deadline = time.monotonic() + _LONGEST_SECONDS
        self._thread.join(_BRIEF_SECONDS)
        while self._thread.is_alive() and time.monotonic() < deadline and server_answers():
            self._thread.join(_BRIEF_SECONDS)
        with self._changed:
            self._waiting.clear()

    def _send(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if not self._waiting:
                    return
                send = self._waiting.pop(next(iter(self._waiting)))
            with suppress(Exception):
                send()
