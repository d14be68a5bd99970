"""The indices as one of the campaign's questions."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.questions.indices import next_runs, stop
from prefect_uq.questions.indices.answer import IndicesAnswer
from prefect_uq.questions.indices.check import IndexCheck
from prefect_uq.questions.indices.forecast import worst_status
from prefect_uq.questions.indices.stored import (
    CONVERGENCE,
    SENSITIVITY,
    StoredIndices,
    datasets_of_check,
    outputs_with_implausible_statistics,
)
from prefect_uq.questions.protocol import (
    Budget,
    CheckContext,
    CheckResult,
    MoreDesign,
    Question,
    Verdict,
)
from prefect_uq.sensitivity.integrate import BaseMatrices
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.changes import edited_formulas


class IndicesQuestion(Question):
    """The part of a campaign that estimates the indices, which every study has.

    It takes no notice of runs that were placed on purpose near a limit.
    """

    groups = (CONVERGENCE, SENSITIVITY)
    # The integration points. Every estimate of the indices uses the same, so they are kept from the
    # first.
    _base_matrices: BaseMatrices | None = None

    def fingerprint(self, store: Store) -> str:
        study, targets = store.meta.study, self.study.stop
        # Settings that came after version 1 of the storage format count only when they are set.
        # Otherwise an unchanged campaign of that format would be checked again.
        sensitivity = {k: value for k, value in study["sensitivity"].items() if value is not None}
        settings = [study["surrogate"], sensitivity, targets.index_error, not targets.cv_error]
        settings += [study["stop"]["outputs"]] if targets.outputs else []
        settings += [n for item in self.inputs.sampled.values() if (n := item.estimated_from)]
        settings += [[k, layout.formula] for k, layout in store.outputs.items() if layout.formula]
        settings += ["no new runs"] * (not targets.max_runs)
        done = [(table, table.rows(DONE)) for table in store.tables if table is not store.aimed]
        return fingerprint(settings, ([rows, table.attempts[rows]] for table, rows in done))

    def check_is_due(self, store: Store) -> bool:
        return (
            super().check_is_due(store)
            or not StoredIndices.read(store).by_output
            or bool(outputs_with_implausible_statistics(store))
        )

    def prepare(self, store: Store, earlier_study: Mapping[str, Any]) -> None:
        """Drop the stored indices if the named groups or an output's formula have been edited."""
        study = store.meta.study
        if earlier_study and (
            earlier_study["sensitivity"]["groups"] != study["sensitivity"]["groups"]
            or edited_formulas(earlier_study, study)
        ):
            store.results.drop([SENSITIVITY])
        # The storage format promises these Zarr groups from the first commit on.
        store.results.require(self.groups)

    def check(self, store: Store, context: CheckContext) -> CheckResult:
        inputs = self.inputs
        base = self._base_matrices or BaseMatrices(
            inputs.d, inputs.points, store.meta.seed, inputs.tried_per_point
        )
        self._base_matrices = base
        findings = IndexCheck(self.study, inputs, store, base, is_last=context.is_last).findings()
        settings = {
            name: one.surrogate.tuning.to_json()
            for name, one in findings.items()
            if one.surrogate and one.surrogate.tuning
        }
        second_order = self.study.sensitivity.second_order
        return CheckResult(datasets_of_check(findings, store, inputs, second_order), settings)

    def verdict(self, store: Store, budget: Budget) -> Verdict:
        return stop.verdict(self.study, self.inputs, store, budget)

    def next_runs(self, store: Store) -> MoreDesign:
        return MoreDesign(
            self.status(store),
            next_runs.repeats_per_run(store, self.inputs),
            lambda: next_runs.diagnostic_runs(store, self.inputs, self.study.stop),
        )

    def answer(self, store: Store, snapshot: Snapshot) -> IndicesAnswer:
        return IndicesAnswer(store, snapshot)

    def status(self, store: Store) -> CriterionStatus | None:
        return worst_status(StoredIndices.read(store), self.study.stop)

    def history_table(self, store: Store) -> pd.DataFrame | None:
        if (history := store.results.dataset(CONVERGENCE)) is None:
            return None
        return history.to_dataframe(["check", "output"]).reset_index()
