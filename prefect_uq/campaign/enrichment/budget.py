"""What `stop.max_runs` pays for. It counts simulator runs, and a sample has one in each case."""

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.store.runs import PLANNED, RunTable
from prefect_uq.store.store import Store


def missing_runs(table: RunTable) -> Ints:
    """Return how many runs each sample lacks that has any, as it does once a case is added."""
    planned = (table.run_status == PLANNED).sum(axis=1)
    return np.where(planned < len(table.cases), planned, 0)


class RunBudget:
    def __init__(self, store: Store, max_runs: int) -> None:
        self._store, self._max_runs = store, max_runs

    def _runs_left(self) -> int:
        tables = self._store.paid_tables
        return self._max_runs - sum(int((t.run_status != PLANNED).sum()) for t in tables)

    def samples_left(self) -> int:
        """Return how many more samples it pays for. That is negative after a cut in max_runs."""
        return self._runs_left() // len(self._store.cases)

    def adjust_queue(self) -> None:
        """Take back unstarted runs that are no longer paid for, and queue missing ones that are."""
        for table in reversed(self._store.paid_tables):
            unstarted = table.is_unstarted.sum(axis=1)
            in_later_rows = unstarted.sum() - np.cumsum(unstarted)
            table.withdraw(np.flatnonzero(in_later_rows < -self._runs_left()))
        for table in self._store.paid_tables:
            missing = missing_runs(table)
            table.queue(np.flatnonzero((missing > 0) & (np.cumsum(missing) <= self._runs_left())))
