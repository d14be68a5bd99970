"""The questions that every campaign is asked."""

from prefect_uq.questions.indices.question import IndicesQuestion
from prefect_uq.questions.probabilities.question import ProbabilitiesQuestion
from prefect_uq.questions.protocol import Question
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

# From the most general to the most specific. The terminal prints them in this order, so that the
# most specific answer is last on the screen. The report's sections come in the opposite order.
QUESTIONS: tuple[type[Question], ...] = (IndicesQuestion, ProbabilitiesQuestion)


def questions_of(study: Study, inputs: Inputs) -> list[Question]:
    return [kind(study, inputs) for kind in QUESTIONS]


def result_groups() -> list[str]:
    """Name the top-level groups of the store that any question writes."""
    return [group for kind in QUESTIONS for group in kind.groups]
