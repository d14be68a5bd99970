"""Asking a question of one view of a campaign with cases.

A view is one case, all cases as an array, or the greatest or least over the cases. Each reads like
a campaign without cases and keeps its own results, so no question needs to know which it has.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import methodcaller
from typing import Any, NamedTuple

import pandas as pd

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.questions.cases.negligible import judging_samples, negligible_outputs
from prefect_uq.questions.protocol import (
    CONVERGED,
    NEEDS_RUNS,
    OUT_OF_BUDGET,
    AimedPoints,
    Answer,
    Budget,
    CheckContext,
    CheckResult,
    MoreDesign,
    Question,
    Verdict,
)
from prefect_uq.store.cases import CASE, EXTREMES
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, counting_samples, in_case
from prefect_uq.study.settings import Criteria


class View(NamedTuple):
    study: Study
    inputs: Inputs
    # Makes the view from the whole store.
    of: Callable[[Store], Store]


def all_cases(study: Study, inputs: Inputs) -> View:
    return View(counting_samples(study), inputs, lambda store: store)


def each_case(study: Study, inputs: Inputs) -> list[View]:
    return [
        View(in_case(counting_samples(study), own.case), own, methodcaller("in_case", position))
        for position, own in enumerate(inputs.each_case())
    ]


def extremes(study: Study, inputs: Inputs) -> list[View]:
    plain = in_case(counting_samples(study))
    return [View(plain, inputs, methodcaller("extreme", name)) for name in EXTREMES]


class InView(Question):
    """Unless it `decides`, it is answered from whatever runs are made, and asks for none."""

    def __init__(self, kind: type[Question], view: View, *, decides: bool) -> None:
        study = view.study
        if not decides:
            # This target would make a check choose runs, which would never be made.
            stop = study.stop.model_copy(update={"probability_error": None})
            study = study.model_copy(update={"stop": stop})
        super().__init__(study, view.inputs)
        self._question, self._view, self._decides = kind(study, view.inputs), view.of, decides
        vars(self).update(groups=kind.groups, purposes=kind.purposes)
        # The samples on which `_with_targets` last judged the outputs, and what it returned.
        self._judged: tuple[list[int], Question] = [], self._question

    def _with_targets(self, store: Store) -> Question:
        """Return the question without targets for outputs that are negligible in its case."""
        if self.inputs.case and (samples := judging_samples(store).tolist()) != self._judged[0]:
            names, stop = negligible_outputs(store)[self.inputs.case], self.study.stop
            has_targets = stop.cv_error or stop.index_error or stop.outputs
            outputs = stop.outputs | {k: Criteria() for k in names if has_targets}
            stop = stop.model_copy(update={"outputs": outputs})
            study = self.study.model_copy(update={"stop": stop})
            self._judged = samples, type(self._question)(study, self.inputs)
        return self._judged[1]

    def fingerprint(self, store: Store) -> str | None:
        view = self._view(store)
        if not view.count(DONE) or (own := self._question.fingerprint(view)) is None:
            return None
        # A result over several cases has their names, in their order.
        return fingerprint([own, list(self.inputs.cases)], [])

    def check_is_due(self, store: Store) -> bool:
        return self.fingerprint(store) != self._view(store).results.fingerprint(self.groups[0])

    def check(self, store: Store, context: CheckContext) -> CheckResult:
        return self._question.check(self._view(store), context)

    def store_check(
        self, store: Store, result: CheckResult | None, fingerprint: str | None
    ) -> None:
        self._question.store_check(self._view(store), result, fingerprint)

    def prepare(self, store: Store, earlier_study: Mapping[str, Any]) -> None:
        self._question.prepare(self._view(store), earlier_study)

    def _lacks_runs(self, view: Store) -> bool:
        """Tell whether the study asks the question, and no sample has finished in the view."""
        return not view.count(DONE) and self._question.fingerprint(view) is not None

    def verdict(self, store: Store, budget: Budget) -> Verdict:
        if not self._decides:
            return CONVERGED
        if self._lacks_runs(view := self._view(store)):
            return NEEDS_RUNS if budget.design_can_grow else OUT_OF_BUDGET
        verdict = self._with_targets(store).verdict(view, budget)
        if verdict.reason and verdict.reason.advice and self.inputs.case:
            advice = f"That is so in case {self.inputs.case}. {verdict.reason.advice}"
            return verdict._replace(reason=replace(verdict.reason, advice=advice))
        return verdict

    def next_runs(self, store: Store) -> AimedPoints | MoreDesign | None:
        if not self._decides:
            return None
        wanted = self._with_targets(store).next_runs(view := self._view(store))
        return (
            MoreDesign()
            if not isinstance(wanted, MoreDesign) and self._lacks_runs(view)
            else wanted
        )

    def answer(self, store: Store, snapshot: Snapshot) -> Answer:
        return self._question.answer(self._view(store), snapshot)

    def status(self, store: Store) -> CriterionStatus | None:
        """Return the question's status, with its samples counted as simulator runs."""
        status = self._with_targets(store).status(self._view(store)) if self._decides else None
        if not status:
            return None
        cases, forecast = len(store.cases), status.forecast
        return replace(
            status,
            runs=status.runs * cases,
            subject=status.subject + f" in {self.inputs.case}" * bool(self.inputs.case),
            forecast=forecast and (forecast[0] * cases, forecast[1] * cases),
        )

    def history_table(self, store: Store) -> pd.DataFrame | None:
        table = self._question.history_table(self._view(store)) if self._decides else None
        if table is None or not self.inputs.case:
            return table
        return table.assign(**{CASE: self.inputs.case})
