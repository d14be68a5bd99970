"""Calling SLURM's commands, and interpreting their output.

Only sbatch, squeue and scancel are needed. scontrol and sacct are asked where they work.

The libraries PSI/J and submitit do this too. But they either need SLURM's accounting, or treat a
failed poll or a job's absence from the queue as its result, which would lose or repeat runs.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from prefect_uq.errors import CampaignError
from prefect_uq.simulators.base import STOP_CHECK_SECONDS
from prefect_uq.simulators.processes import describe_exit, was_stopped

# In place of a cluster's name: the cluster that this machine belongs to.
LOCAL = ""
# The states of a job that has ended. In any other state a job may still write to its folder.
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
# Error messages which mean that SLURM's controller could not be reached or did not answer.
_UNREACHABLE = re.compile(
    "unable to contact|timed out|transport endpoint|zero bytes|standby mode|connection re|"
    "communication|unexpected message|munge|interrupted|rate limit",
    re.IGNORECASE,
)
# These words mean that a cluster's name could not be looked up, so no request was sent at all.
NO_DATABASE = "talking to the database"
# Error messages which mean that SLURM accepts no more jobs for the time being.
_QUEUE_FULL = re.compile("(Max|Grp)Submit|temporarily unable|temporarily unavailable")
# The warning with which squeue leaves out a cluster, though it may exit with status 0.
_CLUSTER_LEFT_OUT = re.compile("error: .*(can't be reached|no cluster)", re.IGNORECASE)
# The reasons for which SLURM holds a job until it is released, after a node failed to start it.
_HELD_AFTER_LAUNCH = re.compile("failed.requeued.held|JobHoldMaxRequeue", re.IGNORECASE)
# The SLURM_ variables that say how to reach the cluster, and so are always passed on. The others
# describe the enclosing job, if the campaign itself runs inside one.
_SITE_VARIABLES = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT"}
# The default time limit for one call of squeue or scancel.
_QUERY_SECONDS = 120.0
# The time limit for one call of scontrol or sacct, without which a campaign can do.
_OPTIONAL_SECONDS = 15.0
# The most job ids in one call of scancel. This is far below any limit on a command's length.
_IDS_PER_CALL = 1000


class SlurmError(Exception):
    """A SLURM command failed or timed out. The message is the command's own, if it printed one."""

    @property
    def is_unreachable(self) -> bool:
        """Whether the controller did not answer. It may still have carried out the request."""
        return bool(_UNREACHABLE.search(str(self))) and NO_DATABASE not in str(self)

    @property
    def is_queue_full(self) -> bool:
        return bool(_QUEUE_FULL.search(str(self)))


@dataclass(frozen=True)
class ListedJob:
    """A job as squeue shows it."""

    id: str
    state: str
    reason: str
    name: str
    cluster: str = LOCAL

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED

    @property
    def is_queued(self) -> bool:
        return self.state.startswith(("PENDING", "REQUEUE"))

    @property
    def is_held_after_launch(self) -> bool:
        return self.is_queued and bool(_HELD_AFTER_LAUNCH.search(self.reason))


def long_options(options: Mapping[str, Any]) -> list[str]:
    """Return options as --key=value arguments. True gives a bare --key, and False is left out."""
    return [
        f"--{key}" if value is True else f"--{key}={value}"
        for key, value in options.items()
        if value is not False
    ]


def submit(
    script: Path,
    options: Mapping[str, Any],
    lock: int,
    answer: IO[bytes],
    check_stop: Callable[[], None],
) -> None:
    """Submit a batch script with sbatch, which writes its answer to the open file `answer`.

    sbatch inherits the locked file descriptor `lock`, so the lock lasts until sbatch ends even if
    this process is killed. `check_stop` is called while waiting, and may raise to give up.
    """
    arguments = ["sbatch", *long_options(options), str(script)]
    _call(arguments, check_stop, pass_fds=[lock], stdout=answer)


def list_jobs(
    cluster: str, seconds: float = _QUERY_SECONDS, check_stop: Callable[[], None] | None = None
) -> list[ListedJob]:
    """Return all of this user's jobs that a cluster's controller still remembers."""
    arguments = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    arguments += ["--format=%i|%T|%r|%j", *_cluster_option(cluster)]
    output, warnings = _call(arguments, _timeout_check(seconds, check_stop))
    if _CLUSTER_LEFT_OUT.search(warnings) or (not output and SlurmError(warnings).is_unreachable):
        raise SlurmError(warnings)
    jobs, heading = [], cluster
    for line in output.splitlines():
        if line.startswith("CLUSTER: ") and cluster == "all":
            heading = line.removeprefix("CLUSTER: ").strip()
        elif len(cells := line.split("|", 3)) == 4:
            jobs.append(ListedJob(cells[0].strip(), cells[1], cells[2], cells[3], heading))
    return jobs


