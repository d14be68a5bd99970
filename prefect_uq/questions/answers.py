"""Every question's answer, read from the store at one moment."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from prefect_uq.analysis.cautions import failure_cautions, other_cautions
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.display.blocks import Paragraph, Table
from prefect_uq.questions import registry
from prefect_uq.questions.cases.answer import label_of
from prefect_uq.questions.cases.cautions import case_cautions
from prefect_uq.questions.protocol import Answer, Budget, Question
from prefect_uq.questions.registry import (
    IN_EACH_CASE,
    OF_EXTREMES,
    over_cases,
    questions_of,
    result_groups,
)
from prefect_uq.questions.verdicts import joint_status, joint_verdict
from prefect_uq.repair.opening import open_to_read
from prefect_uq.store.cases import EXTREMES
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.reading import read_between_checks
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, in_case

A = TypeVar("A", bound=Answer)


class Answers:
    """What results, messages and the report are made from. It never reads the store again.

    Only the holder of the campaign's lock may make one directly. Anyone else uses `read`.
    """

    def __init__(self, study: Study, store: Store) -> None:
        snapshot = Snapshot(study, store)
        questions = questions_of(study, snapshot.inputs)
        whole = [q.answer(store, snapshot) for q in questions[: len(registry.QUESTIONS)]]
        # The answers in each case, and for the greatest and the least, if the study has cases.
        self.cases = {
            name: _AnswersInView(own, store.in_case(position), IN_EACH_CASE, whole)
            for position, (name, own) in enumerate(snapshot.cases.items())
        }
        self.extremes = {
            name: _AnswersInView(Snapshot(in_case(study), view), view, OF_EXTREMES)
            for name, view in ((name, store.extreme(name)) for name in EXTREMES if study.cases)
        }
        self._read(snapshot, store, questions, whole)

    @property
    def views(self) -> dict[str, "Answers"]:
        """The answers in each case and for each extreme, by the labels that tables give them."""
        return self.cases | {label_of(name): own for name, own in self.extremes.items()}

    def _read(
        self, snapshot: Snapshot, store: Store, questions: Sequence[Question], whole: list[Answer]
    ) -> None:
        self.snapshot, self._whole = snapshot, whole
        in_views = {label: view.each for label, view in self.views.items()}
        self.each: list[Answer] = [over_cases(answer, in_views, snapshot) for answer in self._whole]
        self.status = joint_status(questions, store)
        self.reason = store.meta.reason or _reason_of_older_campaign(questions, store)
        # The stored results, by their path in the store.
        self.datasets = store.results.datasets(result_groups())
        labels = {k: label for question in questions for k, label in question.purposes.items()}
        # How many aimed runs have finished, by the words that describe them.
        self.aimed_runs = Counter(labels.get(k, "aimed") for k in snapshot.aimed_purposes)
        self.summary: dict[str, Any] = {"state": snapshot.state.value, "runs": snapshot.counts}
        for answer in self.each:
            self.summary |= answer.summary()
        if self.cases:
            self.summary["cases"] = {
                name: {key: value for key, value in own.summary.items() if key != "state"}
                for name, own in self.cases.items()
            }
        self.summary["warnings"] = self._warnings(store)

    def _warnings(self, store: Store) -> list[str]:
        own = [warning for answer in self.each for warning in answer.warnings()]
        if self.cases:
            return [*case_cautions(store, self.snapshot), *own]
        return [
            *failure_cautions(store, self.snapshot),
            *own,
            *other_cautions(store, self.snapshot),
        ]

    @classmethod
    def read(cls, folder: Path, study: Study | None = None) -> "Answers":
        """Read a campaign that another process may be running, by default with its stored study."""

        def attempt() -> "Answers":
            store = open_to_read(folder, needs_results=True)
            return cls(study or Study(**store.meta.study), store)

        return read_between_checks(folder, attempt)

    def brief(self) -> list[Paragraph | Table]:
        """Return the answers as a terminal or notebook shows them."""
        blocks: list[Paragraph | Table] = [
            Paragraph(text) for answer in self.each if (text := answer.preface())
        ]
        alone = next((answer for answer in self.each if answer.is_all_that_is_asked), None)
        for answer in self.each:
            blocks += answer.brief() if alone in (None, answer) else _findings(answer)
        return blocks if alone else [*blocks, *map(Paragraph, self.conclusions())]

    def conclusions(self) -> list[str]:
        needed = {name for answer in self.each for name in answer.needed_inputs()}
        return list(filter(None, (answer.conclusion(needed) for answer in self.each)))

    def of(self, kind: type[A]) -> A:
        """Return the answer of one kind."""
        return next(answer for answer in self._whole if isinstance(answer, kind))


class _AnswersInView(Answers):
    """The answers in one case, or for one extreme over the cases."""

    def __init__(
        self,
        snapshot: Snapshot,
        view: Store,
        kinds: Sequence[type[Question]],
        of_all_cases: Sequence[Answer] = (),
    ) -> None:
        self.cases, self.extremes = {}, {}
        questions = [kind(snapshot.study, snapshot.inputs) for kind in kinds]
        answers = [question.answer(view, snapshot) for question in questions]
        for own, whole in product(answers, of_all_cases):
            if type(own) is type(whole):
                own.bound_by(whole)
        self._read(snapshot, view, questions, answers)


def _findings(answer: Answer) -> list[Paragraph]:
    """Return only the sentences with which the report would open."""
    return [
        one for one in answer.opening() if isinstance(one, Paragraph) and one.style == "finding"
    ]


def _reason_of_older_campaign(questions: Sequence[Question], store: Store) -> Reason | None:
    """Repeat the decision for a campaign that ended before reasons were stored."""
    state = store.meta.state
    if state not in (State.STALLED, State.BUDGET_EXHAUSTED) or not store.count(DONE):
        return None
    # A campaign is only called stalled if no question was stopped by the budget.
    had_budget = state == State.STALLED
    verdict = joint_verdict(questions, store, Budget(int(had_budget), had_budget))
    return verdict.reason if verdict.state == state else None
