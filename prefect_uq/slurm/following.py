"""Waiting for a job to end, and finding out how it did."""

import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from prefect_uq.errors import CampaignError
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import ChildProcesses
from prefect_uq.simulators.disk_space import lack_of_room
from prefect_uq.simulators.in_folder import SLURM_LOG
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.simulators.slurm_messages import Ending
from prefect_uq.slurm import commands
from prefect_uq.slurm.accounting import Accounting
from prefect_uq.slurm.clusters import Clusters, Receipt
from prefect_uq.slurm.commands import ListedJob, SlurmError
from prefect_uq.slurm.endings import ending
from prefect_uq.slurm.polling import Queues
from prefect_uq.slurm.script import OWNER_LINK
from prefect_uq.slurm.unstartable import StartForecast
from prefect_uq.store.lock import confirm_lock

# How long to wait for a job's record after the job has ended. On a network file system, what a node
# writes can take this long to become visible.
_LATE_FILE_SECONDS = 70.0
# The least and the greatest time between two looks at a job's files.
_SHORTEST_FILE_WAIT = 0.5
_LONGEST_FILE_WAIT = 10.0
# While nothing happens, the time between polls is this share of the time for which nothing has.
_WAIT_PER_QUIET = 0.5
# A job's end may be noticed late by this share of the job's age, so long jobs cause few polls.
_WAIT_PER_AGE = 0.02


@dataclass(frozen=True)
class EndedJob:
    """`listed` is squeue's last entry for the job, or None if no poll has shown it."""

    record: RunRecord
    cause: Ending
    listed: ListedJob | None

    @property
    def is_confirmed(self) -> bool:
        """Whether anything but its absence from the queue shows that the job has ended."""
        return bool(self.listed) or self.cause not in (Ending.UNKNOWN, Ending.NOT_STARTED)


class Follower:
    """Follows a campaign's jobs, each from its own thread.

    `working_at` is the latest monotonic time at which a job's script was seen to be running, and
    `has_seen_a_job` tells whether squeue has ever listed one of these jobs.
    """

    def __init__(
        self, clusters: Clusters, forecast: StartForecast, children: ChildProcesses, place: str
    ) -> None:
        self._clusters, self._forecast = clusters, forecast
        self._children, self._place = children, place
        self._accounts: dict[str, Accounting] = {}
        self._since = time.monotonic()
        self.queues = Queues(children.raise_if_stopping)
        self.working_at = -math.inf
        self.has_seen_a_job = False

    def follow(self, folder: Path, *, cancelling: bool = False, is_new: bool = False) -> EndedJob:
        """Wait for the folder's job to end. With `cancelling`, have SLURM end it.

        `is_new` says that sbatch has only just accepted the job.
        """
        record = run_record.read(folder)
        clusters = self._clusters.of_job(folder, record)
        watch = _FileWatch(self, folder, record, self._since)
        last, was_held = None, False
        while listed := self.queues.find(record.job, clusters, watch.patience):
            last, clusters, self.has_seen_a_job = listed, [listed.cluster], True
            if listed.has_ended:
                break
            was_held |= listed.is_held_after_launch
            if cancelling or was_held:
                confirm_lock(folder)
                with suppress(SlurmError):
                    commands.cancel([listed])
                watch.expect_end()
            elif self._forecast.never_starts(listed):
                raise CampaignError(
                    f"{self._place}: SLURM would never start job {listed.id}: {listed.reason}. "
                    "Its time or size may pass a limit. Correct the options, then run again."
                )
        if cancelling or was_held:
            return EndedJob(record, Ending.CANCELLED if cancelling else Ending.NOT_STARTED, last)
        job_id = last.id if last else _id_in(folder)
        states = self._accounted(job_id, record.job, clusters[0])
        states |= {"": listed.state} if listed else {}
        return EndedJob(*self._read_ending(folder, job_id, states, is_new and not last), last)

    def _accounted(self, job_id: str, name: str, cluster: str) -> dict[str, str]:
        if not job_id.isdigit():
            return {}
        new = Accounting(cluster, self._children.raise_if_stopping)
        return self._accounts.setdefault(cluster, new).states(job_id, name)

    def _read_ending(
        self, folder: Path, job_id: str, states: dict[str, str], is_missing: bool
    ) -> tuple[RunRecord, Ending]:
        """Return an ended job's record and ending.

        If the job ran but its record shows no ending, the last lines may not have reached this
        machine yet over a network file system. They are waited for, for a limited time. So is the
        record of a new job that `is_missing` from the queue, since it may have been very quick.
        """
        deadline, is_first = time.monotonic() + _LATE_FILE_SECONDS, True
        while True:
            record = run_record.read(folder)
            cause = ending(folder, record, job_id, states)
            ran = states[""] == "COMPLETED" if "" in states else record.began or is_missing
            is_open = ran and cause in (Ending.UNKNOWN, Ending.NOT_STARTED)
            if not is_open or time.monotonic() > deadline or (is_first and lack_of_room(folder)):
                if record.began:
                    self.working_at = time.monotonic()
                return record, cause
            is_first = False
            self._children.raise_if_stopping(_SHORTEST_FILE_WAIT)


class _FileWatch:
    """Watches a job's files, which costs SLURM nothing, to tell when a poll is worth making."""

    def __init__(self, follower: Follower, folder: Path, record: RunRecord, since: float) -> None:
        self._follower, self._folder = follower, folder
        self._submitted = time.monotonic() - max(time.time() - record.started, 0.0)
        # An old job that is attached to after a restart does not bring quick polls back.
        self._quiet_since = min(self._submitted, since)
        self._look_at = 0.0
        self._signs: tuple = (None, 0, 0, 0)

    def expect_end(self) -> None:
        self._quiet_since = time.monotonic()

    def patience(self) -> float:
        """Return the seconds that this job would leave between two polls."""
        now = time.monotonic()
        by_age = _WAIT_PER_AGE * (now - self._submitted)
        if now >= self._look_at:
            self._look_at = now + min(max(by_age, _SHORTEST_FILE_WAIT), _LONGEST_FILE_WAIT)
            self._look()
        return max(by_age, _WAIT_PER_QUIET * (now - self._quiet_since))

    def _look(self) -> None:
        record, logged = run_record.read(self._folder), 0
        with suppress(OSError):
            logged = (self._folder / SLURM_LOG).stat().st_size
        if record.began:
            self._follower.working_at = time.monotonic()
        if (signs := (record.exit, record.setup, record.signalled, logged)) != self._signs:
            self._signs = signs
            self.expect_end()


def _id_in(folder: Path) -> str:
    """Return the id of the folder's job, or an empty string if its files do not tell."""
    with suppress(OSError):
        return os.readlink(folder / OWNER_LINK)
    return Receipt.read(folder).id
