"""A campaign's SLURM jobs: reusing earlier ones, and submitting new ones until a run is settled."""

import logging
import math
import os
import secrets
import shutil
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from prefect_uq.errors import CampaignError
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import STOP_CHECK_SECONDS, Job, Simulator
from prefect_uq.simulators.disk_space import lack_of_room
from prefect_uq.simulators.in_folder import set_aside, set_aside_other_run
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.simulators.slurm_messages import (
    MAX_SIGNALLED,
    SIGNALLED_TOO_OFTEN,
    Ending,
    endings_in_files,
)
from prefect_uq.slurm import commands
from prefect_uq.slurm.cancelling import Cancellation, campaign_tag, cancel_jobs
from prefect_uq.slurm.clusters import RECEIPT_FILE, Clusters
from prefect_uq.slurm.commands import ListedJob
from prefect_uq.slurm.endings import ending
from prefect_uq.slurm.following import EndedJob, Follower
from prefect_uq.slurm.pacing import LONGEST_SUBMISSION_WAIT, Backoff
from prefect_uq.slurm.script import batch_script
from prefect_uq.slurm.submitting import Submitter
from prefect_uq.slurm.unstartable import StartForecast
from prefect_uq.store.cases import run_label
from prefect_uq.store.lock import confirm_lock
from prefect_uq.study.settings import Execution

# A run is not submitted again once this many of its jobs have ended in the given way. A job that
# was pre-empted is always submitted again.
_MAX_REPEATS = {
    Ending.NODE_FAILED: 5,
    Ending.UNKNOWN: 3,
    Ending.CANCELLED: 3,
    Ending.SIGNALLED: MAX_SIGNALLED,
}
# The campaign stops if this many jobs of one run fail to start before any job is seen to work.
_MAX_LAUNCH_FAILURES_AT_FIRST = 5
# Later, it stops if this many jobs of one run fail to start while no other job is working.
_MAX_LAUNCH_FAILURES = 10


