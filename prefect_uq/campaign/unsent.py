"""Results that could not be sent to the campaign's bucket, kept in the working copy until they can.

A file is named for its run, its attempt, its inputs and the simulator's version. So it is taken
only for that very run, and only while the bucket has no result for it.
"""

from contextlib import suppress
from pathlib import Path

from prefect_uq.files.writing import replacing
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.store import journal
from prefect_uq.store.outcome import Outcome


def unsent_folder(simulator: Simulator) -> Path:
    return simulator.runs / "unsent"


def keep_unsent(simulator: Simulator, job: Job, outcome: Outcome) -> bool:
    """Write a result to the working copy, and tell whether that worked."""
    with suppress(OSError):
        unsent_folder(simulator).mkdir(parents=True, exist_ok=True)
        with replacing(_path(simulator, job), follow_link=False) as draft:
            draft.write_bytes(journal.encode([outcome]))
        return True
    return False


def read_unsent(simulator: Simulator, job: Job) -> Outcome | None:
    with suppress(OSError):
        outcomes, _ = journal.replay(_path(simulator, job).read_bytes())
        return next(iter(outcomes), None)
    return None


def _path(simulator: Simulator, job: Job) -> Path:
    return unsent_folder(simulator) / f"{job.sample}.{job.attempt}.{simulator.identity(job)}"
