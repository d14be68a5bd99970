"""The runs that tell about limits: the training runs, and those aimed at any limit."""

from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
from scipy import stats

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.training import REPEAT, Training, held_values
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.questions.probabilities.category_order import RarestLastScores
from prefect_uq.questions.probabilities.further_runs import FurtherRuns
from prefect_uq.reliability.margin import MarginRuns
from prefect_uq.reliability.search import RunHistory
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Limit
from prefect_uq.surrogates.noise import SAME_RESULT
from prefect_uq.surrogates.scores import Scores

# The purpose of a run near a known boundary, which narrows an interval.
NARROW = "narrow"
# The purpose of a run far out in an untried direction, which looks for another violating region.
SEARCH = "search"
# The purpose of a run that tries a category, or an end of a discrete input; see levels.py.
TRIAL = "trial"
# The purpose of a run drawn at random from the inputs' distributions, which adds to a count.
COUNT = "count"
# A limit's surrogate learns from at most this many runs, as Kriging's variance costs the square of
# that number at every draw.
_MAX_RUNS = 1000
# At most this many failed runs are taken from the design, and as many from the aimed runs.
_MAX_FAILED = 256
# Failures near a limit are called systematic only if there are at least this many...
_MIN_SYSTEMATIC_FAILURES = 3
# ...and the design's rate of failure would give so many with a probability below this.
_SIGNIFICANCE = 0.02


