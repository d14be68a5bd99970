"""Polling a cluster's queue, with each call of squeue shared by all the runs that are waiting."""

import math
import threading
import time
from collections.abc import Callable

from prefect_uq.simulators.base import STOP_CHECK_SECONDS
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob, SlurmError
from prefect_uq.slurm.pacing import LONGEST_POLL_WAIT, SHORTEST_WAIT, Backoff, RateLimit

# However many jobs end, the queue is polled only this many times in quick succession...
_QUICK_POLLS = 10
# ...and then at most once in this many seconds.
_SUSTAINED_WAIT = 10.0


class Poller:
    """Keeps in `jobs` the latest listing of the user's jobs on one cluster, by name.

    A failed poll leaves the listing as it was, so it is never mistaken for the jobs having ended.
    """

    def __init__(self, cluster: str, check_stop: Callable[[], None]) -> None:
        self._cluster, self._check_stop = cluster, check_stop
        self._changed = threading.Condition()
        self._is_polling, self._tried_at, self._listed_at = False, -math.inf, -math.inf
        self._after_failure = Backoff(LONGEST_POLL_WAIT)
        self._rate = RateLimit(_QUICK_POLLS, _SUSTAINED_WAIT)
        self.jobs: dict[str, ListedJob] = {}
        # The error message of the last poll, or an empty string if it succeeded.
        self.last_error = ""

    def wait_for_poll(self, asked: float, patience: Callable[[], float]) -> dict[str, ListedJob]:
        """Return the jobs from the first successful poll that starts after the time `asked`.

        `patience` gives the seconds that the caller would now leave between two polls. There is no
        polling thread. When a poll is due for one of the waiting threads, that thread makes it.
        """
        while True:
            wait = min(max(patience(), SHORTEST_WAIT), LONGEST_POLL_WAIT)
            with self._changed:
                if self._listed_at > asked:
                    return self.jobs
                self._check_stop()
                due = self._tried_at + max(wait, self._after_failure.seconds)
                if self._is_polling or time.monotonic() < due or self._rate.wait():
                    self._changed.wait(STOP_CHECK_SECONDS)
                    continue
                self._is_polling = True
            self._poll()

    def _poll(self) -> None:
        started = time.monotonic()
        self._rate.count_call()
        try:
            listed = commands.list_jobs(self._cluster, check_stop=self._check_stop)
            # If two jobs have the same name, the one that has not ended sorts last and is kept.
            listed.sort(key=lambda job: not job.has_ended)
            self.jobs = {job.name: job for job in listed}
            self._listed_at, self.last_error = started, ""
            self._after_failure.reset()
        except SlurmError as error:
            self.last_error = str(error)
            self._after_failure.lengthen()
        finally:
            with self._changed:
                self._is_polling, self._tried_at = False, time.monotonic()
                self._changed.notify_all()


class Queues:
    """The queues of all the clusters that a campaign has jobs on."""

    def __init__(self, check_stop: Callable[[], None]) -> None:
        self._check_stop = check_stop
        self._pollers: dict[str, Poller] = {}

    def find(
        self, name: str, clusters: list[str], patience: Callable[[], float] = lambda: 0.0
    ) -> ListedJob | None:
        """Wait for a new poll of each cluster, and return the job of this name if one lists it."""
        asked = time.monotonic()
        for cluster in clusters:
            poller = self._pollers.setdefault(cluster, Poller(cluster, self._check_stop))
            if listed := poller.wait_for_poll(asked, patience).get(name):
                return listed
        return None

    def alive(self, campaign_tag: str) -> list[ListedJob]:
        """Return the campaign's jobs that were queued or running at the latest polls."""
        jobs = {k: v for poller in list(self._pollers.values()) for k, v in poller.jobs.items()}
        return [job for job in jobs.values() if campaign_tag in job.name and not job.has_ended]

    @property
    def last_error(self) -> str:
        return next(filter(None, (p.last_error for p in list(self._pollers.values()))), "")
