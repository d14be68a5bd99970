"""Writing the batch script that makes one run as a SLURM job."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path

from prefect_uq.simulators.base import THREAD_VARIABLES, Launch
from prefect_uq.simulators.in_folder import STDERR, STDOUT
from prefect_uq.simulators.run_record import RECORD_FILE

# A symbolic link in a run's folder whose target is the id of the job that uses the folder. Creating
# a link is atomic, so if a job was submitted twice, only one of the two makes the run.
OWNER_LINK = ".job"
# A command that ignores SIGTERM at its timeout is killed this many seconds later.
_GRACE_SECONDS = 5
# The template of the batch script. Its function `uq_note` appends a line to the run's record.
_SCRIPT = """\
#!/bin/bash
uq_folder={folder}
uq_note() {{ echo "$*" >> "$uq_folder/{record}"; }}
cd "$uq_folder" || exit 1
# The folder may have been given to a newer job, and only one job of this name may use it.
grep -qF -- {name} {record} || exit 0
ln -s "$SLURM_JOB_ID" {owner} 2>/dev/null || [ "$(readlink {owner})" = "$SLURM_JOB_ID" ] || exit 0
uq_note "began $(date +%s%N)"
trap 'uq_note "signalled 1"' TERM
{setup}
cd "$uq_folder"
{exports}
uq_start=$SECONDS
{command} < {stdin} >> {stdout} 2>> {stderr}
uq_status=$?
{timeout}
uq_note "finished $(date +%s%N)"
uq_note "exit $uq_status"
exit $uq_status
"""
# The template that runs one line of `execution.setup`, and records its number if it fails.
_SETUP_LINE = 'eval {line} >> {stderr} 2>&1 || {{ uq_note "setup {number}"; exit 1; }}'
# The template that records a timeout if the command failed after using all of its time.
_TIMEOUT = '[ $uq_status != 0 ] && [ $((SECONDS - uq_start)) -ge {} ] && uq_note "timeout 1"'


def batch_script(
    folder: Path, name: str, launch: Launch, setup: Sequence[str], timeout: float | None
) -> str:
    """Return the text of the script for the job called `name`, which runs `launch` in `folder`.

    The `setup` lines are shell code from the study, and are evaluated. All other values are quoted,
    so the shell does not interpret them.
    """
    log = f'"$uq_folder/{STDERR}"'
    limit = (
        ["timeout", f"--kill-after={_GRACE_SECONDS}", str(math.ceil(timeout))] if timeout else []
    )
    threads = "${OMP_NUM_THREADS:-${SLURM_CPUS_PER_TASK:-1}}"
    exports = [f'export {key}="${{{key}:-{threads}}}"' for key in THREAD_VARIABLES]
    exports += [f"export {key}={shlex.quote(value)}" for key, value in launch.variables.items()]
    if launch.path:
        exports.append(f'export PATH={shlex.quote(":".join(launch.path))}:"$PATH"')
    return _SCRIPT.format(
        folder=shlex.quote(str(folder)),
        record=RECORD_FILE,
        owner=OWNER_LINK,
        name=shlex.quote(name),
        setup="\n".join(
            _SETUP_LINE.format(line=shlex.quote(line), number=number, stderr=log)
            for number, line in enumerate(setup, start=1)
        ),
        exports="\n".join(exports),
        command=shlex.join([*limit, *launch.arguments]),
        stdin=shlex.quote(launch.stdin or "/dev/null"),
        stdout=STDOUT,
        stderr=STDERR,
        timeout=_TIMEOUT.format(math.ceil(timeout)) if timeout else "",
    )
