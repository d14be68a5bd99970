"""Asking SLURM's accounting how jobs and their steps ended, on the clusters that have it."""

import math
import threading
import time
from collections.abc import Callable

from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import SlurmError

# A call waits this long for the other jobs that the same poll has shown to have ended.
_GATHER_SECONDS = 0.3
# If sacct is missing or fails, it is not tried again for this many seconds.
_REST_SECONDS = 600.0
# How the names of the steps begin in which mpirun starts its own daemons. They can outlast a sound
# run for a moment, and are then cancelled with the job's end. If they end early, mpirun fails.
_MPI_DAEMONS = ("orted", "prted", "hydra_", "pmi_proxy")


class Accounting:
    """One call of sacct serves all the runs that are asking at the time."""

    def __init__(self, cluster: str, check_stop: Callable[..., None]) -> None:
        self._cluster, self._check_stop = cluster, check_stop
        self._lock = threading.Lock()
        self._wanted: set[str] = set()
        self._answers: dict[str, list[list[str]]] = {}
        self._failed_at = -math.inf

    def states(self, job_id: str, name: str) -> dict[str, str]:
        """Return the states of a job's steps by their ids, such as "0", and its own under "".

        The result is empty if the accounting does not know the job, or cannot be asked.
        """
        self._wanted.add(job_id)
        with self._lock:
            if job_id not in self._answers:
                self._ask()
            rows = self._answers.pop(job_id, [])
        # Ids are used again in time, so the name must agree.
        if not any(row[0] == job_id and row[2] == name for row in rows):
            return {}
        rows = [row for row in rows if row[0] == job_id or not row[2].startswith(_MPI_DAEMONS)]
        # A state may read "CANCELLED by 1000".
        return {row[0].partition(".")[2]: row[1].partition(" ")[0] for row in rows}

    def _ask(self) -> None:
        is_usable = time.monotonic() > self._failed_at + _REST_SECONDS
        self._check_stop(_GATHER_SECONDS if is_usable else 0.0)
        ids = set(self._wanted)
        self._wanted -= ids
        rows = []
        try:
            rows = commands.account(ids, self._cluster, self._check_stop) if is_usable else []
        except SlurmError:
            self._failed_at = time.monotonic()
        for job_id in ids:
            self._answers[job_id] = [row for row in rows if row[0].partition(".")[0] == job_id]
