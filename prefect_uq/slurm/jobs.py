"""A campaign's SLURM jobs: reusing earlier ones, submitting new ones, and waiting for them."""

import secrets
import shutil
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from prefect_uq.errors import CampaignError
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob, SlurmError
from prefect_uq.slurm.endings import Ending, ending
from prefect_uq.slurm.polling import Poller
from prefect_uq.slurm.script import batch_script
from prefect_uq.slurm.submitting import Submitter
from prefect_uq.study.settings import Execution

# How long to wait for a job's record after the job has ended. On a network file system, what a node
# writes can take this long to become visible.
_LATE_FILE_SECONDS = 70.0
# The interval at which a run's record is read again while waiting for it to change.
_FILE_POLL_SECONDS = 0.2
# A run is not submitted again once this many of its jobs have ended in the given way. A job that
# was pre-empted is always submitted again.
_MAX_REPEATS = {Ending.NODE_FAILED: 5, Ending.UNKNOWN: 3, Ending.CANCELLED: 3}
# The time limit for each SLURM command while the campaign's jobs are being cancelled.
_CANCEL_SECONDS = 15.0


class CampaignJobs:
    """The SLURM jobs of one campaign. Each run in progress calls `execute` from its own thread."""

    def __init__(self, execution: Execution, simulator: Simulator) -> None:
        self._execution, self._simulator, self._children = execution, simulator, simulator.children
        self._place = simulator.place.removesuffix("simulator") + "execution.slurm"
        self._clusters = execution.slurm.get("clusters")
        # Every job's name contains this hash of the campaign's path. It tells the campaign's jobs
        # from all others, including those of a copy of the campaign.
        self._campaign_tag = f"-{sha256(bytes(simulator.runs.resolve())).hexdigest()[:10]}-"
        self.poller = Poller(self._campaign_tag, self._clusters, self._children.raise_if_stopping)
        self.submitter = Submitter(execution.slurm, self.poller, self._children, self._place)

    def execute(self, job: Job, folder: Path, identity: str) -> RunRecord:
        """Make a run as a SLURM job, and return its record once it has succeeded or failed.

        The job is submitted again if it ends for a reason that says nothing about the run, such as
        pre-emption or a node failure.
        """
        if found := self._take_over(folder, identity):
            return found
        repeats = Counter[Ending]()
        while True:
            self._submit(job, folder, identity)
            record, listed = self._follow(folder)
            if (cause := ending(folder, record, listed)) == Ending.UNKNOWN and not record.began:
                self._refuse_unshared_folder(folder, listed)
            if found := self._final_record(record, cause):
                return found
            repeats[cause] += 1
            if repeats[cause] == _MAX_REPEATS.get(cause):
                return self._give_up(job, record, cause)
            shutil.rmtree(folder)

    def _take_over(self, folder: Path, identity: str) -> RunRecord | None:
        """Return the record of a run that an earlier process started in `folder`, if it is usable.

        A job with the same `identity` that is still queued or running is waited for. If there is no
        usable run, the folder is removed and None is returned.
        """
        if not folder.exists():
            return None
        # An sbatch or a local run may have outlived the process that started it.
        while run_record.is_running(folder):
            self._children.raise_if_stopping(_FILE_POLL_SECONDS)
        record = run_record.read(folder)
        if record.identity == identity and not record.job and record.ran_to_its_end:
            return record
        if record.identity == identity and record.job:
            record, listed = self._follow(folder)
            if found := self._final_record(record, ending(folder, record, listed)):
                return found
        elif record.job and self._campaign_tag in record.job:
            # The job has other inputs or another simulator version. Cancel it and wait for its end.
            while (listed := self.poller.wait_for_poll().get(record.job)) and not listed.has_ended:
                with suppress(SlurmError):
                    commands.cancel([listed.id], self._clusters)
        shutil.rmtree(folder)
        return None

    def _submit(self, job: Job, folder: Path, identity: str) -> None:
        """Create and fill the run's folder, and submit a job for it under a new, unique name."""
        folder.mkdir(parents=True)
        launch = self._simulator.stage(job, folder)
        label = self._execution.slurm.get("job-name", "uq")
        name = f"{label}-{job.sample}{self._campaign_tag}{secrets.token_hex(4)}"
        script = batch_script(folder, name, launch, self._execution.setup, self._simulator.timeout)
        self.submitter.submit(folder, name, identity, script)

    def _follow(self, folder: Path) -> tuple[RunRecord, ListedJob | None]:
        """Wait for the folder's job to end. Return its record, and squeue's entry if it has one."""
        record = run_record.read(folder)
        with self.poller.watching(record.job, record.started):
            while (listed := self.poller.wait_for_poll().get(record.job)) and not listed.has_ended:
                if listed.can_never_start:
                    self._refuse_unstartable(listed)
        # If the job ran but its record shows no ending, the last lines may not have reached this
        # machine yet over a network file system. Wait for them for a limited time.
        record, deadline = run_record.read(folder), time.monotonic() + _LATE_FILE_SECONDS
        ran = listed.state == "COMPLETED" if listed else record.began
        while ran and ending(folder, record, listed) == Ending.UNKNOWN:
            if time.monotonic() > deadline:
                break
            self._children.raise_if_stopping(_FILE_POLL_SECONDS)
            record = run_record.read(folder)
        return record, listed

    def _final_record(self, record: RunRecord, cause: Ending) -> RunRecord | None:
        """Return the record if this ending settles the run, or None if it needs another job.

        A failed setup line, or running out of time or memory, is given as the record's `reason`.
        """
        options = self._execution.slurm
        match cause:
            case Ending.FINISHED if record.setup:
                lines = self._execution.setup[record.setup - 1 : record.setup]
                return replace(record, reason=f"a line of execution.setup failed: {''.join(lines)}")
            case Ending.FINISHED:
                return record
            case Ending.OUT_OF_TIME:
                limit = f" of {options['time']}" if "time" in options else ""
                reason = f"the job ran out of time at SLURM's limit{limit}; raise slurm.time"
                return replace(record, reason=reason)
            case Ending.OUT_OF_MEMORY:
                return replace(record, reason="the job ran out of memory; raise slurm.mem")
        return None

    def _give_up(self, job: Job, record: RunRecord, cause: Ending) -> RunRecord:
        """Return a failed record for a run whose jobs have ended in the same way too often.

        If the jobs were cancelled, someone wants them stopped, so this raises `CampaignError`
        instead.
        """
        times = _MAX_REPEATS[cause]
        if cause == Ending.CANCELLED:
            raise CampaignError(
                f"The job of run {job.sample} was cancelled from outside {times} times, so the "
                "campaign stops. The same command resumes it."
            )
        how = "lost their node" if cause == Ending.NODE_FAILED else "ended without a trace"
        return replace(record, reason=f"{times} jobs in a row {how}")

    def _refuse_unshared_folder(self, folder: Path, listed: ListedJob | None) -> None:
        """Raise `CampaignError` if squeue still lists a job that ended without writing anything.

        The likely cause is that the compute nodes cannot see the campaign's folder.
        """
        if listed:
            raise CampaignError(
                f"SLURM's job {listed.id} ended as {listed.state} without writing to {folder}. "
                "The campaign's folder must be on a file system that the nodes share: "
                "choose one with --dir."
            )

    def _refuse_unstartable(self, listed: ListedJob) -> None:
        raise CampaignError(
            f"{self._place}: SLURM would never start job {listed.id}: {listed.reason}. "
            "Its time or size may pass a limit. Correct the options, then run again."
        )

    def cancel(self, *, only_unstartable: bool = False) -> int:
        """Cancel this campaign's jobs, and return how many were left queued or running.

        With `only_unstartable`, only the jobs that SLURM would never start are cancelled.
        """
        jobs = commands.list_jobs(self._clusters, _CANCEL_SECONDS)
        ours = [job for job in jobs if self._campaign_tag in job.name and not job.has_ended]
        chosen = [job.id for job in ours if job.can_never_start or not only_unstartable]
        commands.cancel(chosen, self._clusters, _CANCEL_SECONDS)
        return len(ours) - len(chosen)
