"""What follows from a study and its store: which checks are due, and the campaign's state.

A question is one thing that the campaign estimates, such as the indices. A check answers it from
the runs so far.
"""

import secrets
from collections.abc import Sequence
from typing import Any

from prefect_uq.analysis.derived_outputs import update_derived_outputs
from prefect_uq.campaign.enrichment.schedule import Schedule
from prefect_uq.campaign.failure_stop import failure_stop
from prefect_uq.campaign.locating import refuse_changes
from prefect_uq.questions.protocol import NEEDS_RUNS, OUT_OF_BUDGET, Question, Verdict
from prefect_uq.questions.registry import drop_results_over_cases, questions_of
from prefect_uq.questions.verdicts import joint_verdict
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.settling import settle
from prefect_uq.store.store import Store
from prefect_uq.study.case_history import numbered_cases
from prefect_uq.study.model import Study, inputs_of, plan_of
from prefect_uq.study.seeds import design_seed
from prefect_uq.study.variable_order import variable_order
from prefect_uq.study.writing import as_stored


def adopt_study(
    store: Store, study: dict[str, Any], step: int, questions: Sequence[Question]
) -> None:
    """Store the study, and let each analysis drop the results that its edits have outdated."""
    earlier, cases = store.meta.study, numbered_cases(study, store.history())
    if [case.number for case in cases] != [case.number for case in store.cases]:
        drop_results_over_cases(store, cases)
    former = earlier.get("cases")
    if former and former != study.get("cases") and former not in store.meta.former_cases:
        store.meta.former_cases = [*store.meta.former_cases, former]
    store.set_cases(cases)
    store.set_study(study, step)
    for question in questions:
        question.prepare(store, earlier)


class Decisions:
    """Works out what a campaign must do next, from its study and its store.

    One is made each time the store is opened. It changes the store in memory, and never saves it.
    """

    def __init__(self, study: Study, store: Store, workers: int | None) -> None:
        self.study, self.store = study, store
        if store.meta.study:
            refuse_changes(store, study)
        seed = store.meta.seed if store.meta.study else study.seed
        seed = secrets.randbits(32) if seed is None else seed
        plan = plan_of(study, design_seed(seed, store.meta.series))
        self.inputs = inputs_of(study, store.meta.held)
        self.questions = questions_of(study, self.inputs)
        adopt_study(store, as_stored(study) | {"seed": seed}, plan.step, self.questions)
        if study.simulator.protocol == "dakota":
            store.meta.variable_order = variable_order(study)
        self.schedule = Schedule(study, self.inputs, plan, store, self.questions, workers)

    def due_questions(self) -> list[Question]:
        """Return the analyses whose stored results are not of the present runs and settings."""
        view = self.schedule.view_for_check()
        return [q for q in self.questions if q.check_is_due(view)] if view.run_count(DONE) else []

    def is_between_steps(self) -> bool:
        """Tell whether the campaign goes on, and has every run needed to update its results."""
        return self.store.meta.state == State.IN_PROGRESS and not self.schedule.awaited()

    def update_state(self) -> None:
        """Decide where the campaign stands, and note that in the store together with the reason."""
        meta = self.store.meta
        settle(self.store)
        update_derived_outputs(self.store, self.study)
        meta.failure = failure_stop(self.store, self.study.stop)
        meta.state, meta.reason = Verdict(State.FAILED) if meta.failure else self._verdict()
        if meta.state == State.FAILED and not meta.failure:
            meta.failure = "every run failed"

    def _verdict(self) -> Verdict:
        store, schedule = self.store, self.schedule
        has_runs = (
            store.run_count(PENDING) or schedule.has_runs_ahead() or schedule.needs_first_step()
        )
        if has_runs or self.due_questions():
            return NEEDS_RUNS
        budget = schedule.budget()
        if store.run_count(DONE):
            return joint_verdict(self.questions, store, budget)
        if budget.design_can_grow:
            return NEEDS_RUNS
        return Verdict(State.FAILED) if store.run_count(FAILED) else OUT_OF_BUDGET