class LimitRuns:
    """A copy of those runs. The rows of `x` are the training runs, and then the aimed ones."""

    def __init__(self, store: Store, inputs: Inputs, training: Training) -> None:
        self.inputs, self.seed, self._training = inputs, store.meta.seed, training
        table = store.aimed
        aimed = np.concatenate([t.first + t.rows(DONE) for t in (store.carried, table)])
        aimed = aimed[store.is_aimed(aimed)]
        aimed = aimed[inputs.can_learn_from(store.x(aimed))]
        self.x = np.vstack([training.x, _with_held(store, inputs, aimed)])
        self._y = {k: np.vstack([y, store.values(k, aimed)]) for k, y in training.y.items()}
        self._weights = np.r_[training.weights * ~training.is_repeat, np.zeros(len(aimed))]
        failed = np.concatenate(
            [t.first + t.rows(FAILED)[:_MAX_FAILED] for t in (store.latin, table)]
        )
        self._failed_x = _with_held(store, inputs, failed)
        samples = np.r_[training.samples, aimed, failed]
        # The inputs of all runs, the failed ones last. `purposes` has the same rows.
        self.tried_x = np.vstack([self.x, self._failed_x])[:, : inputs.d]
        self._unit = inputs.unit(self.tried_x)
        self.purposes = np.full(len(samples), "", object)
        if (here := table.holds(samples)).any():
            # Take the stored probabilities, as a discrete value does not show how far out they are.
            self._unit[here] = table.design("unit")[samples[here] - table.first]
            self.purposes[here] = table.design("purpose")[samples[here] - table.first]
        self._weights[self.purposes[: len(self.x)] == COUNT] = 1
        self._further = FurtherRuns(store, training)
        self._counted_failures = self._further.design_failures + int(
            np.count_nonzero(self.purposes[len(self.x) :] == COUNT)
        )
        self._design_failures = len(store.latin.rows(FAILED)), len(store.latin.rows(DONE))
        self._design_has_a_failing_region = bool(failure_regions(store, inputs))

    @cached_property
    def scores(self) -> Scores:
        has_categories = any(item.categories for item in self.inputs.sampled.values())
        return RarestLastScores(self.inputs) if has_categories else self.inputs.scores

    def margins(self, limit: Limit) -> Floats:
        """Return how far each run's worst element lies beyond the limit, or NaN if it has none."""
        return (limit.sign * (self._y[limit.output] - limit.level)).max(axis=1)

    def violates(self, limit: Limit) -> Bools:
        return np.array((self.margins(limit) > 0) & self.inputs.can_give(self.x))

    def possible_margins(self, limit: Limit) -> Floats:
        """Return the margin of every run that gives the output, at inputs that can occur."""
        margins = np.r_[
            self.margins(limit)[self.inputs.can_give(self.x)], self._further.margins(limit)
        ]
        return np.array(margins[~np.isnan(margins)])

    def counts_imported_rows(self, rows: int) -> bool:
        """Tell whether the runs that are counted are all imported, and no more than `rows`."""
        has_own = self._training.in_design.any() or COUNT in self.purposes
        return not has_own and len(self._training.x) <= rows

    def _counted(self, limit: Limit) -> tuple[Floats, Floats]:
        """Return the runs' margins, and the weight with which each run samples the inputs."""
        further = self._further.margins(limit)
        return np.r_[self.margins(limit), further], np.r_[self._weights, np.ones(len(further))]

    def count_bounds(
        self, limit: Limit, confidence: float, beyond: Floats
    ) -> tuple[Floats, Floats]:
        """Bound the probability of going each distance `beyond` a limit, by counting runs.

        Only the runs that sample the inputs count. These are Clopper and Pearson's bounds, each
        with the one-sided `confidence`.
        """
        (margins, weights), failed = self._counted(limit), self._counted_failures
        past = np.array([weights[margins > distance].sum() for distance in beyond])
        short = np.array([weights[margins <= distance].sum() for distance in beyond])
        # A failed run may have lain on either side.
        low = stats.beta.ppf(1 - confidence, past, short + failed + 1)
        high = stats.beta.ppf(confidence, past + failed + 1, short)
        return np.where(past > 0, low, 0), np.where(short > 0, high, 1)

    def violating_share(self, limit: Limit) -> float:
        margins, weights = self._counted(limit)
        known = weights[np.isfinite(margins)].sum()
        return float(weights[margins > 0].sum() / known) if known else np.nan

    def history(self, limit: Limit) -> RunHistory:
        """Return every point tried, failed ones too, for the search to keep away from."""
        violates = np.r_[self.violates(limit), np.zeros(len(self._failed_x), bool)]
        return RunHistory(self.scores.from_unit(self._unit), violates, self.purposes == SEARCH)

    @property
    def failed_scores(self) -> Floats:
        return self.scores.from_unit(self._unit[len(self.x) :])

    def is_new(self, x: Floats) -> Bools:
        """Tell which rows are neither a run already tried nor a copy of an earlier row."""
        known = self.tried_x
        firsts = np.unique(np.vstack([known, x]), axis=0, return_index=True)[1]
        return np.isin(len(known) + np.arange(len(x)), firsts)

    @property
    def has_repeats(self) -> bool:
        return len(np.unique(self.x, axis=0)) < len(self.x) or REPEAT in self.purposes

    @cached_property
    def failures_near_limits(self) -> tuple[int, int] | None:
        """The failed and total runs aimed near a limit, or None if the failures may be random."""
        is_near = self.purposes == NARROW
        failed, runs = int(is_near[len(self.x) :].sum()), int(is_near.sum())
        usual = (self._design_failures[0] + 0.5) / (sum(self._design_failures) + 1)
        is_systematic = failed >= _MIN_SYSTEMATIC_FAILURES and (
            stats.binom.sf(failed - 1, runs, usual) < _SIGNIFICANCE
            or self._design_has_a_failing_region
        )
        return (failed, runs) if is_systematic else None

    def margin_runs(self, limit: Limit) -> MarginRuns:
        """Return the runs to fit a surrogate of this limit's margin to."""
        margins = self.margins(limit)
        rows = np.flatnonzero(np.isfinite(margins))
        _, firsts, point_of = np.unique(
            self.x[rows], axis=0, return_index=True, return_inverse=True
        )
        apart = np.abs(margins[rows] - margins[rows[firsts]][point_of.ravel()]).max(initial=0)
        typical = margins[rows][self._weights[rows] > 0]
        typical = typical if len(typical) > 1 else margins[rows]
        mean, spread = (float(typical.mean()), float(typical.std())) if len(rows) else (0.0, 0.0)
        is_noisy = bool(self.inputs.seeds or apart > SAME_RESULT * spread)
        rows = self._most_informative(
            rows if is_noisy else np.sort(rows[firsts]), margins, is_noisy
        )
        is_systematic = self._design_has_a_failing_region or self.failures_near_limits
        failed_x = self._failed_x if is_systematic else self._failed_x[:0]
        points, failed_points = np.split(
            self.inputs.space.from_values(np.vstack([self.x[rows], failed_x])), [len(rows)]
        )
        return MarginRuns(points, margins[rows], is_noisy, failed_points, mean, spread)

    def _most_informative(self, rows: Ints, margins: Floats, is_noisy: bool) -> Ints:
        """Choose at most `_MAX_RUNS` rows.

        They are taken in turn from the design, the latest aimed runs, and those nearest the limit.
        """
        is_aimed = rows >= len(self._training.x)
        orders = [rows[~is_aimed], rows[is_aimed][::-1]]
        # Choosing noisy runs by their values would bias them.
        if not is_noisy:
            orders.append(rows[np.argsort(np.abs(margins[rows]), kind="stable")])
        in_turn = dict.fromkeys(chain.from_iterable(zip_longest(*orders)))
        return np.array([row for row in in_turn if row is not None][:_MAX_RUNS], np.int64)


def _with_held(store: Store, inputs: Inputs, samples: Ints) -> Floats:
    return np.hstack([store.x(samples), held_values(store, inputs, samples)])
