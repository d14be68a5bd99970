"""The calibration as one of the campaign's questions."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.observations.keeping import files_read
from prefect_uq.questions.calibration import stop
from prefect_uq.questions.calibration.answer import CalibrationAnswer
from prefect_uq.questions.calibration.runs import POSTERIOR, PREDICTION
from prefect_uq.questions.calibration.stored import GROUP, OUTPUTS, StoredCalibration
from prefect_uq.questions.protocol import (
    CONVERGED,
    AimedPoints,
    Budget,
    CheckContext,
    CheckResult,
    MoreDesign,
    Question,
    Verdict,
)
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store


class CalibrationQuestion(Question):
    """A study asks this with [observations]. It aims runs only if `posterior_error` is set."""

    groups = (GROUP, OUTPUTS)
    purposes: ClassVar[Mapping[str, str]] = {
        POSTERIOR: "aimed at the posterior",
        PREDICTION: "to test probabilities after the data",
    }

    def prepare(self, store: Store, earlier_study: Mapping[str, Any]) -> None:
        """Keep the contents of the measurement files with the campaign."""
        copies = files_read(self.study)
        if copies is not None and (copies or store.meta.observations):
            store.meta.observations = copies

    def fingerprint(self, store: Store) -> str | None:
        if not self.study.observations:
            return None
        study, targets = store.meta.study, self.study.stop
        settings = [_settings_digest(store), study["probabilities"]]
        settings += [targets.posterior_error, targets.max_runs, targets.on_stall]
        settings += [[name, layout.formula] for name, layout in store.outputs.items()]
        # Failed runs count too, since the data cannot have come from inputs at which runs fail.
        ended = [(table, np.flatnonzero(table.status >= DONE)) for table in store.tables]
        return fingerprint(
            settings, ([rows, table.status[rows], table.attempts[rows]] for table, rows in ended)
        )

    def check(self, store: Store, context: CheckContext) -> CheckResult:
        # The mathematics is slow to import, and most studies have no measurements.
        from prefect_uq.questions.calibration.check import CalibrationCheck

        check = CalibrationCheck(self.study, self.inputs, store, _settings_digest(store))
        return CheckResult(check.result(context).datasets(self.inputs.d))

    def verdict(self, store: Store, budget: Budget) -> Verdict:
        stored = self._stored(store)
        return stop.verdict(stored, self.study.stop, budget) if stored else CONVERGED

    def next_runs(self, store: Store) -> AimedPoints | MoreDesign | None:
        if not (stored := self._stored(store)):
            return None
        return MoreDesign() if stop.wants_more_design(stored) else stored.next_runs

    def answer(self, store: Store, snapshot: Snapshot) -> CalibrationAnswer:
        stored = StoredCalibration.read(store, with_outputs=True)
        # A posterior of other measurements would mislead, even until the next check.
        is_current = stored and stored.findings.settings == _settings_digest(store)
        return CalibrationAnswer(stored if is_current else None, snapshot)

    def status(self, store: Store) -> CriterionStatus | None:
        stored, target = self._stored(store), self.study.stop.posterior_error
        if not (stored and target):
            return None
        runs, error = (column[-1] for column in stored.history)
        if stored.next_runs and stored.findings.next_purpose == PREDICTION:
            errors = {name: one.error for name, one in stored.findings.probabilities.items()}
            if errors[worst := max(errors, key=lambda name: errors[name])] > error:
                subject = f"{worst} after the data"
                return CriterionStatus(int(runs), "posterior_error", subject, errors[worst], target)
        return CriterionStatus(int(runs), "posterior_error", "the calibration", error, target)

    def history_table(self, store: Store) -> pd.DataFrame | None:
        if not (stored := self._stored(store)):
            return None
        return pd.DataFrame(dict(zip(("runs", "posterior_error"), stored.history, strict=True)))

    def _stored(self, store: Store) -> StoredCalibration | None:
        return StoredCalibration.read(store) if self.study.observations else None


def _settings_digest(store: Store) -> str:
    """Digest all that decides the true posterior, and that can be edited without a revision."""
    study, copies = store.meta.study, store.meta.observations or {}
    observations, specs = study.get("observations", {}), study["simulator"]["outputs"]
    units = [[specs.get(k, {}).get(key) for key in ("units", "coordinate_units")] for k in specs]
    records = {name: copy["records"] for name, copy in copies.items()}
    settings = [observations, records, study.get("calibration"), store.meta.formulas, units]
    return fingerprint([*settings, study.get("cases")], [])
