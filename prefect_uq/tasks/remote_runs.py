"""The task that makes runs in the worker of a task runner that the user has given."""

import multiprocessing
import os
import threading
from functools import cache
from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE

from prefect_uq.simulators.base import (
    STOP_CHECK_SECONDS,
    Job,
    Simulator,
    run_name,
    stop_simulator,
)
from prefect_uq.store.outcome import Outcome


class RemoteBatch:
    """Runs for one task. A plain class, because Prefect would walk through a list or dataclass.

    The runs are ended when the file `stop` appears. If the worker `is_pool_process`, it exits when
    the process that started it does.
    """

    def __init__(
        self, simulator: Simulator, jobs: list[Job], stop: Path, is_pool_process: bool
    ) -> None:
        self.simulator, self.jobs, self.stop = simulator, jobs, stop
        self.is_pool_process = is_pool_process

    def __str__(self) -> str:
        # A simulator that is a flow or a task has the run's plain name itself.
        has_own_name = self.simulator.is_flow_or_task and self.simulator.parent
        return f"worker for {run_name(self.jobs)}" if has_own_name else run_name(self.jobs)


class AllRunsFailed(Exception):
    """Fails the task, and carries the outcomes back to the campaign."""

    def __init__(self, outcomes: list[Outcome]) -> None:
        super().__init__(outcomes)
        self.outcomes = outcomes

    def __str__(self) -> str:
        return self.outcomes[0].message


@task(
    name="evaluate", task_run_name="{batch}", cache_policy=NO_CACHE, persist_result=False, retries=0
)
def evaluate_remotely(batch: RemoteBatch) -> list[Outcome]:
    """Run the simulator for one slow run or several quick ones. It fails if they all do."""
    outcomes = make_runs(batch)
    if outcomes and not any(outcome.values for outcome in outcomes):
        raise AllRunsFailed(outcomes)
    return outcomes


def make_runs(batch: RemoteBatch) -> list[Outcome]:
    has_ended = threading.Event()

    def stop_when_asked() -> None:
        while not has_ended.wait(STOP_CHECK_SECONDS):
            if batch.stop.exists():
                stop_simulator(batch.simulator.token)
                return

    if batch.is_pool_process:
        _exit_with_parent()
    if batch.stop.exists():
        return []
    threading.Thread(target=stop_when_asked, daemon=True).start()
    try:
        return batch.simulator.collect_batch(batch.jobs)
    finally:
        has_ended.set()


@cache
def _exit_with_parent() -> None:
    """Make this process exit with its parent. A pool's processes would outlive a killed one."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
