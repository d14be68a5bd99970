"""Polling SLURM's queue, with each call of squeue shared by all the runs that are waiting."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prefect_uq.simulators.base import STOP_CHECK_SECONDS
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob, SlurmError

# The time between polls, as a fraction of the oldest watched job's age. Long jobs are thus polled
# rarely, which reduces the load on the cluster's controller.
_INTERVAL_PER_AGE = 0.02
# The least time between polls, in seconds.
_SHORTEST_INTERVAL = 0.5
# The greatest time between polls, in seconds.
_LONGEST_INTERVAL = 30.0


class Poller:
    """Keeps in `jobs` the latest listing of the jobs whose names contain `campaign_tag`.

    A failed poll leaves the listing as it was, so it is never mistaken for the jobs having ended.
    """

    def __init__(
        self, campaign_tag: str, clusters: str | None, check_stop: Callable[[], None]
    ) -> None:
        self._campaign_tag, self._clusters, self._check_stop = campaign_tag, clusters, check_stop
        self._changed = threading.Condition()
        self._is_polling, self._tried_at, self._listed_at = False, 0.0, 0.0
        self._watched: dict[str, float] = {}
        self.jobs: dict[str, ListedJob] = {}
        # The error message of the last poll, or an empty string if it succeeded.
        self.last_error = ""

    @contextmanager
    def watching(self, name: str, submitted: float) -> Iterator[None]:
        """Count this job's age towards the polling interval for the duration of the block."""
        self._watched[name] = submitted
        try:
            yield
        finally:
            del self._watched[name]

    def wait_for_poll(self) -> dict[str, ListedJob]:
        """Return the jobs by name, from the first successful poll that starts after this call.

        There is no polling thread. When a poll is due, one of the waiting threads makes it.
        """
        asked = time.monotonic()
        while True:
            with self._changed:
                if self._listed_at > asked:
                    return self.jobs
                self._check_stop()
                if self._is_polling or time.monotonic() < self._tried_at + self._interval():
                    self._changed.wait(STOP_CHECK_SECONDS)
                    continue
                self._is_polling = True
            self._poll()

    def _interval(self) -> float:
        age = time.time() - min(list(self._watched.values()), default=time.time())
        return min(max(_INTERVAL_PER_AGE * age, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)

    def _poll(self) -> None:
        started = time.monotonic()
        try:
            listed = commands.list_jobs(self._clusters, check_stop=self._check_stop)
            # If two jobs have the same name, the one that has not ended sorts last and is kept.
            listed.sort(key=lambda job: not job.has_ended)
            self.jobs = {job.name: job for job in listed if self._campaign_tag in job.name}
            self._listed_at, self.last_error = started, ""
        except SlurmError as error:
            self.last_error = str(error)
        finally:
            with self._changed:
                self._is_polling, self._tried_at = False, time.monotonic()
                self._changed.notify_all()
