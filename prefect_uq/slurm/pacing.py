"""Keeping the calls to SLURM's controller, which all of a cluster's users share, few."""

import time

# The least time between two polls of a queue, or two tries of a refused submission, in seconds.
SHORTEST_WAIT = 2.0
# The greatest time between two polls of a queue. By default, SLURM lists an ended job for 300 s.
LONGEST_POLL_WAIT = 60.0
# The greatest time between two tries of a submission.
LONGEST_SUBMISSION_WAIT = 120.0


class Backoff:
    """A wait that doubles with each failure in a row, up to `longest` seconds."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self.seconds = 0.0

    def lengthen(self) -> float:
        """Count a failure, and return how long to wait now."""
        self.seconds = min(max(2 * self.seconds, SHORTEST_WAIT), self._longest)
        return self.seconds

    def reset(self) -> None:
        self.seconds = 0.0


class RateLimit:
    """A token bucket: it allows `burst` calls at once, and then one call every `seconds`."""

    def __init__(self, burst: int, seconds: float) -> None:
        self._slack, self._seconds = (burst - 1) * seconds, seconds
        # The time at which the bucket will be full again.
        self._full_at = 0.0

    def wait(self) -> float:
        """Return the seconds until the next call is allowed."""
        return max(self._full_at - self._slack - time.monotonic(), 0.0)

    def count_call(self) -> None:
        self._full_at = max(self._full_at, time.monotonic()) + self._seconds
