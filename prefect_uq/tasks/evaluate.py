"""The task that makes runs, through whichever runner."""

import time
from collections.abc import Callable
from contextlib import suppress

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed, State

from prefect_uq.simulators.base import Job, Report, Stopped, run_name
from prefect_uq.store.cases import run_label
from prefect_uq.store.outcome import Outcome
from prefect_uq.tasks.allowance import Allowance


class Batch:
    """Runs for one task. A plain class, because Prefect would walk through a list or dataclass.

    `report` records outcomes, and returns them as recorded with whether to go on.
    """

    def __init__(
        self,
        jobs: list[Job],
        make_runs: Callable[[list[Job], Report], None],
        report: Callable[[list[Outcome]], tuple[list[Outcome], bool]],
    ) -> None:
        self.jobs, self._make_runs, self._report = jobs, make_runs, report
        self.outcomes: list[Outcome] = []
        # Whether the runner returned. If not, the task's error is the campaign's.
        self.has_run = False
        # The time from its submission to its end, which includes any wait in a queue.
        self.seconds, self._submitted = 0.0, time.monotonic()

    def __str__(self) -> str:
        return run_name(self.jobs)

    def run(self) -> None:
        with suppress(Stopped):
            self._make_runs(self.jobs, self._collect)
        self.has_run, self.seconds = True, time.monotonic() - self._submitted

    def _collect(self, outcomes: list[Outcome]) -> bool:
        recorded, go_on = self._report(outcomes)
        self.outcomes += recorded
        return go_on


@task(task_run_name="{batch}", cache_policy=NO_CACHE, persist_result=False, retries=0)
def evaluate(batch: Batch, allowance: Allowance) -> State | None:
    """Run the simulator for one slow run or several quick ones. It fails if they all do."""
    batch.run()
    failures = [outcome for outcome in batch.outcomes if not outcome.values]
    for outcome in failures:
        if allowance.take():
            get_run_logger().warning(
                "Run %s failed: %s", run_label(outcome.sample), outcome.message
            )
    if failures and len(failures) == len(batch.outcomes):
        return Failed(message=failures[0].message.split("\n")[0])
    return None
