"""When the indices are due for a check, and what to store of one."""

from typing import NamedTuple

import xarray as xr

from prefect_uq.analysis.cautions import runaway_outputs
from prefect_uq.analysis.check import Check
from prefect_uq.analysis.datasets import sensitivity_dataset, with_check
from prefect_uq.campaign.fingerprints import fingerprint
from prefect_uq.campaign.growth import Growth
from prefect_uq.sensitivity.integrate import BaseMatrices
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study


class Checked(NamedTuple):
    """The arguments of `Results.put`. The last two are by output."""

    fingerprint: str
    history: xr.Dataset
    sensitivity: dict[str, xr.Dataset]
    tuned: dict[str, str]


class IndexChecks:
    """`judged` is the store as a check sees it; see `Growth`."""

    def __init__(self, study: Study, inputs: Inputs, store: Store, growth: Growth) -> None:
        self._study, self._inputs, self._store, self._growth = study, inputs, store, growth
        self._sample = BaseMatrices(inputs.d, inputs.points, store.meta.seed)

    def check_is_due(self, judged: Store) -> bool:
        is_outdated = self._store.results.fingerprint != self._fingerprint(judged)
        return is_outdated or bool(runaway_outputs(self._store))

    def _fingerprint(self, judged: Store) -> str:
        study, stop = self._store.meta.study, self._study.stop
        # Newer keys count only when set, so that an earlier release's campaign is not checked anew.
        sensitivity = {k: value for k, value in study["sensitivity"].items() if value is not None}
        settings = [study["surrogate"], sensitivity, stop.index_error, not stop.cv_error]
        settings += [study["stop"]["outputs"]] if stop.outputs else []
        settings += [n for item in self._inputs.sampled.values() if (n := item.estimated_from)]
        settings += ["no new runs"] * (not stop.max_runs)
        done = [(table, table.rows(DONE)) for table in judged.tables if table is not judged.aimed]
        return fingerprint(settings, ([rows, table.attempts[rows]] for table, rows in done))

    def check(self, judged: Store, is_last: bool) -> Checked:
        """Return what to store of the indices. This writes nothing."""
        matrices = self._growth.matrices(judged)
        found = Check(
            self._study, self._inputs, judged, self._sample, matrices, is_last=is_last
        ).findings()
        second = self._study.sensitivity.second_order
        sensitivity = {
            name: sensitivity_dataset(found[name], layout, self._inputs, second)
            for name, layout in judged.outputs.items()
        }
        tuned = {
            name: one.surrogate.tuning.to_json()
            for name, one in found.items()
            if one.surrogate and one.surrogate.tuning
        }
        runs = judged.count(DONE) - len(judged.aimed.rows(DONE))
        history = with_check(self._store.results.history, runs, found)
        return Checked(self._fingerprint(judged), history, sensitivity, tuned)
