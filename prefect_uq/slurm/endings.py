"""Working out why a job ended, from its state in the queue, its logs and its run record.

No one source is enough. The controller forgets a job minutes after it ends, and a job that is
killed with SIGKILL cannot record its end.
"""

import re
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from prefect_uq.simulators.base import tail
from prefect_uq.simulators.in_folder import SLURM_LOG, STDERR
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.slurm.commands import ListedJob


class Ending(Enum):
    """The ways in which a job can end."""

    # The command exited by itself, with any status, or a line of `execution.setup` failed.
    FINISHED = auto()
    OUT_OF_TIME = auto()
    OUT_OF_MEMORY = auto()
    PREEMPTED = auto()
    NODE_FAILED = auto()
    CANCELLED = auto()
    UNKNOWN = auto()


# The ending that each of squeue's job states implies.
_BY_STATE = {
    "TIMEOUT": Ending.OUT_OF_TIME,
    "DEADLINE": Ending.OUT_OF_TIME,
    "OUT_OF_MEMORY": Ending.OUT_OF_MEMORY,
    "PREEMPTED": Ending.PREEMPTED,
    "NODE_FAIL": Ending.NODE_FAILED,
    "BOOT_FAIL": Ending.NODE_FAILED,
    "CANCELLED": Ending.CANCELLED,
}
# The messages that slurmstepd and srun write to a job's logs, and the ending that each implies. The
# first pattern that matches is used.
_BY_LOG = {
    r"oom[-_]kill|srun: .*Out Of Memory|[Ee]xceeded .*memory limit": Ending.OUT_OF_MEMORY,
    r"DUE TO TIME LIMIT": Ending.OUT_OF_TIME,
    r"DUE TO (PREEMPTION|JOB REQUEUE)": Ending.PREEMPTED,
    r"DUE TO NODE FAILURE": Ending.NODE_FAILED,
    r"\*\*\* JOB \d+ .*CANCELLED": Ending.CANCELLED,
}


def ending(folder: Path, record: RunRecord, listed: ListedJob | None) -> Ending:
    """Return why the job in `folder` ended. `listed` is None if squeue no longer shows the job."""
    by_state = _BY_STATE.get(listed.state) if listed else None
    if record.exit == 0 and not record.signalled:
        return Ending.FINISHED
    by_log = _ending_in_logs(folder)
    # Some sites enforce memory limits by cancelling the job, so a message about memory in the log
    # takes precedence over the job's state.
    cause = by_log if by_log == Ending.OUT_OF_MEMORY else by_state or by_log
    if cause:
        return cause
    has_result = record.setup or (record.exit is not None and not record.signalled)
    return Ending.FINISHED if has_result else Ending.UNKNOWN


def _ending_in_logs(folder: Path) -> Ending | None:
    """Return the ending that SLURM's messages at the end of the job's logs report, if any."""
    text = ""
    for name in (SLURM_LOG, STDERR):
        with suppress(OSError), (folder / name).open("rb") as file:
            text += tail(file)
    return next((cause for words, cause in _BY_LOG.items() if re.search(words, text)), None)
