"""Calling sbatch, squeue and scancel, and interpreting their output.

The libraries PSI/J and submitit do this too. But they either need SLURM's accounting, or treat a
failed poll or a job's absence from the queue as its result, which would lose or repeat runs.
"""

import os
import re
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect_uq.errors import CampaignError
from prefect_uq.simulators.base import STOP_CHECK_SECONDS

# The states of a job that has ended. In any other state a job may still write to its folder.
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
# Error messages which mean that SLURM's controller could not be reached or did not answer.
_UNREACHABLE = re.compile(
    "unable to contact|timed out|transport endpoint|zero bytes|standby mode|connection re|"
    "communication|unexpected message|munge",
    re.IGNORECASE,
)
# Error messages which mean that SLURM accepts no more jobs for the time being.
_QUEUE_FULL = re.compile("(Max|Grp)Submit|temporarily unable|temporarily unavailable")
# The reasons that squeue gives for a job that was accepted but will wait forever.
_NEVER_STARTS = re.compile(
    "PartitionTimeLimit|PartitionConfig|BadConstraints|InvalidAccount|InvalidQOS|QOSNotAllowed|"
    r"AccountNotAllowed|DependencyNeverSatisfied|MaxMemPerLimit|Max\w*Per(Job|Node)"
)
# The SLURM_ variables that say how to reach the cluster, and so are always passed on. The others
# describe the enclosing job, if the campaign itself runs inside one.
_SITE_VARIABLES = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT"}
# The default time limit for one call of squeue or scancel.
_QUERY_SECONDS = 120.0
# The most job ids in one call of scancel. This is far below any limit on a command's length.
_IDS_PER_CALL = 1000


class SlurmError(Exception):
    """A SLURM command failed or timed out. The message is the command's own, if it printed one."""

    @property
    def is_unreachable(self) -> bool:
        """Whether the controller did not answer. It may still have carried out the request."""
        return bool(_UNREACHABLE.search(str(self)))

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

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED

    @property
    def is_queued(self) -> bool:
        return self.state.startswith(("PENDING", "REQUEUE"))

    @property
    def can_never_start(self) -> bool:
        return self.is_queued and bool(_NEVER_STARTS.search(self.reason))


def long_options(options: Mapping[str, Any]) -> list[str]:
    """Return options as --key=value arguments. True gives a bare --key, and False is left out."""
    return [
        f"--{key}" if value is True else f"--{key}={value}"
        for key, value in options.items()
        if value is not False
    ]


def submit(
    script: Path, options: Mapping[str, Any], lock: int, check_stop: Callable[[], None]
) -> None:
    """Submit a batch script with sbatch.

    sbatch inherits the locked file descriptor `lock`, so the lock lasts until sbatch ends even if
    this process is killed. `check_stop` is called while waiting, and may raise to give up.
    """
    _call(["sbatch", *long_options(options), str(script)], check_stop, pass_fds=[lock])


def list_jobs(
    clusters: str | None = None,
    seconds: float = _QUERY_SECONDS,
    check_stop: Callable[[], None] | None = None,
) -> list[ListedJob]:
    """Return all of this user's jobs that the controller still remembers."""
    arguments = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    arguments += ["--format=%i|%T|%r|%j", *_cluster_option(clusters)]
    lines = _call(arguments, _timeout_check(seconds, check_stop)).splitlines()
    return [ListedJob(*cells) for line in lines if len(cells := line.split("|", 3)) == 4]


def cancel(ids: Collection[str], clusters: str | None, seconds: float = _QUERY_SECONDS) -> None:
    ordered = sorted(ids)
    for start in range(0, len(ordered), _IDS_PER_CALL):
        some = ordered[start : start + _IDS_PER_CALL]
        _call(["scancel", "--quiet", *_cluster_option(clusters), *some], _timeout_check(seconds))


def _cluster_option(clusters: str | None) -> list[str]:
    return [f"--clusters={clusters}"] if clusters else []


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


def _environment() -> dict[str, str]:
    """Return the environment for SLURM's commands.

    It leaves out the variables that make squeue and scancel skip jobs. If the campaign runs inside
    a job, it also leaves out that job's variables, which new jobs would otherwise inherit.
    """
    unwanted: tuple[str, ...] = ("SQUEUE_", "SCANCEL_")
    unwanted += ("SLURM_", "SRUN_") if "SLURM_JOB_ID" in os.environ else ()
    items = os.environ.items()
    return {k: v for k, v in items if k in _SITE_VARIABLES or not k.startswith(unwanted)}


def _call(arguments: Sequence[str], while_waiting: Callable[[], None], **options: Any) -> str:
    """Run a SLURM command and return its standard output, or raise `SlurmError` if it fails.

    `while_waiting` is called every `STOP_CHECK_SECONDS`. If it raises, the command is killed.
    """
    try:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=_environment(),
            # A separate session keeps Ctrl-C from killing the command. The campaign handles Ctrl-C
            # itself, and needs these commands to cancel its jobs.
            start_new_session=True,
            **options,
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
    if process.returncode:
        raise SlurmError(errors.strip() or output.strip() or f"{arguments[0]} failed")
    return output
