"""Telling a queued job that SLURM will never start from one that only has to wait."""

import math
import os
import re
import threading

from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import ListedJob

# The reasons that squeue gives for a job that no partition would start.
_IN_ANY_PARTITION = re.compile("InvalidAccount|InvalidQOS|DependencyNeverSatisfied")
# The reasons that rule out one partition. A job that lists several may still run in another.
_IN_ONE_PARTITION = re.compile(
    "PartitionTimeLimit|PartitionConfig|BadConstraints|QOSNotAllowed|AccountNotAllowed|"
    r"MaxMemPerLimit|Max\w*Per(Job|Node)"
)
# A time limit as scontrol prints it: days, hours, minutes and seconds.
_TIME = re.compile(r"(?:(\d+)-)?(\d+):(\d+):(\d+)")


class StartForecast:
    """Judges a campaign's jobs, which all ask for the same. `partitions` are the study's."""

    def __init__(self, partitions: object) -> None:
        self._partitions = str(partitions or os.environ.get("SBATCH_PARTITION", ""))
        self._lock = threading.Lock()
        # The verdict on the first job with each cluster and reason, which saves asking about all.
        self._verdicts: dict[tuple[str, str], bool] = {}

    def never_starts(self, job: ListedJob) -> bool:
        if not job.is_queued:
            return False
        if not _IN_ONE_PARTITION.search(job.reason):
            return bool(_IN_ANY_PARTITION.search(job.reason))
        with self._lock:
            if (key := (job.cluster, job.reason)) not in self._verdicts:
                self._verdicts[key] = self._has_no_other_partition(job)
            return self._verdicts[key]

    def _has_no_other_partition(self, job: ListedJob) -> bool:
        # A site may add partitions to a job, so SLURM's own word comes first.
        details = commands.show("job", job.id, job.cluster)
        partitions = details.get("Partition", self._partitions).split(",")
        if len(partitions) == 1:
            return True
        if "TimeLimit" not in details:
            return False
        limits = (
            commands.show("partition", name, job.cluster).get("MaxTime") for name in partitions
        )
        needed = min(_seconds(details["TimeLimit"]), _seconds(details.get("TimeMin")))
        return all(_seconds(limit) < needed for limit in limits) and needed < math.inf


def _seconds(limit: str | None) -> float:
    """Return a time limit in seconds. One that is unlimited or unknown is infinite."""
    if not (found := _TIME.fullmatch(limit or "")):
        return math.inf
    days, hours, minutes, seconds = map(int, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
