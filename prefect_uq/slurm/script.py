"""Writing the batch script that makes one run as a SLURM job."""

import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from prefect_uq.simulators.base import THREAD_VARIABLES, Launch
from prefect_uq.simulators.disk_space import ANY_ROOM
from prefect_uq.simulators.in_folder import SLURM_LOG, STDERR, STDOUT
from prefect_uq.simulators.run_record import LIST_SIZES, RECORD_FILE

# A symbolic link in a run's folder whose target is the id of the job that uses the folder. Creating
# a link is atomic, so if a job was submitted twice, only one of the two makes the run.
OWNER_LINK = ".job"
# A command that ignores SIGTERM at its timeout is killed this many seconds later.
_GRACE_SECONDS = 5
# The time limit for each question that the script asks of SLURM.
_ASK_SECONDS = 15
# The signals that users and sites send to make a solver stop.
_STOP_SIGNALS = "HUP INT QUIT TERM USR1 USR2 ALRM XCPU"
# The value of sbatch's --signal: its flags, the signal, and the seconds before the time limit.
_WARNING = re.compile(r"(?:([BR]+):)?(\w+)(?:@(\d+))?", re.IGNORECASE)
# The template of the batch script. Its function `uq_note` appends lines to the run's record.
_SCRIPT = """\
#!/bin/bash
uq_folder={folder}
# The folder may have been given to a newer job, and only one job of this name may use it.
uq_is_ours() {{ grep -qF -- {name} "$uq_folder/{record}"; }}
uq_note() {{ uq_is_ours && printf '%s\\n' "$@" >> "$uq_folder/{record}"; }}
cd "$uq_folder" || exit 1
uq_is_ours || exit 0
if ! ln -s "$SLURM_JOB_ID" {owner}; then
    [ -L {owner} ] || exit 1
    [ "$(readlink {owner})" = "$SLURM_JOB_ID" ] || exit 0
    # The job was requeued. What its earlier start printed says nothing about this one.
    for uq_log in {stdout} {stderr}; do mv -f $uq_log $uq_log.before-requeue; done
    : > {slurm_log}
fi 2> /dev/null
uq_note "began $(date +%s%N)" || exit 1
trap 'uq_note "signalled 1"' {signals}
uq_ending=() uq_own_steps=0 uq_signal=
{before}
{setup}
cd "$uq_folder"
{exports}
uq_start=$SECONDS
{command} < {stdin} >> {stdout} 2>> {stderr}
uq_status=$?
uq_ending+=("finished $(date +%s%N)")
{timeout}
{after}
# With a grace time, pre-emption signals only the job's steps, and the job may end as completed.
uq_job=$(env -u SLURM_CLUSTERS timeout {ask} scontrol show job "$SLURM_JOB_ID" 2> /dev/null)
[[ $uq_job =~ [[:space:]]PreemptTime=[0-9] ]] && uq_signal=preempted
if [ "$uq_signal" ]; then
    # Steps are numbered from 0, so one more shows whether the command has started any.
    uq_step=$(timeout {ask} {srun} printenv SLURM_STEP_ID < /dev/null 2> /dev/null)
    [ "$uq_step" = $uq_own_steps ] || uq_ending+=("$uq_signal 1")
fi
uq_is_ours && {list_sizes} >> {record}
# On a full disk, the results may be cut off even if the command has succeeded.
uq_error=$({{ LC_ALL=C head -c {room} /dev/urandom > .room; }} 2>&1)
[[ $uq_error =~ No\\ space|[Qq]uota ]] && uq_ending+=("full 1")
rm -f .room
uq_note "${{uq_ending[@]}}" "exit $uq_status"
exit $uq_status
"""
# The start of a command that runs as a step beside any others, and takes no resources from them.
_SRUN = "srun --overlap --nodes=1 --ntasks=1 --mem=0 --mpi=none"
# SLURM sends the warning of --signal to the job's steps, and records it nowhere. So this template
# starts a step that does nothing but wait, for the warning or for the end of its input.
_START_WITNESS = """\
coproc uq_witness {{
    exec {srun} bash -c 'trap "exit 1" {signal}; echo ready; read; exit 0' 2> /dev/null
}}
uq_witness_id=$uq_witness_PID uq_witness_input=${{uq_witness[1]}}
read -r -t {ask} -u "${{uq_witness[0]}}" uq_answer && uq_own_steps=1"""
# The template that ends that step. If it never ran, the clock must do: SLURM may send the warning
# up to a minute early.
_ASK_WITNESS = """\
exec {{uq_witness_input}}>&-
if [ $uq_own_steps = 1 ]; then
    wait $uq_witness_id || uq_signal=warned
elif [ $(date +%s) -ge $((${{SLURM_JOB_END_TIME:-9999999999}} - {seconds} - 60)) ]; then
    uq_signal=warned
fi"""
# The template that runs one line of `execution.setup`, and records its number if it fails.
_SETUP_LINE = 'eval {line} >> {stderr} 2>&1 || {{ uq_note "setup {number}"; exit 1; }}'
# The template that records a timeout if the command failed after using all of its time.
_TIMEOUT = '[ $uq_status != 0 ] && [ $((SECONDS - uq_start)) -ge {} ] && uq_ending+=("timeout 1")'


def batch_script(
    folder: Path,
    name: str,
    launch: Launch,
    setup: Sequence[str],
    timeout: float | None,
    warning: str,
) -> str:
    """Return the text of the script for the job called `name`, which runs `launch` in `folder`.

    The `setup` lines are shell code from the study, and are evaluated. All other values are quoted,
    so the shell does not interpret them. `warning` is the value of sbatch's --signal, if any.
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
    before, after = _watch_for(warning)
    return _SCRIPT.format(
        folder=shlex.quote(str(folder)),
        record=RECORD_FILE,
        list_sizes=LIST_SIZES,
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
        slurm_log=SLURM_LOG,
        signals=_STOP_SIGNALS,
        before=before,
        after=after,
        ask=_ASK_SECONDS,
        srun=_SRUN,
        room=ANY_ROOM,
        timeout=_TIMEOUT.format(math.ceil(timeout)) if timeout else "",
    )


def _watch_for(warning: str) -> tuple[str, str]:
    """Return the lines before and after the command that notice the warning of --signal."""
    if not (parts := _WARNING.fullmatch(warning)):
        return "", ""
    flags, signal, seconds = parts[1] or "", parts[2].upper().removeprefix("SIG"), parts[3] or 60
    if "B" in flags.upper():
        # This warning reaches the script alone, so the command goes on undisturbed.
        return ("" if signal in ("TERM", "15") else f"trap : {signal}"), ""
    start = _START_WITNESS.format(srun=_SRUN, signal=signal, ask=_ASK_SECONDS)
    return start, _ASK_WITNESS.format(seconds=int(seconds))
