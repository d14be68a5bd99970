"""The SLURM runner, which submits one job for each run."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.errors import Cancelled, HungUp, count, interruption_behind
from prefect_uq.simulators.base import Job, Report, Simulator, stop_simulator
from prefect_uq.simulators.in_folder import run_in_folder
from prefect_uq.slurm.commands import SlurmError
from prefect_uq.slurm.jobs import CampaignJobs
from prefect_uq.study.settings import Execution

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
        poller = self._jobs.poller
        alive = [job for job in poller.jobs.values() if not job.has_ended]
        reasons = Counter(job.reason for job in alive if job.is_queued)
        queued, waiting_for = reasons.total(), self._jobs.submitter.waiting_for
        if poller.last_error:
            waiting_for = f"SLURM's controller to answer ({poller.last_error.splitlines()[-1]})"
        elif not waiting_for and queued and queued == len(alive):
            waiting_for = f"SLURM to start a job (reason: {reasons.most_common(1)[0][0]})"
        return Backlog(queued, len(alive) - queued, waiting_for)


@contextmanager
def open_slurm(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[SlurmRunner]:
    """Yield a SLURM runner, and deal with its jobs if the campaign stops early.

    Ctrl-C, SIGTERM or cancelling the flow run cancels all the campaign's jobs. A closed terminal
    cancels none, and any other error cancels only those that SLURM could never start. Jobs that go
    on are collected when the campaign is resumed.
    """
    jobs = CampaignJobs(execution, simulator)
    try:
        yield SlurmRunner(jobs, simulator, workers)
    except BaseException as error:
        stop_simulator(simulator.token)
        jobs.submitter.wait_until_idle()
        interruption = interruption_behind(error)
        if isinstance(interruption, HungUp):
            raise
        if interruption or isinstance(error, Cancelled):
            _cancel(jobs)
        else:
            with suppress(SlurmError):
                if left := jobs.cancel(only_unstartable=True):
                    watcher().note(f"{count(left, 'job')} will go on, for the next run to collect.")
        raise


def _cancel(jobs: CampaignJobs) -> None:
    """Cancel all the campaign's jobs. If SLURM fails to, tell the user instead of raising."""
    watcher().waiting("Cancelling the campaign's jobs")
    try:
        jobs.cancel()
    except SlurmError as error:
        watcher().note(f"The jobs could not be cancelled, so the next run collects them: {error}")