class CampaignJobs:
    """The SLURM jobs of one campaign. Each run in progress calls `execute` from its own thread."""

    def __init__(self, execution: Execution, simulator: Simulator) -> None:
        self._execution, self._simulator, self._children = execution, simulator, simulator.children
        place = simulator.place.removesuffix("simulator") + "execution.slurm"
        self._tag = campaign_tag(simulator.runs)
        self._clusters = Clusters(execution.slurm)
        self._forecast = StartForecast(execution.slurm.get("partition"))
        self._follower = Follower(self._clusters, self._forecast, self._children, place)
        # The folders of the runs that are not settled yet.
        self._unsettled: set[Path] = set()
        self.queues = self._follower.queues
        self.submitter = Submitter(
            execution.slurm, self._clusters, self.queues, self._children, place
        )

    def execute(self, job: Job, folder: Path, identity: str) -> RunRecord:
        """Make a run as a SLURM job, and return its record once it has succeeded or failed.

        The job is submitted again if it ends for a reason that says nothing about the run, such as
        pre-emption or a node failure.
        """
        self._unsettled.add(folder)
        record = self._take_over(folder, identity) or self._run(job, folder, identity)
        self._unsettled.discard(folder)
        if record.reason and record.exit == 0:
            confirm_lock(folder)
            run_record.mark_cut_short(folder)
        return record

    def alive(self) -> list[ListedJob]:
        return self.queues.alive(self._tag)

    def cancel(self, *, only_unstartable: bool = False) -> Cancellation:
        """Cancel this campaign's jobs, or only those that SLURM would never start."""
        clusters = self._clusters.for_new_jobs()
        for folder in list(self._unsettled):
            if (record := run_record.read(folder)).job:
                clusters += self._clusters.of_job(folder, record)
        if only_unstartable:
            return cancel_jobs(self._simulator.runs, clusters, self._forecast.never_starts)
        return cancel_jobs(self._simulator.runs, clusters)

    def _take_over(self, folder: Path, identity: str) -> RunRecord | None:
        """Return the record of a run that an earlier process started in `folder`, if it is usable.

        A job with the same `identity` that is still queued or running is waited for. If there is no
        usable run, the folder is cleared away and None is returned.
        """
        if not folder.exists():
            return None
        # An sbatch or a local run may have outlived the process that started it.
        while run_record.is_running(folder):
            self._children.raise_if_stopping(STOP_CHECK_SECONDS)
        record = run_record.read(folder)
        is_same = record.identity == identity
        if not is_same and record.ran_to_its_end:
            set_aside_other_run(folder)
            return None
        if not record.job:
            if is_same and record.ran_to_its_end and not endings_in_files(folder):
                return record
            is_elsewhere = record.host and not record.is_local and record.exit is None
            _clear(folder, has_ended=not (is_elsewhere or (folder / RECEIPT_FILE).exists()))
            return None
        if self._tag in record.job:
            # A job with other inputs or another simulator version is of no use.
            ended = self._follow(folder, cancelling=not is_same)
        else:
            # The campaign was moved or copied, so the job is not this one's to wait for or cancel.
            ended = EndedJob(record, ending(folder, record, "", {}), None)
        if is_same and (found := self._final_record(ended)):
            return found
        if not is_same and ended.record.ran_to_its_end:
            set_aside_other_run(folder)
        else:
            # A queued job that was overlooked would find its name gone from the folder, and exit.
            _clear(folder, has_ended=ended.is_confirmed or not ended.record.began)
        return None

    def _run(self, job: Job, folder: Path, identity: str) -> RunRecord:
        repeats, backoff = Counter[Ending](), Backoff(LONGEST_SUBMISSION_WAIT)
        failed_at = -math.inf
        while True:
            self._submit(job, folder, identity)
            ended = self._follow(folder, is_new=True)
            if found := self._final_record(ended):
                return found
            if not (ended.is_confirmed or self._follower.has_seen_a_job):
                raise CampaignError(
                    f"sbatch accepted the job for {folder}, but squeue lists none of the "
                    "campaign's jobs. If they go to another cluster, name it in slurm.clusters. "
                    "Their folders are kept, and the same command collects their results."
                )
            if self._follower.working_at > failed_at:
                del repeats[Ending.NOT_STARTED]
            failed_at = time.monotonic()
            repeats[ended.cause] += 1
            if repeats[ended.cause] == _MAX_REPEATS.get(ended.cause):
                return self._give_up(job, ended)
            # On a full disk, a job cannot even record that it began.
            full = lack_of_room(folder)
            _clear(folder, has_ended=ended.is_confirmed)
            if full:
                raise full
            if ended.cause == Ending.NOT_STARTED:
                self._refuse_failing_launches(folder, ended.listed, repeats[ended.cause])
            if ended.cause == Ending.NODE_FAILED:
                logging.getLogger("prefect_uq").warning(
                    f"The job of run {run_label(job.sample)} lost its node, and is submitted again."
                )
            if ended.cause in (Ending.NOT_STARTED, Ending.NODE_FAILED):
                self._children.raise_if_stopping(backoff.lengthen())

    def _submit(self, job: Job, folder: Path, identity: str) -> None:
        """Create and fill the run's folder, and submit a job for it under a new, unique name."""
        options, setup = self._execution.slurm, self._execution.setup
        confirm_lock(folder)
        folder.mkdir(parents=True)
        launch = self._simulator.stage(job, folder)
        label = run_label(job.sample)
        name = f"{options.get('job-name', 'uq')}-{label}{self._tag}{secrets.token_hex(4)}"
        warning = str(options.get("signal") or os.environ.get("SBATCH_SIGNAL", ""))
        script = batch_script(folder, name, launch, setup, self._simulator.timeout, warning)
        self.submitter.submit(folder, name, identity, script)

    def _follow(self, folder: Path, *, cancelling: bool = False, is_new: bool = False) -> EndedJob:
        ended = self._follower.follow(folder, cancelling=cancelling, is_new=is_new)
        if ended.listed:
            self.submitter.job_has_ended.set()
        return ended

    def _final_record(self, ended: EndedJob) -> RunRecord | None:
        """Return the record if this ending settles the run, or None if it needs another job.

        A failed setup line, or running out of time or memory, is given as the record's `reason`.
        """
        options, record = self._execution.slurm, ended.record
        match ended.cause:
            case Ending.FINISHED if record.setup:
                lines = self._execution.setup[record.setup - 1 : record.setup]
                return replace(record, reason=f"a line of execution.setup failed: {''.join(lines)}")
            case Ending.FINISHED:
                return record
            case Ending.OUT_OF_TIME:
                limit = f" of {options['time']}" if "time" in options else ""
                when = "the warning (slurm.signal) before " if record.warned else ""
                reason = f"the job ran out of time at {when}SLURM's limit{limit}; raise slurm.time"
                return replace(record, reason=reason)
            case Ending.OUT_OF_MEMORY:
                return replace(record, reason="the job ran out of memory; raise slurm.mem")
        return None

    def _give_up(self, job: Job, ended: EndedJob) -> RunRecord:
        """Return a failed record for a run whose jobs have ended in the same way too often.

        If the jobs were cancelled, someone wants them stopped, so this raises `CampaignError`
        instead.
        """
        times = _MAX_REPEATS[ended.cause]
        if ended.cause == Ending.CANCELLED:
            raise CampaignError(
                f"The job of run {run_label(job.sample)} was cancelled from outside {times} "
                "times, so the "
                "campaign stops. The same command resumes it."
            )
        reasons = {
            Ending.SIGNALLED: SIGNALLED_TOO_OFTEN,
            Ending.NODE_FAILED: f"{times} jobs in a row lost their node",
            Ending.UNKNOWN: f"{times} jobs in a row ended without a trace",
        }
        return replace(ended.record, reason=reasons[ended.cause])

    def _refuse_failing_launches(self, folder: Path, listed: ListedJob | None, times: int) -> None:
        """Raise `CampaignError` if jobs keep failing to start, and none is working meanwhile."""
        has_worked = self._follower.working_at > -math.inf
        if times < (_MAX_LAUNCH_FAILURES if has_worked else _MAX_LAUNCH_FAILURES_AT_FIRST):
            return
        last = "squeue never listed the last."
        if listed:
            node = commands.show("job", listed.id, listed.cluster).get("BatchHost")
            where = f" on {node}" if node else ""
            last = f"The last, job {listed.id}{where}, ended as {listed.state} ({listed.reason})."
        raise CampaignError(
            f"{times} of SLURM's jobs in a row ended without writing to {folder}. {last} "
            "The campaign's folder must be on a file system that the nodes share: choose one with "
            "--dir. If only some nodes are at fault, name them in slurm.exclude."
        )


def _clear(folder: Path, *, has_ended: bool) -> None:
    """Make way for a new job. The folder is deleted only if nothing can still be using it."""
    confirm_lock(folder)
    if has_ended:
        shutil.rmtree(folder)
    else:
        set_aside(folder)
