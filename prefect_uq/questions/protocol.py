"""What every question that a campaign answers must provide.

A campaign repeats four steps: make the pending runs, check each question whose runs or settings
have changed, ask each for its verdict, and release the runs that the unfinished ones want. A
`Question` takes part in those steps. Its `Answer` presents what the last check stored.

Neither keeps anything that the store does not hold, so a resumed campaign decides exactly as an
uninterrupted one does. To add a question, see "Adding a question" in docs/architecture.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import pandas as pd
import xarray as xr

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.what_if import WhatIf
from prefect_uq.arrays import Floats, Ints
from prefect_uq.display.blocks import Block, Paragraph, Table
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Budget(NamedTuple):
    """What the campaign can still pay for."""

    runs_left: int
    # False if one more step of the design costs too much, or the design has no more rows.
    design_can_grow: bool


class CheckContext(NamedTuple):
    """What a check may need to know of the campaign, besides its runs."""

    # Whether the budget allows no design runs after this check.
    is_last: bool
    # How many runs the user wants made at once, or None if the study does not say.
    workers: int | None


@dataclass(frozen=True)
class CheckResult:
    """What to store of a check."""

    # By path in the store. They replace all that the question's groups held.
    datasets: Mapping[str, xr.Dataset]
    # The hyperparameters of each output's surrogate as JSON, if this check has tuned them.
    surrogate_settings: Mapping[str, str] | None = None


class Verdict(NamedTuple):
    """Whether a question is answered, wants more runs, or must stop, and if so why."""

    state: State
    reason: Reason | None = None


CONVERGED = Verdict(State.CONVERGED)
NEEDS_RUNS = Verdict(State.IN_PROGRESS)
OUT_OF_BUDGET = Verdict(
    State.BUDGET_EXHAUSTED, Reason("budget", "Not converged, and out of budget after {runs}")
)


class AimedPoints(NamedTuple):
    """Points that a question has chosen itself, the most useful first.

    They do not follow the inputs' distribution, so they are stored beside the design.
    """

    unit: Floats  # (n, inputs), as values of each input's distribution function
    x: Floats  # (n, inputs), in the inputs' own units
    purposes: Sequence[str]  # each one a key of `Question.purposes`


class Copies(NamedTuple):
    """Runs of the design to make again, with some inputs changed or none."""

    purpose: str
    parents: Ints  # the samples to copy
    changed_inputs: Sequence[int] = ()


@dataclass(frozen=True)
class MoreDesign:
    """A request for the next step of the space-filling design."""

    # The further this error is from its target, the larger the step.
    status: CriterionStatus | None = None
    # The share of the design's runs to repeat, in order to measure noise.
    repeats_per_run: float = 0.0
    # Called once the step has been released, to choose diagnostic runs to make with it.
    diagnostic_runs: Callable[[], Copies | None] = field(default=lambda: None)


class Question(ABC):
    """One thing that a campaign finds out. It is made for every study, even one not asking it.

    The methods only read the `store` that they are given, except for `prepare` and
    `store_check`. They count in samples: with cases, a run to them is one run in every case, and
    an output is an array whose first dimension is `case`.
    """

    # The top-level groups of the store that hold this question's results. The campaign stores the
    # fingerprint of each check with the first.
    groups: ClassVar[tuple[str, ...]]
    # Each purpose that this question gives its aimed runs, with the words that count such runs.
    purposes: ClassVar[Mapping[str, str]] = {}

    def __init__(self, study: Study, inputs: Inputs) -> None:
        self.study = study
        self.inputs = inputs

    @abstractmethod
    def fingerprint(self, store: Store) -> str | None:
        """Digest the settings and runs that a check depends on; see `analysis.fingerprints`.

        Return None if the study does not ask this question. Its stored results are then dropped.
        """

    @abstractmethod
    def check(self, store: Store, context: CheckContext) -> CheckResult:
        """Work the answer out from the finished runs, of which there is at least one."""

    @abstractmethod
    def verdict(self, store: Store, budget: Budget) -> Verdict:
        """Decide from the stored check. This is called often, so it must not fit anything."""

    @abstractmethod
    def next_runs(self, store: Store) -> AimedPoints | MoreDesign | None:
        """Return the runs that would help. They are made if the verdict is `NEEDS_RUNS`.

        This is called often, and also before the first check. So points that are costly to choose
        must be chosen by `check` and stored with its results.
        """

    @abstractmethod
    def answer(self, store: Store, snapshot: Snapshot) -> "Answer":
        """Read all that the answer needs now, since the store may change or vanish afterwards.

        There may be no stored check yet.
        """

    def check_is_due(self, store: Store) -> bool:
        return self.fingerprint(store) != store.results.fingerprint(self.groups[0])

    def store_check(
        self, store: Store, result: CheckResult | None, fingerprint: str | None
    ) -> None:
        """Replace the stored results, or drop them if the study no longer asks this question."""
        if result is None or fingerprint is None:
            store.results.drop(self.groups)
            return
        store.results.put(self.groups, result.datasets, fingerprint)
        if result.surrogate_settings is not None:
            store.results.put_surrogate_settings(result.surrogate_settings)

    def prepare(self, store: Store, earlier_study: Mapping[str, Any]) -> None:  # noqa: B027
        """Adjust the stored results to a study that may have been edited since they were made."""

    def status(self, store: Store) -> CriterionStatus | None:
        """Return the error that is furthest from its target, for the progress display."""
        return None

    def history_table(self, store: Store) -> pd.DataFrame | None:
        """Return a table of the checks so far, for the Prefect UI."""
        return None


class Answer(ABC):
    """A question's results at one moment, as data, words and figures."""

    # Whether this is what the study is for. The report then opens with it, and has its title.
    is_main: bool = False
    # Whether the study asks for nothing else. A terminal then gives the other answers in brief.
    is_all_that_is_asked: bool = False

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return the keys that this answer adds to the JSON summary."""

    @abstractmethod
    def brief(self) -> Sequence[Paragraph | Table]:
        """Return the answer as a terminal or notebook shows it."""

    def preface(self) -> str:
        """Return a sentence that a terminal or notebook shows before all the answers."""
        return ""

    def bound_by(self, whole: Self) -> None:  # noqa: B027
        """Narrow this answer in one case by what the answer for all cases at once shows."""

    def title(self) -> str:
        """Return the question as a phrase for the report's title, such as "which inputs matter".

        It is empty if the study does not ask the question.
        """
        return ""

    def opening(self) -> Sequence[Block]:
        """Return this answer's part of the summary at the top of the report."""
        return self.brief()

    def needed_inputs(self) -> set[str]:
        """Name the inputs that may matter to this answer, and so must not be called fixable."""
        return set()

    def conclusion(self, needed: set[str]) -> str:
        """Return a sentence to follow all the answers, which between them need these inputs."""
        return ""

    def sections(self) -> Sequence[Block]:
        """Return this answer's sections of the report."""
        return []

    def what_if(self, x: Floats) -> Sequence[WhatIf]:
        """Return this answer's draws for the what-if part, with any outputs at the inputs x."""
        return []

    def figures(self) -> Mapping[str, Callable[[str | None], "Figure"]]:
        """Return a function for each kind of figure. It takes the name of what to draw."""
        return {}

    def warnings(self) -> list[str]:
        return []

    def caveat(self) -> str:
        """Return a sentence on what the answer cannot know, even when all has gone well."""
        return ""

    def advice(self) -> str:
        """Return a sentence on how to get a better answer from a converged campaign."""
        return ""

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        """Return tables for the Prefect UI by name, each with its description."""
        return {}
