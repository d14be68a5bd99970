"""Reading from a run's files whether SLURM cut its job, or one of the job's steps, short.

A solver that is told to stop may save its state and exit with status 0, so the status proves
nothing. This concerns any command that calls srun, whichever runner has started it.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from prefect_uq.simulators.in_folder import SLURM_LOG, STDERR, STDOUT


class Ending(Enum):
    """The ways in which a run can end under SLURM. Of several, the first names the cause best."""

    # Some sites enforce memory limits by cancelling the job, so this comes before the others.
    OUT_OF_MEMORY = auto()
    PREEMPTED = auto()
    NODE_FAILED = auto()
    OUT_OF_TIME = auto()
    CANCELLED = auto()
    # A step was cancelled, or the batch script got a signal, and nothing tells why.
    SIGNALLED = auto()
    # The batch script never began.
    NOT_STARTED = auto()
    UNKNOWN = auto()
    # The command exited by itself, with any status, or a line of `execution.setup` failed.
    FINISHED = auto()


# A run fails once it has been signalled for no known reason this many times in a row.
MAX_SIGNALLED = 3
# The reason that is given for that failure.
SIGNALLED_TOO_OFTEN = (
    f"the job or one of its steps was cut short {MAX_SIGNALLED} times in a row; a command that "
    "starts srun in the background must wait for it"
)
# The messages of slurmstepd and srun, and the ending that each implies. The first match is used.
_MESSAGES = {
    r"Detected \d+ oom[-_]kill|srun: error: .*Out Of Memory": Ending.OUT_OF_MEMORY,
    r"error: (Job |Step |StepId=)\d\S* exceeded (virtual )?memory limit": Ending.OUT_OF_MEMORY,
    r"error: Exceeded (job|step) memory limit": Ending.OUT_OF_MEMORY,
    r"\*\*\* (JOB|STEP) .*DUE TO TIME LIMIT": Ending.OUT_OF_TIME,
    r"\*\*\* (JOB|STEP) .*DUE TO (PREEMPTION|JOB REQUEUE)": Ending.PREEMPTED,
    r"\*\*\* (JOB|STEP) .*DUE TO NODE FAILURE": Ending.NODE_FAILED,
    r"srun: error: (Node failure on|Task launch for .* failed on node)": Ending.NODE_FAILED,
    r"\*\*\* JOB \d+ .*CANCELLED": Ending.CANCELLED,
    r"\*\*\* STEP \d\S* .*CANCELLED|srun: Job step aborted": Ending.SIGNALLED,
}
# A program that aborts has SLURM cancel the rest of its step. That is the simulator's own failure.
_OWN_ABORT = re.compile(r"MPI_A(bort|BORT)|srun: Terminating (StepId|job step)")
# Every line of interest holds one of these. Looking for them first keeps a long log quick to read.
_KEYWORDS = (b"*** JOB", b"*** STEP", b"srun: ", b"kill event", b"memory limit", b"MPI_A")
# Files are read in pieces of this many bytes. Of files other than the logs, only the last is read.
_PIECE_BYTES = 2**20
# No line of SLURM's is longer than this.
_LINE_BYTES = 1000


def endings_in_files(folder: Path, job_id: str = "", since: float = 0.0) -> set[Ending]:
    """Return the endings that SLURM's messages in a run's folder report.

    A driver may send srun's messages to a file of its own. So the ends of the other files that were
    written after `since` are read too, if a message there names the job `job_id`.
    """
    logs, found = (STDERR, STDOUT, SLURM_LOG), set[Ending]()
    for name in logs:
        found |= _endings(list(_lines_of_interest(folder / name)))
    if not job_id:
        return found
    names_the_job = re.compile(rf"(JOB |STEP |StepId=){re.escape(job_id)}\b")
    for path in folder.iterdir():
        with suppress(OSError):
            if path.name in logs or path.is_symlink() or not path.is_file():
                continue
            if (status := path.stat()).st_mtime >= since:
                lines = list(_lines_of_interest(path, max(status.st_size - _PIECE_BYTES, 0)))
                if any(map(names_the_job.search, lines)):
                    found |= _endings(lines)
    return found


def likeliest(endings: set[Ending]) -> Ending | None:
    """Return the ending that names the cause best, or None if there is none."""
    return next((ending for ending in Ending if ending in endings), None)


def _endings(lines: list[str]) -> set[Ending]:
    found, has_aborted = set[Ending](), False
    for line in lines:
        has_aborted |= bool(_OWN_ABORT.search(line))
        ending = next((end for words, end in _MESSAGES.items() if re.search(words, line)), None)
        if ending and not (ending == Ending.SIGNALLED and has_aborted):
            found.add(ending)
    return found


def _lines_of_interest(path: Path, start: int = 0) -> Iterator[str]:
    with suppress(FileNotFoundError), open(os.open(path, os.O_NONBLOCK), "rb") as file:
        file.seek(start)
        while piece := file.read(_PIECE_BYTES) + file.readline(_LINE_BYTES):
            if any(word in piece for word in _KEYWORDS):
                for line in piece.splitlines():
                    if any(word in line for word in _KEYWORDS):
                        yield line[-_LINE_BYTES:].decode(errors="replace")
