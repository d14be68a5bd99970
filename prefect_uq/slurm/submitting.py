"""Submitting each job once, even if the campaign is killed or SLURM is unreachable meanwhile."""

import fcntl
import json
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import write_file
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import STOP_CHECK_SECONDS, ChildProcesses
from prefect_uq.simulators.in_folder import SLURM_LOG
from prefect_uq.simulators.run_record import RECORD_FILE
from prefect_uq.slurm import commands
from prefect_uq.slurm.cancelling import campaign_tag
from prefect_uq.slurm.clusters import RECEIPT_FILE, Clusters, Receipt
from prefect_uq.slurm.commands import NO_DATABASE, SlurmError
from prefect_uq.slurm.pacing import LONGEST_SUBMISSION_WAIT, SHORTEST_WAIT, Backoff, RateLimit
from prefect_uq.slurm.polling import Queues
from prefect_uq.slurm.script import OWNER_LINK
from prefect_uq.store.commit import sync_folder, write_all
from prefect_uq.store.lock import confirm_lock

# The name of the batch script in a run's folder.
_SCRIPT = "job.sh"
# This many jobs may be submitted in quick succession...
_QUICK_SUBMISSIONS = 32
# ...and then at most one in this many seconds.
_SUSTAINED_WAIT = 0.25
# These messages from sbatch can mean that the options are wrong. But if SLURM has already accepted
# a job of this campaign, they mean a full queue or maintenance, and the submission is retried.
_TEMPORARY_REFUSALS = (
    "job submit limit",
    "partition not available",
    "can't be reached now",
    NO_DATABASE,
)


class Submitter:
    """Submits jobs one at a time, and retries while SLURM is unreachable or its queue is full.

    `waiting_for` tells the user what is delaying the submission, and is empty if nothing is. Once
    SLURM has refused a job for good, every later submission raises the same error.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        clusters: Clusters,
        queues: Queues,
        children: ChildProcesses,
        place: str,
    ) -> None:
        self._options, self._clusters, self._queues = options, clusters, queues
        self._children, self._place = children, place
        self._lock = threading.Lock()
        self._rate = RateLimit(_QUICK_SUBMISSIONS, _SUSTAINED_WAIT)
        self._refusal: CampaignError | None = None
        self._has_accepted = False
        self.waiting_for = ""
        # This is set when one of the campaign's jobs has ended, which makes room in a full queue.
        self.job_has_ended = threading.Event()

    def submit(self, folder: Path, name: str, identity: str, script: str) -> None:
        """Write the script and the run's record to `folder`, and submit the job.

        The record, with the job's name and clusters, is written before sbatch starts. So if this
        process is killed, the next one can look for the job instead of submitting it again.
        """
        write_file(folder / _SCRIPT, script)
        options = {
            "chdir": folder,
            "output": str(folder / SLURM_LOG).replace("%", "%%"),
            # A requeued job would start again in a folder that holds its first attempt's files.
            "no-requeue": not self._options.get("requeue"),
            **self._options,
            "job-name": name,
        }
        head = {"identity": identity, "host": "slurm", "job": name}
        head |= {"clusters": self._clusters.requested, "origin": self._clusters.local_name}
        with self._lock:
            self._children.raise_if_stopping(self._rate.wait())
            if self._refusal:
                raise self._refusal
            confirm_lock(folder)
            record = os.open(folder / RECORD_FILE, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            try:
                with suppress(OSError):
                    fcntl.flock(record, fcntl.LOCK_EX)
                write_all(record, json.dumps({**head, "started": time.time()}).encode() + b"\n")
                for parent in (folder, folder.parent):
                    sync_folder(parent)
                self._submit_until_accepted(folder, options, record)
            finally:
                os.close(record)
                self.waiting_for = ""

    def wait_until_idle(self) -> None:
        """Wait for any submission in progress to end, so that its job can be cancelled."""
        with self._lock:
            return

    def _submit_until_accepted(self, folder: Path, options: Mapping[str, Any], lock: int) -> None:
        """Call sbatch until it succeeds, or until an unanswered call proves to have worked."""
        backoff = Backoff(LONGEST_SUBMISSION_WAIT)
        while error := self._call_sbatch(folder, options, lock):
            self.waiting_for = self._waiting_reason(error, folder)
            self._pause(backoff.lengthen())
            if error.is_unreachable and self._was_accepted(folder, options["job-name"]):
                break
        self._has_accepted = True

    def _call_sbatch(
        self, folder: Path, options: Mapping[str, Any], lock: int
    ) -> SlurmError | None:
        confirm_lock(folder)
        self._rate.count_call()
        self.job_has_ended.clear()
        check_stop = self._children.raise_if_stopping
        with (folder / RECEIPT_FILE).open("wb") as answer:
            try:
                commands.submit(folder / _SCRIPT, options, lock, answer, check_stop)
            except SlurmError as error:
                # A site's own sbatch may explain a refusal on its standard output.
                printed = (folder / RECEIPT_FILE).read_text(errors="replace").strip()
                return SlurmError(f"{printed}\n{error}".strip())
        return None

    def _pause(self, seconds: float) -> None:
        """Wait before the next try, but less long if one of the campaign's jobs ends meanwhile."""
        deadline = time.monotonic() + seconds
        self._children.raise_if_stopping(SHORTEST_WAIT)
        while time.monotonic() < deadline and not self.job_has_ended.is_set():
            self._children.raise_if_stopping(STOP_CHECK_SECONDS)

    def _was_accepted(self, folder: Path, name: str) -> bool:
        """Tell whether the controller has carried out a request that it did not answer.

        It may do so even after the next poll, so this looks in two polls, and in the job's folder.
        """
        clusters = self._clusters.of_job(folder, run_record.read(folder))
        is_listed = any(self._queues.find(name, clusters) for _ in range(2))
        return is_listed or (folder / OWNER_LINK).is_symlink() or bool(Receipt.read(folder).id)

    def _waiting_reason(self, error: SlurmError, folder: Path) -> str:
        """Return what a failed submission must wait for, or raise if waiting cannot help."""
        lines = str(error).splitlines()
        if error.is_unreachable:
            return f"SLURM's controller to answer ({lines[-1]})"
        may_pass = any(words in str(error) for words in _TEMPORARY_REFUSALS)
        if error.is_queue_full or (may_pass and self._has_had_jobs(folder.parent)):
            return f"room in SLURM's queue ({lines[0]})"
        # There is no job, so the next start need not ask a cluster, which may not exist, about one.
        confirm_lock(folder)
        for name in (RECORD_FILE, RECEIPT_FILE):
            (folder / name).unlink()
        self._refusal = CampaignError(
            f"{self._place}: SLURM refused the job:\n{error}\nCorrect the options, then run again."
        )
        raise self._refusal from None

    def _has_had_jobs(self, runs: Path) -> bool:
        """Tell whether SLURM has accepted a job of this campaign, now or at an earlier start."""
        if not self._has_accepted:
            with suppress(SlurmError):
                self._has_accepted = any(
                    campaign_tag(runs) in job.name and not job.has_ended
                    for cluster in self._clusters.for_new_jobs()
                    for job in commands.list_jobs(
                        cluster, check_stop=self._children.raise_if_stopping
                    )
                )
        return self._has_accepted
