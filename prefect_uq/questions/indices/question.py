"""The indices as one of the campaign's questions."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.analysis.fits import OutputFit
from prefect_uq.analysis.prediction import Predictor
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.training import read_training
from prefect_uq.errors import CampaignError
from prefect_uq.questions.indices import next_runs, stop
from prefect_uq.questions.indices.aimed_runs import AimedRuns, finished_aimed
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
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.changes import edited_formulas

# The attribute of the convergence group that has the check's fingerprint without the aimed runs.
_OF_TRAINING = "of_training"


class IndicesQuestion(Question):
    """The part of a campaign that estimates the indices, which every study has.

    Runs that were aimed at a limit or a posterior only test its results; see aimed_runs.py.
    """

    groups = (CONVERGENCE, SENSITIVITY)
    # The integration points. Every estimate of the indices uses the same, so they are kept from the
    # first.
    _base_matrices: BaseMatrices | None = None
    # The last check's fits. While they are held, `fit_output` hands them to any reader.
    _fits: Mapping[str, OutputFit] = {}

    def fingerprint(self, store: Store) -> str:
        own, rows = self._training_fingerprint(store), store.aimed.rows(DONE)
        # A campaign that an earlier release has finished stays so, without a test by these runs.
        is_older = store.results.fingerprint(CONVERGENCE) == own and not _checked_training(store)
        if not len(rows) or (is_older and store.meta.state != State.IN_PROGRESS):
            return own
        return fingerprint([own], [[rows, store.aimed.attempts[rows]]])

    def _training_fingerprint(self, store: Store) -> str:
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
        inputs, of_training = self.inputs, self._training_fingerprint(store)
        if _checked_training(store) == of_training and self._still_holds(store):
            return CheckResult(store.results.datasets(self.groups))
        base = self._base_matrices or BaseMatrices(
            inputs.d, inputs.points, store.meta.seed, inputs.tried_per_point
        )
        self._base_matrices = base
        check = IndexCheck(self.study, inputs, store, base, is_last=context.is_last)
        self._fits = check.fits
        findings = check.findings()
        settings = {
            name: one.surrogate.tuning.to_json()
            for name, one in findings.items()
            if one.surrogate and one.surrogate.tuning
        }
        second_order = self.study.sensitivity.second_order
        datasets = datasets_of_check(findings, store, inputs, second_order)
        datasets[CONVERGENCE].attrs[_OF_TRAINING] = of_training
        return CheckResult(datasets, settings)

    def _still_holds(self, store: Store) -> bool:
        """Tell whether the stored check is whole, and no aimed run contradicts it or did before."""
        diagnoses = StoredIndices.read(store).diagnoses
        is_whole = diagnoses.keys() == store.outputs.keys() and len(finished_aimed(store))
        if not is_whole or any(one.contradicting_runs for one in diagnoses.values()):
            return False
        training, aimed = read_training(store, self.inputs), AimedRuns(store, self.inputs)
        predictor = Predictor(self.study, self.inputs, store, training)
        if self._base_matrices:
            predictor.base_matrices = self._base_matrices
        for name in store.outputs:
            surrogate = None
            with threadpool_limits(1), np.errstate(all="ignore"):
                if self.study.sensitivity.method != "direct":
                    with suppress(CampaignError):
                        surrogate = predictor.surrogate(name)
                if aimed.against(name, training.giving(name).y[name], surrogate):
                    return False
        return True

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


def _checked_training(store: Store) -> str | None:
    history = store.results.dataset(CONVERGENCE)
    return None if history is None else history.attrs.get(_OF_TRAINING)
