"""Why a campaign has stopped early, which decides what becomes of its work on a cluster."""

import os
import signal
from enum import Enum, auto

from prefect_uq.errors import Cancelled, HungUp, Terminated, interruption_behind
from prefect_uq.store.lock import LockLost

# What the user is told of jobs or flow runs that are left queued or running.
LEFT_RUNNING = "will go on, for the next run to collect. `prefect-uq cancel` ends them."


class Ending(Enum):
    # Ctrl-C, SIGTERM or a cancelled flow run. The user wants the work to end.
    BY_USER = auto()
    # The job or container of the coordinator is being ended, as at its time limit.
    EVICTED = auto()
    # The terminal has closed, or another coordinator has taken over.
    DETACHED = auto()
    ERROR = auto()


def ending_of(error: BaseException) -> Ending:
    interruption = interruption_behind(error)
    if isinstance(interruption, HungUp) or isinstance(error, LockLost):
        return Ending.DETACHED
    if _is_eviction(interruption):
        return Ending.EVICTED
    return Ending.BY_USER if interruption or isinstance(error, Cancelled) else Ending.ERROR


def _is_eviction(interruption: BaseException | None) -> bool:
    is_job = "SLURM_JOB_ID" in os.environ
    # During a flow, Prefect turns SIGTERM into an exception of its own. Its workers also use that
    # signal to cancel a flow run.
    if getattr(interruption, "signal", None) == signal.SIGTERM:
        from prefect.runtime import deployment

        from prefect_uq.flows.cancellation import is_being_cancelled

        return (is_job or bool(deployment.id)) and not is_being_cancelled()
    return is_job and isinstance(interruption, Terminated)
