"""Keeping quick runs within the rates at which Prefect Cloud accepts logs and events.

A task run sends about one log record and four events. The smallest plan takes 500 records a minute.
"""

import threading

from prefect_uq.slurm.pacing import RateLimit

# This many task runs or log records may be sent in quick succession...
_BURST = 100
# ...and after that, this many each second.
_PER_SECOND = 3.0


class Allowance:
    """A rate limit that refuses instead of waiting, and that any thread may use."""

    def __init__(self) -> None:
        self._rate, self._lock = RateLimit(_BURST, 1 / _PER_SECOND), threading.Lock()

    def take(self) -> bool:
        """Return whether one more may be sent now, and if so, count it."""
        with self._lock:
            if self._rate.wait():
                return False
            self._rate.count_call()
            return True
