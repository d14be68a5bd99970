"""Working out why a job ended, from the queue, the accounting, its logs and its run record.

No one source is enough. The controller forgets a job minutes after it ends, many clusters keep no
accounts, and a job that is killed with SIGKILL cannot record its end. A run has finished only if
none of them shows that the job or one of its steps was cut short.
"""

from collections.abc import Mapping
from pathlib import Path

from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.simulators.slurm_messages import Ending, endings_in_files, likeliest

# The ending that each state of a job implies.
_BY_JOB_STATE = {
    "TIMEOUT": Ending.OUT_OF_TIME,
    "DEADLINE": Ending.OUT_OF_TIME,
    "OUT_OF_MEMORY": Ending.OUT_OF_MEMORY,
    "PREEMPTED": Ending.PREEMPTED,
    "NODE_FAIL": Ending.NODE_FAILED,
    "BOOT_FAIL": Ending.NODE_FAILED,
    "CANCELLED": Ending.CANCELLED,
}
# Files can bear times this many seconds before the start of the job that wrote them, since a file
# server has a clock of its own.
_CLOCK_SLACK = 2.0


def ending(folder: Path, record: RunRecord, job_id: str, states: Mapping[str, str]) -> Ending:
    """Return why the job in `folder` ended.

    `states` has whatever SLURM still knows: the job's state under "", and its steps' by their ids.
    """
    found = endings_in_files(folder, job_id, record.began / 1e9 - _CLOCK_SLACK)
    for step, state in states.items():
        if step and state == "CANCELLED":
            # A step whose program aborts is accounted as cancelled too, but then the command fails.
            if step.isdigit() and record.exit == 0:
                found.add(Ending.SIGNALLED)
        elif step != "extern" and state in _BY_JOB_STATE:
            found.add(_BY_JOB_STATE[state])
    if record.preempted:
        found.add(Ending.PREEMPTED)
    if record.timeout:
        # The study's own timeout has cancelled the steps.
        found.discard(Ending.SIGNALLED)
    if record.signalled:
        found.add(Ending.SIGNALLED)
    cause = likeliest(found)
    # SLURM reports a warning by SIGTERM as a cancelled step, and any other warning not at all.
    if record.warned and cause in (None, Ending.SIGNALLED):
        return Ending.OUT_OF_TIME
    if cause:
        return cause
    if record.setup or record.exit is not None:
        return Ending.FINISHED
    return Ending.UNKNOWN if record.began else Ending.NOT_STARTED
