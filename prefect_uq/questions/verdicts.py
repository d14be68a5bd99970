"""The campaign's verdict and progress, from those of its questions."""

from collections.abc import Sequence

import pandas as pd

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


def joint_histories(questions: Sequence[Question], store: Store) -> dict[str, pd.DataFrame]:
    """Return the tables of the checks so far by name. Those of several cases are joined."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for question in questions:
        if (table := question.history_table(store)) is not None:
            parts.setdefault(question.groups[0], []).append(table)
    return {name: pd.concat(some).sort_index(kind="stable") for name, some in parts.items()}
