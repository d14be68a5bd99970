"""Calling sbatch, squeue and scancel, and understanding their answers.

PSI/J and submitit do this too, but take a failed poll or a job that has left the queue for a
result, or need SLURM's accounting. Either would lose runs or repeat them.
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

# In any other state a job may still write to its folder.
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
_UNREACHABLE = re.compile(
    "unable to contact|timed out|transport endpoint|zero bytes|standby mode|connection re|"
    "communication|unexpected message|munge",
    re.IGNORECASE,
)
_QUEUE_FULL = re.compile("(Max|Grp)Submit|temporarily unable|temporarily unavailable")
# A job waits for ever for these reasons, although sbatch has accepted it.
_NEVER_STARTS = re.compile(
    "PartitionTimeLimit|PartitionConfig|BadConstraints|InvalidAccount|InvalidQOS|QOSNotAllowed|"
    r"AccountNotAllowed|DependencyNeverSatisfied|MaxMemPerLimit|Max\w*Per(Job|Node)"
)
# These say how to reach the cluster. The other SLURM_ variables describe a job that we run inside.
_SITE_VARIABLES = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT"}
_QUERY_SECONDS = 120.0
# The ids that one scancel is given, far below any limit on a command's length.
_IDS_PER_CALL = 1000


class SlurmError(Exception):
    """A command has failed. The text is SLURM's own."""

    @property
    def is_unreachable(self) -> bool:
        """Whether the controller did not answer. It may have acted on the request even so."""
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
    return [
        f"--{key}" if value is True else f"--{key}={value}"
        for key, value in options.items()
        if value is not False
    ]


def submit(
    script: Path, options: Mapping[str, Any], lock: int, check_stop: Callable[[], None]
) -> None:
    """Submit a script. sbatch holds the descriptor `lock` until it ends, even if we are killed."""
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
    waits = iter(range(int(seconds / STOP_CHECK_SECONDS)))

    def check() -> None:
        if check_stop:
            check_stop()
        if next(waits, None) is None:
            raise SlurmError(f"the request timed out after {seconds:g} s")

    return check


def _environment() -> dict[str, str]:
    """Leave out filters that would hide jobs, and a surrounding job's own allocation."""
    unwanted: tuple[str, ...] = ("SQUEUE_", "SCANCEL_")
    unwanted += ("SLURM_", "SRUN_") if "SLURM_JOB_ID" in os.environ else ()
    items = os.environ.items()
    return {k: v for k, v in items if k in _SITE_VARIABLES or not k.startswith(unwanted)}


def _call(arguments: Sequence[str], while_waiting: Callable[[], None], **options: Any) -> str:
    try:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=_environment(),
            # Ctrl-C is for the campaign, which then needs these commands to cancel its jobs.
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
