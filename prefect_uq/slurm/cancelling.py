"""Finding a campaign's jobs by their names, and cancelling them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob, SlurmError
from prefect_uq.store.lock import confirm_lock

# The time limit for each SLURM command while jobs are being cancelled.
_CANCEL_SECONDS = 15.0


@dataclass
class Cancellation:
    """How many jobs were cancelled and how many spared, and what SLURM said where it failed."""

    cancelled: int = 0
    spared: int = 0
    errors: list[str] = field(default_factory=list)


def campaign_tag(runs: Path) -> str:
    """Return the hash that is in the name of every job whose folder is in `runs`.

    It tells the campaign's jobs from all others, including those of a copy of the campaign.
    """
    return f"-{sha256(bytes(runs.resolve())).hexdigest()[:10]}-"


def cancel_jobs(
    runs: Path, clusters: Iterable[str], choose: Callable[[ListedJob], bool] = lambda job: True
) -> Cancellation:
    """Cancel the campaign's chosen jobs, each on the cluster that lists it and on no other."""
    tag, result, seen = campaign_tag(runs), Cancellation(), set[tuple[str, str]]()
    for cluster in sorted(set(clusters)):
        try:
            jobs = commands.list_jobs(cluster, _CANCEL_SECONDS)
            ours = [job for job in jobs if tag in job.name and not job.has_ended]
            # The local cluster may be asked twice, with its name and without.
            ours = [job for job in ours if (job.id, job.name) not in seen]
            chosen = list(filter(choose, ours))
            confirm_lock(runs)
            commands.cancel(chosen, _CANCEL_SECONDS)
        except SlurmError as error:
            result.errors.append(str(error))
            continue
        seen |= {(job.id, job.name) for job in ours}
        result.cancelled += len(chosen)
        result.spared += len(ours) - len(chosen)
    return result
