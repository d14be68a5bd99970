"""Keeping quick runs within the rates at which Prefect Cloud accepts logs and events.

A task run sends about one log record and four events. The smallest plan takes 500 records a minute.
"""

import threading
import time

# This many task runs or log records may be sent in quick succession...
_BURST = 100
# ...and after that, this many each second.
_PER_SECOND = 3.0


class Allowance:
    """A token bucket, which any thread may use."""

    def __init__(self) -> None:
        self._tokens, self._time, self._lock = float(_BURST), time.monotonic(), threading.Lock()

    def take(self) -> bool:
        """Return whether one more may be sent now, and if so, count it."""
        with self._lock:
            now = time.monotonic()
            self._tokens = min(self._tokens + _PER_SECOND * (now - self._time), _BURST)
            self._time, is_allowed = now, self._tokens >= 1
            self._tokens -= is_allowed
            return is_allowed
