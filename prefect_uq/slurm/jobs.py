"""A campaign's jobs: taking over earlier ones, submitting new ones, and following each."""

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

# A network file system can show what a node wrote this much later.
_LATE_FILE_SECONDS = 70.0
_FILE_POLL_SECONDS = 0.2
# A run that has met the same ending this often in a row is its cause. Pre-emption has no limit.
_MAX_REPEATS = {Ending.NODE_FAILED: 5, Ending.UNKNOWN: 3, Ending.CANCELLED: 3}
# How long Ctrl-C waits for each of SLURM's commands.
_CANCEL_SECONDS = 15.0


class CampaignJobs:
    """`execute` is called from a thread for each run in flight."""

    def __init__(self, execution: Execution, simulator: Simulator) -> None:
        self._execution, self._simulator, self._children = execution, simulator, simulator.children
        self._place = simulator.place.removesuffix("simulator") + "execution.slurm"
        self._clusters = execution.slurm.get("clusters")
        # Tells this campaign's jobs from all others, even from those of a copy of it.
        self._campaign_tag = f"-{sha256(bytes(simulator.runs.resolve())).hexdigest()[:10]}-"
        self.poller = Poller(self._campaign_tag, self._clusters, self._children.raise_if_stopping)
        self.submitter = Submitter(execution.slurm, self.poller, self._children, self._place)

    def execute(self, job: Job, folder: Path, identity: str) -> RunRecord:
        """Return the record of a job that has decided this run, starting as many as that takes."""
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
        """Return an earlier sitting's result for this folder, or else clear the way."""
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
            # It is making a run that the study no longer asks for.
            while (listed := self.poller.wait_for_poll().get(record.job)) and not listed.has_ended:
                with suppress(SlurmError):
                    commands.cancel([listed.id], self._clusters)
        shutil.rmtree(folder)
        return None

    def _submit(self, job: Job, folder: Path, identity: str) -> None:
        folder.mkdir(parents=True)
        launch = self._simulator.stage(job, folder)
        label = self._execution.slurm.get("job-name", "uq")
        name = f"{label}-{job.sample}{self._campaign_tag}{secrets.token_hex(4)}"
        script = batch_script(folder, name, launch, self._execution.setup, self._simulator.timeout)
        self.submitter.submit(folder, name, identity, script)

    def _follow(self, folder: Path) -> tuple[RunRecord, ListedJob | None]:
        """Wait for the folder's job to end, and return its record and its last listing."""
        record = run_record.read(folder)
        with self.poller.watching(record.job, record.started):
            while (listed := self.poller.wait_for_poll().get(record.job)) and not listed.has_ended:
                if listed.can_never_start:
                    self._refuse_unstartable(listed)
        # A job that SLURM calls completed, or that began and was forgotten, may have more to say.
        record, deadline = run_record.read(folder), time.monotonic() + _LATE_FILE_SECONDS
        ran = listed.state == "COMPLETED" if listed else record.began
        while ran and ending(folder, record, listed) == Ending.UNKNOWN:
            if time.monotonic() > deadline:
                break
            self._children.raise_if_stopping(_FILE_POLL_SECONDS)
            record = run_record.read(folder)
        return record, listed

    def _final_record(self, record: RunRecord, cause: Ending) -> RunRecord | None:
        """Return the record with any reason for failure, or None if the run gets another job."""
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
        times = _MAX_REPEATS[cause]
        if cause == Ending.CANCELLED:
            raise CampaignError(
                f"The job of run {job.sample} was cancelled from outside {times} times, so the "
                "campaign stops. The same command resumes it."
            )
        how = "lost their node" if cause == Ending.NODE_FAILED else "ended without a trace"
        return replace(record, reason=f"{times} jobs in a row {how}")

    def _refuse_unshared_folder(self, folder: Path, listed: ListedJob | None) -> None:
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
        """Cancel this campaign's jobs and no others, and return how many are left."""
        jobs = commands.list_jobs(self._clusters, _CANCEL_SECONDS)
        ours = [job for job in jobs if self._campaign_tag in job.name and not job.has_ended]
        chosen = [job.id for job in ours if job.can_never_start or not only_unstartable]
        commands.cancel(chosen, self._clusters, _CANCEL_SECONDS)
        return len(ours) - len(chosen)
