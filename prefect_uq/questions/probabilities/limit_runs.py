"""The runs that tell about limits: the training runs, and those aimed at any limit."""

from functools import cached_property

import numpy as np
from scipy import stats

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.training import REPEAT, Training, x_with_held
from prefect_uq.arrays import Floats, is_new
from prefect_uq.questions.probabilities.category_order import RarestLastScores
from prefect_uq.questions.probabilities.further_runs import FurtherRuns
from prefect_uq.questions.probabilities.variables import run_variables
from prefect_uq.reliability.restriction import Restriction
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.scores import Scores

# The purpose of a run near a known boundary, which narrows an interval.
NARROW = "narrow"
# The purpose of a run far out in an untried direction, which looks for another violating region.
SEARCH = "search"
# The purpose of a run that tries a category, or an end of a discrete input; see levels.py.
TRIAL = "trial"
# The purpose of a run drawn at random from the inputs' distributions, which adds to a count.
COUNT = "count"
# The purpose of a run beside the predicted boundary, which must land on its predicted side.
CONFIRM = "confirm"
# At most this many failed runs are taken from the design, and as many from the aimed runs.
_MAX_FAILED = 512
# Failures near a limit are called systematic only if there are at least this many...
_MIN_SYSTEMATIC_FAILURES = 3
# ...and the design's rate of failure would give so many with a probability below this.
_SIGNIFICANCE = 0.02


class LimitRuns:
    """A copy of those runs. The rows of `x` are the training runs, and then the aimed ones.

    The rows of `tried` are those, and then the failed runs. Both may have columns for held inputs,
    which `tried_x` leaves out. `purposes`, `is_aimed`, `points` and `u` have the rows of `tried`.

    A sample that has failed in only some cases is among the failed runs. It also has a row at the
    end of `x`, which `is_partial` marks, so that its other cases still train their surrogates.
    """

    def __init__(self, store: Store, inputs: Inputs, training: Training) -> None:
        self.inputs, self.seed, self._training = inputs, store.meta.seed, training
        self.outputs, table = dict(store.outputs), store.aimed
        aimed = np.concatenate([t.first + t.rows(DONE) for t in (store.carried, table)])
        aimed = aimed[store.is_aimed(aimed)]
        aimed = aimed[inputs.can_learn_from(store.x(aimed))]
        failures = [(t, t.rows(FAILED)[:_MAX_FAILED]) for t in (store.latin, table)]
        failed = np.concatenate([t.first + rows for t, rows in failures])
        partial = failed[np.concatenate([(t.run_status[k] == DONE).any(1) for t, k in failures])]
        added = np.r_[aimed, partial]
        self.x = np.vstack([training.x, *(x_with_held(store, inputs, k) for k in (aimed, partial))])
        y = {k: np.vstack([y, store.values(k, added)]) for k, y in training.y.items()}
        self.variables = run_variables(inputs, self.x, y, self.outputs)
        self.failed_x = x_with_held(store, inputs, failed)
        samples = np.r_[training.samples, added, failed]
        self.is_partial = np.isin(samples, partial) & (np.arange(len(samples)) < len(self.x))
        self.tried = np.vstack([self.x, self.failed_x])
        self.tried_x = self.tried[:, : inputs.d]
        self.is_aimed = np.r_[np.zeros(len(training.x), bool), store.is_aimed(np.r_[added, failed])]
        self._unit = inputs.unit(self.tried_x)
        self.purposes = np.full(len(samples), "", object)
        if (here := table.holds(samples)).any():
            # An aimed run's cumulative probabilities are read from the store. They cannot be worked
            # out from a discrete input's value, which covers a whole range of them.
            self._unit[here] = table.design("unit")[samples[here] - table.first]
            self.purposes[here] = table.design("purpose")[samples[here] - table.first]
        is_draw = store.latin.holds(samples) | (self.purposes == COUNT)
        self.is_partial_draw = (self.is_partial & is_draw)[: len(self.x)]
        self.purposes[self.is_partial] = ""
        is_count = self.purposes == COUNT
        no_aimed = np.zeros(len(added), bool)
        # How much each finished run counts as a draw from the inputs' distribution.
        self.weights = np.r_[training.weights * ~training.is_repeat, no_aimed]
        self.weights[is_count[: len(self.x)]] = 1
        # Whether each finished run is such a draw that this campaign made itself.
        self.is_drawn_here = np.r_[training.in_design, no_aimed] | is_count[: len(self.x)]
        self.further = FurtherRuns(store, inputs, training)
        self.counted_failures = self.further.design_failures + int(is_count[len(self.x) :].sum())
        self._design_failures = len(store.latin.rows(FAILED)), len(store.latin.rows(DONE))
        self._design_has_a_failing_region = bool(failure_regions(store, inputs))

    @cached_property
    def scores(self) -> Scores:
        has_categories = any(item.categories for item in self.inputs.sampled.values())
        return RarestLastScores(self.inputs) if has_categories else self.inputs.scores

    @cached_property
    def restriction(self) -> Restriction:
        return Restriction(self.scores)

    @cached_property
    def points(self) -> Floats:
        """The runs' coordinates for a surrogate."""
        return self.inputs.space.from_values(self.tried)

    @cached_property
    def u(self) -> Floats:
        """The runs' independent normal scores."""
        return self.scores.from_unit(self._unit)

    def counts_imported_rows(self, rows: int) -> bool:
        """Tell whether the runs that are counted are all imported, and no more than `rows`."""
        has_own = self._training.in_design.any() or COUNT in self.purposes
        return not has_own and len(self._training.x) <= rows

    def new(self, u: Floats) -> Floats:
        """Return those of the points u, in normal scores, that may be run and have not been."""
        x = self.inputs.x(self.scores.unit(u))
        return u[is_new(x, self.tried_x) & self.inputs.allows(x)]

    @property
    def has_repeats(self) -> bool:
        return len(np.unique(self.x, axis=0)) < len(self.x) or REPEAT in self.purposes

    @cached_property
    def failures_near_limits(self) -> tuple[int, int] | None:
        """The failed and total runs aimed near a limit, or None if the failures may be random."""
        is_near = np.isin(self.purposes, [NARROW, CONFIRM])
        failed, runs = int(is_near[len(self.x) :].sum()), int(is_near.sum())
        usual = (self._design_failures[0] + 0.5) / (sum(self._design_failures) + 1)
        is_systematic = failed >= _MIN_SYSTEMATIC_FAILURES and (
            stats.binom.sf(failed - 1, runs, usual) < _SIGNIFICANCE
            or self._design_has_a_failing_region
        )
        return (failed, runs) if is_systematic else None

    @property
    def has_systematic_failures(self) -> bool:
        """Whether runs fail because of their inputs, and not at random."""
        return self._design_has_a_failing_region or bool(self.failures_near_limits)