def cancel(jobs: Collection[ListedJob], seconds: float = _QUERY_SECONDS) -> None:
    """Cancel jobs. scancel applies an id to every cluster that it is given, so each gets a call."""
    for cluster in sorted({job.cluster for job in jobs}):
        if cluster == "all":
            raise SlurmError("squeue did not say which cluster has the jobs")
        ids = sorted(job.id for job in jobs if job.cluster == cluster)
        for start in range(0, len(ids), _IDS_PER_CALL):
            some = ids[start : start + _IDS_PER_CALL]
            _call(["scancel", "--quiet", *_cluster_option(cluster), *some], _timeout_check(seconds))


def show(kind: str, name: str, cluster: str) -> dict[str, str]:
    """Return scontrol's details of a "job" or a "partition", or none if it does not give them."""
    with suppress(SlurmError):
        output = _call_optional(["scontrol", *_cluster_option(cluster), "show", kind, name])
        return dict(reversed(re.findall(r"(\w+)=(\S*)", output)))
    return {}


def local_cluster() -> str:
    """Return the name of this machine's cluster, or an empty string if scontrol does not tell."""
    with suppress(SlurmError):
        output = _call_optional(["scontrol", "show", "config"])
        if found := re.search(r"^ClusterName\s*= *([\w.-]+)", output, re.MULTILINE):
            return found[1]
    return ""


def account(ids: Collection[str], cluster: str, check_stop: Callable[[], None]) -> list[list[str]]:
    """Return the id, state and name of each of these jobs and of its steps, as sacct has them."""
    arguments = ["sacct", "--noheader", "--parsable2", "--format=JobID,State,JobName"]
    arguments += [f"--jobs={','.join(sorted(ids))}", *_cluster_option(cluster)]
    lines = _call_optional(arguments, check_stop).splitlines()
    return [cells for line in lines if len(cells := line.split("|", 2)) == 3]


def _call_optional(arguments: Sequence[str], check_stop: Callable[[], None] | None = None) -> str:
    if not shutil.which(arguments[0]):
        raise SlurmError(f"{arguments[0]} is not on the PATH")
    return _call(arguments, _timeout_check(_OPTIONAL_SECONDS, check_stop))[0]


def _cluster_option(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _timeout_check(
    seconds: float, check_stop: Callable[[], None] | None = None
) -> Callable[[], None]:
    """Return a callback for `_call` that raises `SlurmError` after about `seconds` of waiting.

    It measures time by counting its calls, which come every `STOP_CHECK_SECONDS`. It also calls
    `check_stop` each time.
    """
    waits = iter(range(int(seconds / STOP_CHECK_SECONDS)))

    def check() -> None:
        if check_stop:
            check_stop()
        if next(waits, None) is None:
            raise SlurmError(f"the request timed out after {seconds:g} s")

    return check


def _environment(program: str) -> dict[str, str]:
    """Return the environment for one of SLURM's commands.

    It leaves out the variables that make a command skip jobs, or ask a cluster other than the one
    that it is given. If the campaign runs inside a job, it also leaves out that job's variables,
    which new jobs would otherwise inherit.
    """
    unwanted: tuple[str, ...] = ("SQUEUE_", "SCANCEL_", "SCONTROL_", "SACCT_")
    unwanted += ("SLURM_", "SRUN_") if "SLURM_JOB_ID" in os.environ else ()
    kept = _SITE_VARIABLES
    if program != "sbatch":
        unwanted += ("SLURM_CLUSTERS",)
        kept = kept - {"SLURM_CLUSTERS"}
    return {k: v for k, v in os.environ.items() if k in kept or not k.startswith(unwanted)}


def _call(
    arguments: Sequence[str],
    while_waiting: Callable[[], None],
    stdout: int | IO[bytes] = subprocess.PIPE,
    pass_fds: Sequence[int] = (),
) -> tuple[str, str]:
    """Run a SLURM command and return its output and warnings, or raise `SlurmError` if it fails.

    `while_waiting` is called every `STOP_CHECK_SECONDS`. If it raises, the command is killed.
    """
    try:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=_environment(arguments[0]),
            # A separate session keeps Ctrl-C from killing the command. The campaign handles Ctrl-C
            # itself, and needs these commands to cancel its jobs.
            start_new_session=True,
            pass_fds=pass_fds,
        )
    except FileNotFoundError:
        raise CampaignError(f"{arguments[0]} is not on the PATH. Load SLURM's module.") from None
    with process:
        try:
            while True:
                try:
                    output, errors = process.communicate(timeout=STOP_CHECK_SECONDS)
                    break
                except subprocess.TimeoutExpired:
                    while_waiting()
        finally:
            process.kill()
    output, errors = output or "", errors.strip()
    if was_stopped(process.returncode):
        # At its time limit, every process of the job that holds the campaign gets SIGTERM.
        raise SlurmError(f"{arguments[0]} was interrupted")
    if process.returncode:
        status = f"{arguments[0]} {describe_exit(process.returncode)}"
        raise SlurmError(errors or output.strip() or status)
    return output, errors
