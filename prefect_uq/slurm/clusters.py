"""Knowing which cluster has a job. Ids are unique only within one, so each is asked by itself."""

import os
import re
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import LOCAL

# The file in a run's folder that receives sbatch's answer. sbatch writes it directly, so the answer
# is kept even if the campaign is killed meanwhile.
RECEIPT_FILE = ".submitted"
# sbatch's answer, in its usual form or that of --parsable.
_ANSWER = re.compile(r"^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)(\S+))?\s*$", re.M)


@dataclass(frozen=True)
class Receipt:
    """sbatch's answer. It names a cluster if the job was sent to one, by whatever means."""

    id: str = ""
    cluster: str = LOCAL

    @classmethod
    def parse(cls, answer: str) -> Self:
        return cls(*found.groups(LOCAL)) if (found := _ANSWER.search(answer)) else cls()

    @classmethod
    def read(cls, folder: Path) -> Self:
        with suppress(FileNotFoundError):
            return cls.parse((folder / RECEIPT_FILE).read_text(errors="replace"))
        return cls()


class Clusters:
    """`requested` has the clusters that sbatch may choose from now, separated by commas."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        named = [str(options[key]) for key in ("cluster", "clusters") if options.get(key)]
        named = named or [os.environ.get(key, "") for key in ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")]
        self.requested = ",".join(filter(None, named))
        self._local_name: str | None = None
        self._lock = threading.Lock()

    @property
    def local_name(self) -> str:
        """The name of this machine's own cluster, or an empty string if SLURM does not tell."""
        with self._lock:
            if self._local_name is None:
                self._local_name = commands.local_cluster()
            return self._local_name

    def for_new_jobs(self) -> list[str]:
        return _split(self.requested)

    def of_job(self, folder: Path, record: RunRecord) -> list[str]:
        """Return the clusters that may have the folder's job, whatever the study says by now."""
        if cluster := Receipt.read(folder).cluster:
            return [cluster]
        if record.clusters:
            return _split(record.clusters)
        # Clusters often share a file system, so the campaign may have been resumed on another.
        if record.origin and self.local_name not in ("", record.origin):
            return [record.origin]
        # An earlier release recorded no clusters, and a site may send jobs elsewhere by itself.
        return list(dict.fromkeys([LOCAL, *self.for_new_jobs()]))


def _split(names: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in names.split(",") if name.strip())) or [LOCAL]
