"""The campaign's verdict and progress, from those of its questions."""

from collections.abc import Sequence

from prefect_uq.analysis.criteria import CriterionStatus, furthest_from_target
from prefect_uq.questions.protocol import CONVERGED, Budget, Question, Verdict
from prefect_uq.store.metadata import State
from prefect_uq.store.store import Store

# The campaign takes the first of these states that any question is in. A lack of budget comes
# before a stall, because more budget would still improve one of the answers.
_PRECEDENCE = (State.IN_PROGRESS, State.BUDGET_EXHAUSTED, State.STALLED, State.CONVERGED)


def joint_verdict(questions: Sequence[Question], store: Store, budget: Budget) -> Verdict:
    verdicts = (question.verdict(store, budget) for question in questions)
    return min(verdicts, key=lambda verdict: _PRECEDENCE.index(verdict.state), default=CONVERGED)


def joint_status(questions: Sequence[Question], store: Store) -> CriterionStatus | None:
    return furthest_from_target(question.status(store) for question in questions)
