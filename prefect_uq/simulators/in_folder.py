"""Turning what a process has left in a run's folder into an outcome, wherever it ran."""

import errno
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from prefect_uq.simulators.base import Job, Simulator, tail, with_log
from prefect_uq.simulators.processes import describe_exit
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.store.outcome import Outcome, RunFailed

STDOUT, STDERR, SLURM_LOG = "stdout.log", "stderr.log", "slurm.log"
# With less than this free, a run has most likely failed for lack of space.
_FULL_DISK_BYTES = 2**20
_LAST_LINES, _FIRST_ERROR_LINES, _HEAD_BYTES = 6, 6, 4000

# Makes a run in its folder, or takes over one of the same identity, and returns its record.
Execute = Callable[[Job, Path, str], RunRecord]


def run_in_folder(simulator: Simulator, job: Job, execute: Execute) -> Outcome:
    folder = simulator.folder(job.sample, job.attempt)
    values, message, duration = None, "", 0.0
    try:
        ended = execute(job, folder, simulator.identity(job))
        duration = ended.duration
        if reason := _failure_reason(ended, simulator):
            raise RunFailed(reason)
        values = simulator.read(folder)
    except RunFailed as error:
        if shutil.disk_usage(simulator.runs).free < _FULL_DISK_BYTES:
            # Not the simulator's fault, so the run stays pending.
            shutil.rmtree(folder, ignore_errors=True)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder)) from None
        message = with_log(str(error), _log_excerpt(folder), lines=None)
    return Outcome(job.sample, job.attempt, values, message, duration, simulator.version)


def _failure_reason(ended: RunRecord, simulator: Simulator) -> str:
    """Return why a run has failed, or nothing if its command has ended well."""
    if ended.reason:
        return ended.reason
    if ended.timeout:
        return f"timed out after {simulator.timeout or 0:g} s"
    if ended.exit is None:
        return "the command was killed"
    failed = "the command"
    if 0 < ended.step <= len(simulator.steps):
        failed = f"step {ended.step} ({simulator.steps[ended.step - 1][0]})"
    return f"{failed} {describe_exit(ended.exit)}" if ended.exit else ""


def _log_excerpt(folder: Path) -> str:
    """Return the last lines of standard output, of standard error, and of any job's log.

    Standard error's first lines come too: a launcher such as mpirun gives its cause there, and
    then pages of advice.
    """
    lines = []
    for name in (STDOUT, STDERR, SLURM_LOG):
        with suppress(OSError), (folder / name).open("rb") as file:
            last = _lines_with_text(tail(file))[-_LAST_LINES:]
            head = (
                _lines_with_text(file.read(_HEAD_BYTES).decode(errors="replace"))
                if name == STDERR
                else []
            )
            if head != last and len(head) > _LAST_LINES:
                first = head[:_FIRST_ERROR_LINES]
                is_whole = len(head) <= _FIRST_ERROR_LINES + _LAST_LINES and head[-1:] == last[-1:]
                last = head if is_whole else [*first, "[...]", *last]
            lines += last
    return "\n".join(lines)


def _lines_with_text(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip(" \t-=*_")]
