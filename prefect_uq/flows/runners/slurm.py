"""The SLURM runner, which submits one job for each run."""

import os
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.errors import Cancelled, HungUp, Terminated, count, interruption_behind
from prefect_uq.simulators.base import Job, Report, Simulator, stop_simulator
from prefect_uq.simulators.in_folder import run_in_folder
from prefect_uq.slurm.jobs import CampaignJobs
from prefect_uq.store.lock import LockLost
from prefect_uq.study.settings import Execution

# What the user is told of jobs that are left queued or running.
_LEFT = "will go on, for the next run to collect. `prefect-uq cancel` ends them."
# The most jobs that are queued or running at once if the study does not set `workers`.
_DEFAULT_JOBS = 256


class SlurmRunner:
    """Submits each run as a SLURM job, and waits for it to end."""

    takes_batches = False

    def __init__(self, jobs: CampaignJobs, simulator: Simulator, workers: int | None) -> None:
        self._jobs, self._simulator, self._workers = jobs, simulator, workers

    def slots(self) -> int:
        return self._workers or _DEFAULT_JOBS

    def run(self, jobs: list[Job], report: Report) -> None:
        (job,) = jobs
        report([run_in_folder(self._simulator, job, self._jobs.execute)])

    def backlog(self) -> Backlog:
        """Count the queued and the running jobs, and say what is holding them up, if anything."""
        alive, last_error = self._jobs.alive(), self._jobs.queues.last_error
        reasons = Counter(job.reason for job in alive if job.is_queued)
        queued, waiting_for = reasons.total(), self._jobs.submitter.waiting_for
        if last_error:
            waiting_for = f"SLURM's controller to answer ({last_error.splitlines()[-1]})"
        elif not waiting_for and queued and queued == len(alive):
            waiting_for = f"SLURM to start a job (reason: {reasons.most_common(1)[0][0]})"
        return Backlog(queued, len(alive) - queued, waiting_for)


@contextmanager
def open_slurm(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[SlurmRunner]:
    """Yield a SLURM runner, and deal with its jobs if the campaign stops early.

    Ctrl-C, SIGTERM or cancelling the flow run cancels all the campaign's jobs. A closed terminal,
    the end of the coordinator's own job and a lost lock cancel none. Any other error cancels only
    those that SLURM could never start. Jobs that go on are collected when the campaign is resumed.
    """
    jobs = CampaignJobs(execution, simulator)
    try:
        yield SlurmRunner(jobs, simulator, workers)
    except BaseException as error:
        stop_simulator(simulator.token)
        jobs.submitter.wait_until_idle()
        interruption = interruption_behind(error)
        if isinstance(interruption, HungUp) or isinstance(error, LockLost):
            raise
        if _is_end_of_own_job(interruption):
            watcher().note(f"The coordinator's own job is ending. The campaign's jobs {_LEFT}")
        elif interruption or isinstance(error, Cancelled):
            watcher().waiting("Cancelling the campaign's jobs")
            for problem in jobs.cancel().errors:
                watcher().note(f"The jobs could not be cancelled ({problem}). They {_LEFT}")
        elif left := jobs.cancel(only_unstartable=True).spared:
            watcher().note(f"{count(left, 'job')} {_LEFT}")
        raise


def _is_end_of_own_job(interruption: BaseException | None) -> bool:
    """Tell whether SLURM is ending the job that the coordinator runs in, as at its time limit."""
    if "SLURM_JOB_ID" not in os.environ:
        return False
    # During a flow, Prefect turns SIGTERM into an exception of its own. Its workers also use that
    # signal to cancel a flow run.
    if getattr(interruption, "signal", None) == signal.SIGTERM:
        from prefect_uq.flows.cancellation import is_being_cancelled

        return not is_being_cancelled()
    return isinstance(interruption, Terminated)
