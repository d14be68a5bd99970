"""The probabilities as one of the campaign's questions."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from prefect_uq.analysis.criteria import CriterionStatus, furthest_from_target
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.training import REPEAT
from prefect_uq.formulas.definitions import in_order
from prefect_uq.questions.probabilities import stop
from prefect_uq.questions.probabilities.answer import ProbabilitiesAnswer
from prefect_uq.questions.probabilities.check import check_limits
from prefect_uq.questions.probabilities.limit_runs import CONFIRM, COUNT, NARROW, SEARCH, TRIAL
from prefect_uq.questions.probabilities.stored import GROUP, read_next_runs, read_probabilities
from prefect_uq.questions.probabilities.stored_profiles import PROFILES
from prefect_uq.questions.protocol import (
    AimedPoints,
    Budget,
    CheckContext,
    CheckResult,
    Question,
    Verdict,
)
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.derived_outputs import output_formulas
from prefect_uq.study.model import Study


class ProbabilitiesQuestion(Question):
    """A study asks this with [probabilities]. It adds runs only if `probability_error` is set."""

    groups = (GROUP, PROFILES)
    purposes: ClassVar[Mapping[str, str]] = dict.fromkeys(
        (NARROW, SEARCH, TRIAL, CONFIRM, COUNT, REPEAT), "aimed at limits"
    )

    def fingerprint(self, store: Store) -> str | None:
        if not self.study.probabilities:
            return None
        limits, targets = store.meta.study["probabilities"], self.study.stop
        # Failed runs count too, since they widen the intervals.
        ended = [(table, np.flatnonzero(table.status >= DONE)) for table in store.tables]
        settings = [limits, targets.probability_error, targets.max_runs, targets.on_stall]
        sampled = self.inputs.sampled.items()
        settings += [[name, item.estimated_from] for name, item in sampled if item.estimated_from]
        settings += _formulas_read(self.study, store)
        return fingerprint(
            settings,
            ([rows, table.status[rows], table.attempts[rows]] for table, rows in ended),
        )

    def check(self, store: Store, context: CheckContext) -> CheckResult:
        return CheckResult(check_limits(self.study, self.inputs, store, context.workers))

    def verdict(self, store: Store, budget: Budget) -> Verdict:
        return stop.verdict(self.study, store, budget)

    def next_runs(self, store: Store) -> AimedPoints | None:
        return read_next_runs(store.results.dataset(GROUP))

    def answer(self, store: Store, snapshot: Snapshot) -> ProbabilitiesAnswer:
        return ProbabilitiesAnswer(store, snapshot)

    def status(self, store: Store) -> CriterionStatus | None:
        dataset, target = store.results.dataset(GROUP), self.study.stop.probability_error
        if dataset is None or not target:
            return None
        runs = int(dataset["runs"].values[-1])
        return furthest_from_target(
            CriterionStatus(runs, "probability_error", name, probability.error, target)
            for name, probability in read_probabilities(dataset, self.study.probabilities).items()
        )


def _formulas_read(study: Study, store: Store) -> list[list[str]]:
    """Return the name and formula of each derived output on which a limit depends."""
    names = (name for limit in study.probabilities.values() for name in limit.condition.names)
    needed = in_order(output_formulas(store.outputs), names)
    return sorted([name, str(formula)] for name, formula in needed.items())
