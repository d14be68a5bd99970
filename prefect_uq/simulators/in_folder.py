"""Turning the files in a run's folder into an outcome, for local commands and SLURM jobs alike."""

import logging
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NoReturn

from prefect_uq.simulators import disk_space
from prefect_uq.simulators.base import Job, Simulator, tail, with_log
from prefect_uq.simulators.disk_space import DiskFull, lack_of_room
from prefect_uq.simulators.processes import describe_exit
from prefect_uq.simulators.result_files import DamagedResult
from prefect_uq.simulators.run_record import RECORD_FILE, RunRecord
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.outcome import Outcome, RunFailed

# The file in a run's folder that receives the command's standard output.
STDOUT = "stdout.log"
# The file in a run's folder that receives the command's standard error.
STDERR = "stderr.log"
# The file in a run's folder that receives the messages of SLURM and of the batch script.
SLURM_LOG = "slurm.log"
# The state of the disk says something about a run for this many seconds after the run's end.
_JUST_ENDED_SECONDS = 5.0
# The number of lines that a failure's message quotes from the end of each log.
_LAST_LINES = 6
# The number of lines that a failure's message quotes from the start of standard error.
_FIRST_ERROR_LINES = 6
# The number of bytes that are read from the start of standard error to find those lines.
_HEAD_BYTES = 4000

# A function that takes a job, its folder and its identity hash, and returns the finished run's
# record. It either makes the run or reuses one with the same identity that is in the folder.
Execute = Callable[[Job, Path, str], RunRecord]


def run_in_folder(simulator: Simulator, job: Job, execute: Execute) -> Outcome:
    """Make a run by calling `execute`, and return its outputs or its failure as an outcome.

    A full disk or quota is not the simulator's fault. It raises `DiskFull`, and leaves no folder.
    """
    folder = simulator.folder(job.sample, job.attempt)
    confirm_lock(folder)
    if folder.exists():
        # An earlier process started this run. If it lacked room then, there may be room by now.
        try:
            with suppress(DiskFull):
                return _attempt(simulator, job, execute, folder, is_resumed=True)
        except DamagedResult as damage:
            logging.getLogger("prefect_uq").warning(
                f"Warning: in {folder}, {damage} The run is made again."
            )
            set_aside(folder)
        if error := lack_of_room(simulator.runs):
            raise error
    return _attempt(simulator, job, execute, folder)


def set_aside(folder: Path) -> None:
    """Make way for a new run, without deleting what the folder holds."""
    confirm_lock(folder)
    folder.rename(f"{folder}.abandoned-{time.time_ns()}")


def set_aside_other_run(folder: Path) -> None:
    """Make way for a new run where one with other inputs, or another simulator, has finished."""
    set_aside(folder)
    _warn_of_other_runs(folder.parent)


@cache
def _warn_of_other_runs(runs: Path) -> None:
    logging.getLogger("prefect_uq").warning(
        f"Warning: {runs} holds finished runs of other inputs, or of another version of the "
        "simulator. Each that is in the way is renamed to *.abandoned-*, and its sample is run "
        "again. If they are from an earlier campaign of this study, its seed was another."
    )


def _attempt(
    simulator: Simulator, job: Job, execute: Execute, folder: Path, *, is_resumed: bool = False
) -> Outcome:
    values, message, duration = None, "", 0.0
    try:
        ended = execute(job, folder, simulator.identity(job))
        duration = ended.duration
        if reason := _failure_reason(ended, simulator):
            raise RunFailed(reason)
        # Few solvers check their writes, so a file may be cut off although the command succeeded.
        # A job's script has made this test itself.
        has_just_ended = not ended.job and time.time() - ended.ended < _JUST_ENDED_SECONDS
        if has_just_ended and (full := lack_of_room(folder, disk_space.ANY_ROOM)):
            _discard(folder, full)
        values = simulator.read(folder)
    except RunFailed as error:
        if is_resumed and isinstance(error, DamagedResult):
            raise
        message = with_log(str(error), _log_excerpt(folder), lines=None)
        if full := disk_space.complaint(message, folder) or lack_of_room(simulator.runs):
            _discard(folder, full)
    except OSError as error:
        if not (full := disk_space.as_disk_full(error, folder)) or isinstance(error, DiskFull):
            raise
        if not (folder / RECORD_FILE).exists():
            _discard(folder, full)
        raise full from None
    return Outcome(job.sample, job.attempt, values, message, duration, simulator.version)


def _discard(folder: Path, error: DiskFull) -> NoReturn:
    confirm_lock(folder)
    shutil.rmtree(folder, ignore_errors=True)
    raise error from None


def _failure_reason(ended: RunRecord, simulator: Simulator) -> str:
    """Return why the run failed, or an empty string if its command exited with status 0."""
    if ended.full:
        return "the job met: No space left on device, or Disk quota exceeded"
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
    """Return the last lines of a run's standard output, standard error and SLURM log.

    The first lines of standard error are included too, because a launcher such as mpirun prints the
    cause there and follows it with pages of advice.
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
    """Return the lines that are neither blank nor only a separator such as "-----"."""
    return [line for line in text.splitlines() if line.strip(" \t-=*_")]
