"""The campaign's decisions on its probabilities: when to check them, and which runs to aim."""

import numpy as np
import xarray as xr

from prefect_uq.analysis.limit_runs import LimitRuns
from prefect_uq.analysis.probabilities import from_dataset
from prefect_uq.analysis.probability_check import ProbabilityCheck
from prefect_uq.analysis.training import read_training
from prefect_uq.campaign.fingerprints import fingerprint
from prefect_uq.campaign.rows import append_runs
from prefect_uq.store.runs import DONE, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

# A batch adds at least this share to the runs, which saves checks and costs hardly a run. It never
# more than doubles them, nor passes the last number.
_LEAST_GROWTH, _LARGEST_BATCH = 1 / 12, 256
# For a study that names no workers. Counting cores would tie the runs to the machine.
_USUAL_WORKERS = 2


class AimedRuns:
    """`judged` is the store as a check sees it; see `Growth`."""

    def __init__(self, study: Study, inputs: Inputs, store: Store, workers: int | None) -> None:
        self._study, self._inputs, self._store = study, inputs, store
        self._workers = workers or _USUAL_WORKERS

    def check_is_due(self, judged: Store) -> bool:
        stored = self._store.results.probabilities
        if not self._study.probabilities:
            return stored is not None
        return stored is None or stored.attrs["of"] != self._fingerprint(judged)

    def _fingerprint(self, judged: Store) -> str:
        stop = self._study.stop
        settings = [self._store.meta.study["probabilities"], stop.probability_error]
        # A failed run changes the answer too.
        ended = [(table, np.flatnonzero(table.status >= DONE)) for table in judged.tables]
        return fingerprint(
            [*settings, stop.max_runs, stop.on_stall],
            ([rows, table.status[rows], table.attempts[rows]] for table, rows in ended),
        )

    def check(self, judged: Store) -> xr.Dataset | None:
        """Return what to store of the probabilities. This writes nothing."""
        if not self._study.probabilities:
            return None
        done = judged.count(DONE)
        batch = self._workers * max(int(done * _LEAST_GROWTH / self._workers), 1)
        batch = min(batch, max(done, _USUAL_WORKERS), _LARGEST_BATCH)
        runs = LimitRuns(judged, self._inputs, read_training(judged, self._inputs))
        found = ProbabilityCheck(self._study, judged, runs, done, batch).dataset()
        return found.assign_attrs(of=self._fingerprint(judged))

    def are_settled(self) -> bool:
        if not (tolerance := self._study.stop.probability_error):
            return True
        limits = self._study.probabilities
        found = from_dataset(self._store.results.probabilities, limits)
        return all(name in found and found[name].is_settled(tolerance) for name in limits)

    def are_wanted(self) -> bool:
        stored = self._store.results.probabilities
        return stored is not None and stored.sizes["next"] > 0

    def release(self, room: int) -> None:
        """Release the runs that the last check asked for, as far as the budget has `room`."""
        table, stored = self._store.aimed, self._store.results.probabilities
        if stored is None or not self.are_wanted() or room <= 0:
            return
        # A lowered budget may have taken some back.
        rows = table.rows(PLANNED)[:room]
        if not len(rows):
            design = {k: stored[f"next_{k}"].values[:room] for k in ("unit", "x", "purpose")}
            rows = append_runs(self._store, table, self._inputs, design)
        table.set_status(rows, PENDING)
