"""The SLURM runner, which submits one job for each run."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.errors import count
from prefect_uq.flows.runners.stopping import LEFT_RUNNING, Ending, ending_of
from prefect_uq.simulators.base import Job, Report, Simulator, stop_simulator
from prefect_uq.simulators.in_folder import run_in_folder
from prefect_uq.slurm.jobs import CampaignJobs
from prefect_uq.study.settings import Execution

# The most jobs that are queued or running at once if the study does not set `workers`.
_DEFAULT_JOBS = 256


class SlurmRunner:
    """Submits each run as a SLURM job, and waits for it to end."""

    takes_batches = False
    has_own_tasks = False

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
        if (ending := ending_of(error)) == Ending.DETACHED:
            raise
        if ending == Ending.EVICTED:
            watcher().note(
                f"The coordinator's own job is ending. The campaign's jobs {LEFT_RUNNING}"
            )
        elif ending == Ending.BY_USER:
            watcher().waiting("Cancelling the campaign's jobs")
            for problem in jobs.cancel().errors:
                watcher().note(f"The jobs could not be cancelled ({problem}). They {LEFT_RUNNING}")
        elif left := jobs.cancel(only_unstartable=True).spared:
            watcher().note(f"{count(left, 'job')} {LEFT_RUNNING}")
        raise
