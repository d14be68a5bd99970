"""One poll of SLURM's queue, shared by all the runs that wait on it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prefect_uq.simulators.base import STOP_CHECK_SECONDS
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob, SlurmError

# Polls are this share of the oldest job's age apart, which spares a shared controller.
_INTERVAL_PER_AGE, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.02, 0.5, 30.0


class Poller:
    """Lists the jobs whose names hold `campaign_tag`. A failed poll says nothing of any job."""

    def __init__(
        self, campaign_tag: str, clusters: str | None, check_stop: Callable[[], None]
    ) -> None:
        self._campaign_tag, self._clusters, self._check_stop = campaign_tag, clusters, check_stop
        self._changed = threading.Condition()
        self._is_polling, self._tried_at, self._listed_at = False, 0.0, 0.0
        self._watched: dict[str, float] = {}
        self.jobs: dict[str, ListedJob] = {}
        # What the last poll said, if it failed.
        self.last_error = ""

    @contextmanager
    def watching(self, name: str, submitted: float) -> Iterator[None]:
        self._watched[name] = submitted
        try:
            yield
        finally:
            del self._watched[name]

    def wait_for_poll(self) -> dict[str, ListedJob]:
        """Wait for a poll that starts after this call and succeeds. One of the callers makes it."""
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
            # Should a name have been submitted twice, the job that is still alive speaks for it.
            listed.sort(key=lambda job: not job.has_ended)
            self.jobs = {job.name: job for job in listed if self._campaign_tag in job.name}
            self._listed_at, self.last_error = started, ""
        except SlurmError as error:
            self.last_error = str(error)
        finally:
            with self._changed:
                self._is_polling, self._tried_at = False, time.monotonic()
                self._changed.notify_all()
