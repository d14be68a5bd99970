"""The questions that every campaign is asked."""

from collections.abc import Mapping, Sequence

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.questions.calibration.question import CalibrationQuestion
from prefect_uq.questions.cases.answer import OutputsOverCases, ProbabilitiesOverCases
from prefect_uq.questions.cases.views import InView, all_cases, each_case, extremes
from prefect_uq.questions.indices.answer import IndicesAnswer
from prefect_uq.questions.indices.question import IndicesQuestion
from prefect_uq.questions.probabilities.answer import ProbabilitiesAnswer
from prefect_uq.questions.probabilities.question import ProbabilitiesQuestion
from prefect_uq.questions.protocol import Answer, Question
from prefect_uq.store.cases import Case
from prefect_uq.store.results import CASES
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

# From the most general to the most specific. The terminal prints them in this order, so that the
# most specific answer is last on the screen. The report's sections come in the opposite order.
QUESTIONS: tuple[type[Question], ...] = (
    IndicesQuestion,
    ProbabilitiesQuestion,
    CalibrationQuestion,
)
# With cases, every question is asked of all cases at once. These are also asked in each case...
IN_EACH_CASE: tuple[type[Question], ...] = (IndicesQuestion, ProbabilitiesQuestion)
# ...and these of the greatest and the least too. Their targets then apply to each case.
OF_EXTREMES: tuple[type[Question], ...] = (IndicesQuestion,)
# How the answers in each case are shown together.
_OVER_CASES = {IndicesAnswer: OutputsOverCases, ProbabilitiesAnswer: ProbabilitiesOverCases}


def questions_of(study: Study, inputs: Inputs) -> list[Question]:
    """Return the questions. With cases: those of all at once, of each, and of the extremes."""
    if not study.cases:
        return [kind(study, inputs) for kind in QUESTIONS]
    whole, cases = all_cases(study, inputs), each_case(study, inputs)
    return [
        *(InView(kind, whole, decides=kind not in OF_EXTREMES) for kind in QUESTIONS),
        *(InView(k, view, decides=k in OF_EXTREMES) for view in cases for k in IN_EACH_CASE),
        *(InView(k, view, decides=False) for view in extremes(study, inputs) for k in OF_EXTREMES),
    ]


def over_cases(whole: Answer, views: Mapping[str, Sequence[Answer]], snapshot: Snapshot) -> Answer:
    """Join the answer for all cases at once with those of its kind in the other views."""
    parts = {k: one for k, answers in views.items() for one in answers if type(one) is type(whole)}
    return _OVER_CASES[type(whole)](whole, parts, snapshot) if parts else whole


def drop_results_over_cases(store: Store, cases: Sequence[Case]) -> None:
    """Drop what no longer holds once the store has these cases. Each case's own results stay.

    So do the probabilities, whose confirming runs need not be made again if the new cases leave a
    boundary where it was.
    """
    store.results.keep_cases(str(case.number) for case in cases if case.name)
    store.results.drop(group for kind in OF_EXTREMES for group in kind.groups)
    store.results.put_surrogate_settings({})


def result_groups() -> list[str]:
    """Name the top-level groups of the store that any question writes."""
    return [*(group for kind in QUESTIONS for group in kind.groups), CASES]
