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
from prefect_uq.simulators.base import ChildProcesses
from prefect_uq.simulators.in_folder import SLURM_LOG
from prefect_uq.simulators.run_record import RECORD_FILE
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import SlurmError
from prefect_uq.slurm.polling import Poller
from prefect_uq.slurm.script import OWNER_LINK
from prefect_uq.store.commit import sync_folder, write_all

# The name of the batch script in a run's folder.
_SCRIPT = "job.sh"
# How long to wait after a failed submission before looking at the queue and trying again.
_RETRY_SECONDS = 2.0
# These messages from sbatch can mean that the options are wrong. But if SLURM has already accepted
# a job of this campaign, they mean a full queue or maintenance, and the submission is retried.
_TEMPORARY_REFUSALS = ("job submit limit", "partition not available")


class Submitter:
    """Submits jobs one at a time, and retries while SLURM is unreachable or its queue is full.

    `waiting_for` tells the user what is delaying the submission, and is empty if nothing is. Once
    SLURM has refused a job for good, every later submission raises the same error.
    """

    def __init__(
        self, options: Mapping[str, Any], poller: Poller, children: ChildProcesses, place: str
    ) -> None:
        self._options, self._poller, self._children, self._place = options, poller, children, place
        self._lock = threading.Lock()
        self._refusal: CampaignError | None = None
        self._has_accepted = False
        self.waiting_for = ""

    def submit(self, folder: Path, name: str, identity: str, script: str) -> None:
        """Write the script and the run's record to `folder`, and submit the job.

        The record, with the job's name, is written before sbatch starts. So if this process is
        killed, the next one can look for the job in the queue instead of submitting it again.
        """
        (folder / _SCRIPT).write_text(script, encoding="utf-8")
        options = {
            "chdir": folder,
            "output": str(folder / SLURM_LOG).replace("%", "%%"),
            # A requeued job would start again in a folder that holds its first attempt's files.
            "no-requeue": not self._options.get("requeue"),
            **self._options,
            "job-name": name,
        }
        with self._lock:
            self._children.raise_if_stopping()
            if self._refusal:
                raise self._refusal
            record = os.open(folder / RECORD_FILE, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            try:
                with suppress(OSError):
                    fcntl.flock(record, fcntl.LOCK_EX)
                head = {"identity": identity, "host": "slurm", "started": time.time(), "job": name}
                write_all(record, json.dumps(head).encode() + b"\n")
                for parent in (folder, folder.parent):
                    sync_folder(parent)
                self._submit_until_accepted(folder / _SCRIPT, options, record)
            finally:
                os.close(record)
                self.waiting_for = ""

    def wait_until_idle(self) -> None:
        """Wait for any submission in progress to end, so that its job can be cancelled."""
        with self._lock:
            return

    def _submit_until_accepted(self, script: Path, options: Mapping[str, Any], lock: int) -> None:
        """Call sbatch until it succeeds, or until an unanswered call proves to have worked."""
        while True:
            try:
                commands.submit(script, options, lock, self._children.raise_if_stopping)
                self._has_accepted = True
                return
            except SlurmError as error:
                self.waiting_for = self._waiting_reason(error)
                unsure = error.is_unreachable
            self._children.raise_if_stopping(_RETRY_SECONDS)
            jobs = self._poller.wait_for_poll()
            # The controller may carry out a request that timed out, even after the next poll. So
            # look for the job in two polls, and in its folder, before submitting it again.
            if unsure and (
                options["job-name"] in jobs | self._poller.wait_for_poll() or _has_started(script)
            ):
                return

    def _waiting_reason(self, error: SlurmError) -> str:
        """Return what a failed submission must wait for, or raise if waiting cannot help."""
        last = str(error).splitlines()[-1]
        if error.is_unreachable:
            return f"SLURM's controller to answer ({last})"
        is_busy = any(not job.has_ended for job in self._poller.jobs.values())
        passing = (self._has_accepted or is_busy) and any(
            words in str(error) for words in _TEMPORARY_REFUSALS
        )
        if error.is_queue_full or passing:
            return f"room in SLURM's queue ({str(error).splitlines()[0]})"
        self._refusal = CampaignError(
            f"{self._place}: SLURM refused the job:\n{error}\nCorrect the options, then run again."
        )
        raise self._refusal from None


def _has_started(script: Path) -> bool:
    """Tell whether a job has started to run this script, which first creates the owner link."""
    return (script.parent / OWNER_LINK).is_symlink()
