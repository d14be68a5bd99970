"""Runs on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from prefect_uq import limits
from prefect_uq.cores import usable_cores
from prefect_uq.simulators.base import Report, Simulator, dismiss
from prefect_uq.study.settings import Execution
from prefect_uq.tasks.evaluate import Batch, evaluate


class LocalRunner:
    """Each task is a thread that waits on a process, and reports each run as it ends."""

    def __init__(self, threads: ThreadPoolTaskRunner, workers: int | None) -> None:
        self._threads, self._workers = threads, workers

    def slots(self) -> int:
        return self._workers or usable_cores()

    def submit(self, batch: Batch, report: Report) -> PrefectFuture[Batch]:
        batch.report = report
        return self._threads.submit(evaluate, {"batch": batch})

    def collect(self, future: PrefectFuture[Batch], batch: Batch, report: Report) -> None:
        future.result()


@contextmanager
def open_local(
    execution: Execution, simulator: Simulator, workers: int | None
) -> Iterator[LocalRunner]:
    threads: ThreadPoolTaskRunner = ThreadPoolTaskRunner(limits.WORKERS)
    with threads:
        try:
            yield LocalRunner(threads, workers)
        finally:
            # Closing the pool waits for its tasks, which wait for their processes. So end those.
            dismiss(simulator.token)
