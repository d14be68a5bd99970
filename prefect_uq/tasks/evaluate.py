"""The task that runs the simulator, here or on a Dask worker."""

from contextlib import suppress

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE

from prefect_uq.simulators.base import Job, Report, Simulator, Stopped
from prefect_uq.store.outcome import Outcome


class Batch:
    """Runs for one task. A plain class, because Prefect would walk through a list or dataclass.

    With `report`, outcomes go to it one by one. Without, they come back with the task's result.
    """

    def __init__(
        self,
        simulator: Simulator,
        jobs: list[Job],
        report: Report | None = None,
    ) -> None:
        self.simulator, self.jobs, self.report = simulator, jobs, report
        self.outcomes: list[Outcome] = []

    def __str__(self) -> str:
        first, last = self.jobs[0], self.jobs[-1]
        if first is not last:
            return f"runs {first.sample} to {last.sample}"
        return f"run {first.sample}" + (f", attempt {first.attempt}" if first.attempt > 1 else "")

    def run(self) -> "Batch":
        self.outcomes = []
        with suppress(Stopped):
            self.simulator.run_batch(self.jobs, self._collect)
        return self

    def _collect(self, outcomes: list[Outcome]) -> bool:
        self.outcomes += outcomes
        return self.report(outcomes) if self.report else True


@task(task_run_name="{batch}", cache_policy=NO_CACHE, persist_result=False, retries=0)
def evaluate(batch: Batch) -> Batch:
    """Run the simulator for one slow run or several quick ones."""
    batch = batch.run()
    for outcome in batch.outcomes:
        if not outcome.values:
            get_run_logger().warning("Run %d failed: %s", outcome.sample, outcome.message)
    return batch
