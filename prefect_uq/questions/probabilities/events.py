"""One entry of [probabilities], applied to the runs: which of them violate it, and by how much.

An event is a tree of comparisons joined by "and" and "or". A limit on one output is a single
comparison. Each comparison has a margin in every run, which is positive where it holds.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
from scipy import stats

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.formulas import AllOf, Comparison, Logic, Variable
from prefect_uq.questions.probabilities.limit_runs import SEARCH, LimitRuns
from prefect_uq.questions.probabilities.undefined_values import where_defined
from prefect_uq.reliability.margin import MarginRuns
from prefect_uq.reliability.search import RunHistory
from prefect_uq.study.case_variables import in_any_case
from prefect_uq.study.settings import Limit
from prefect_uq.surrogates.noise import SAME_RESULT

# A comparison's surrogate learns from at most this many runs, as Kriging's variance costs the
# square of that number at every draw.
_MAX_RUNS = 1000
# An infinite margin, as from a division by zero, is replaced by this one.
_LARGEST_MARGIN = 1e150


def margin_of(comparison: Comparison, variables: Mapping[str, Variable], n: int) -> Floats:
    """Return a comparison's margin in n runs. It is positive exactly where the comparison holds."""
    margins = np.nan_to_num(
        np.broadcast_to(comparison.margin(variables), n),
        nan=np.nan,
        posinf=_LARGEST_MARGIN,
        neginf=-_LARGEST_MARGIN,
    )
    return np.where((margins == 0) & comparison.is_inclusive, TINY, margins)


def _comparisons(logic: Logic) -> Iterator[Comparison]:
    if isinstance(logic, Comparison):
        yield logic
    else:
        yield from chain.from_iterable(map(_comparisons, logic.parts))


def _joined(logic: Logic, margins: Mapping[Comparison, Floats]) -> Floats:
    """Return the event's margin. It is NaN where a comparison without a value could decide it."""
    if isinstance(logic, Comparison):
        return margins[logic]
    parts, needs_all = [_joined(part, margins) for part in logic.parts], isinstance(logic, AllOf)
    known = (np.fmin if needs_all else np.fmax).reduce(parts)
    is_open = np.isnan(parts).any(axis=0) & ((known > 0) == needs_all)
    return np.where(is_open, np.nan, known)


class Event:
    """`margins` has a row for each of `runs.tried_x`. It is NaN where a run tells nothing.

    Making one raises `InputError` if the limit names something that the runs do not have.
    """

    def __init__(self, runs: LimitRuns, limit: Limit) -> None:
        self.runs, self.limit = runs, limit
        self._stated = in_any_case(limit.condition, runs.variables, list(runs.inputs.cases))
        self.logic = where_defined(self._stated, runs)
        self.comparisons = list(dict.fromkeys(_comparisons(self.logic)))
        # These have a row for each finished run.
        self.by_comparison = {
            c: margin_of(c, runs.variables, len(runs.x)) for c in self.comparisons
        }
        crash = np.inf if limit.crash_counts else np.nan
        self.margins = np.r_[
            _joined(self.logic, self.by_comparison), np.full(len(runs.failed_x), crash)
        ]
        if limit.crash_counts:
            # Such a sample violates the limit once, as a failed run.
            self.margins[runs.is_partial] = np.nan
        further = {
            c: margin_of(c, runs.further.variables, runs.further.count) for c in self.comparisons
        }
        self._further_margins = _joined(self.logic, further)
        # The runs at inputs that can occur, which leaves out some from before a revision.
        self.is_possible = np.r_[runs.inputs.can_give(runs.x), np.ones(len(runs.failed_x), bool)]
        self.violates: Bools = (self.margins > 0) & self.is_possible

    @cached_property
    def possible_margins(self) -> Floats:
        """The margin of every run that has one, at inputs that can occur."""
        margins = np.r_[self.margins[self.is_possible], self._further_margins]
        return np.array(margins[~np.isnan(margins)])

    @property
    def undefined_runs(self) -> int:
        """The number of runs that give the outputs, but in which the formula has no value."""
        given = [self.runs.variables[name].values for name in self.outputs]
        has_outputs = np.ones(len(self.runs.x), bool)
        for values in given:
            has_outputs &= ~np.isnan(values.reshape(len(values), -1)).any(axis=1)
        return int(
            np.count_nonzero(has_outputs & np.isnan(_joined(self._stated, self.by_comparison)))
        )

    @property
    def outputs(self) -> list[str]:
        """The outputs that the event reads."""
        return [k for k in self.runs.outputs if any(k in c.names for c in self.comparisons)]

    @cached_property
    def history(self) -> RunHistory:
        """Every point tried, for the search."""
        is_within = (self.margins <= 0) & self.is_possible
        return RunHistory(self.runs.u, self.violates, is_within, self.runs.purposes == SEARCH)

    def _counted(self) -> tuple[Floats, Floats, int]:
        """Return the runs' margins, their weights in a count, and how many may lie on any side."""
        runs, failures = self.runs, self.runs.counted_failures
        margins = np.r_[self.margins[: len(runs.x)], self._further_margins]
        if not self.limit.crash_counts:
            # A sample that violates the limit in one case does so whatever its failed cases hide.
            decided = runs.is_partial_draw & (self.margins[: len(runs.x)] > 0)
            weights = np.r_[runs.weights + decided, np.ones(runs.further.count)]
            return margins, weights, max(failures - int(decided.sum()), 0)
        # Runs made elsewhere come without those that crashed, so they cannot be counted.
        weights = np.r_[runs.is_drawn_here, np.ones(runs.further.count), failures]
        return np.r_[margins, np.inf], weights, 0

    def count_bounds(self, confidence: float, beyond: Floats) -> tuple[Floats, Floats]:
        """Bound the probability of going each distance `beyond` the limit, by counting runs.

        Only the runs that sample the inputs count. These are Clopper and Pearson's bounds, each
        with the one-sided `confidence`.
        """
        margins, weights, unknown = self._counted()
        past = np.array([weights[margins > distance].sum() for distance in beyond])
        short = np.array([weights[margins <= distance].sum() for distance in beyond])
        low = stats.beta.ppf(1 - confidence, past, short + unknown + 1)
        high = stats.beta.ppf(confidence, past + unknown + 1, short)
        return np.where(past > 0, low, 0), np.where(short > 0, high, 1)

    @property
    def violating_share(self) -> float:
        margins, weights, _ = self._counted()
        known = weights[~np.isnan(margins)].sum()
        return float(weights[margins > 0].sum() / known) if known else np.nan

    @cached_property
    def is_noisy(self) -> bool:
        """Whether runs with the same inputs can give different margins."""
        if not self.outputs:
            return False
        return bool(self.runs.inputs.seeds) or any(map(self._differs, self.by_comparison.values()))

    def _differs(self, margins: Floats) -> bool:
        rows = np.flatnonzero(~np.isnan(margins))
        _, firsts, point_of = np.unique(
            self.runs.x[rows], axis=0, return_index=True, return_inverse=True
        )
        apart = np.abs(margins[rows] - margins[rows[firsts]][point_of.ravel()]).max(initial=0)
        # Quartiles are used because a marker would swamp a standard deviation.
        return bool(apart) and apart > SAME_RESULT * stats.iqr(margins[rows])

    def margin_runs(self, comparison: Comparison) -> MarginRuns:
        """Return the runs to fit a surrogate of one comparison's margin to."""
        runs, margins = self.runs, self.by_comparison[comparison]
        rows = self.most_informative(np.flatnonzero(~np.isnan(margins)), margins)
        may_hide_limit = runs.has_systematic_failures and not self.limit.crash_counts
        failed_points = runs.points[len(runs.x) :] if may_hide_limit else runs.points[:0]
        is_typical = runs.weights[rows] > 0
        return MarginRuns(
            runs.points[rows], margins[rows], is_typical, self.is_noisy, failed_points
        )

    def most_informative(self, rows: Ints, margins: Floats | None) -> Ints:
        """Choose at most `_MAX_RUNS` of these rows, without repeats unless there is noise.

        They are taken in turn from the design, the latest aimed runs, and those nearest the limit.
        """
        if not self.is_noisy:
            rows = np.sort(rows[np.unique(self.runs.tried[rows], axis=0, return_index=True)[1]])
        is_aimed = self.runs.is_aimed[rows]
        orders = [rows[~is_aimed], rows[is_aimed][::-1]]
        # Choosing noisy runs by their values would bias them.
        if margins is not None and not self.is_noisy:
            orders.append(rows[np.argsort(np.abs(margins[rows]), kind="stable")])
        in_turn = dict.fromkeys(chain.from_iterable(zip_longest(*orders)))
        return np.array([row for row in in_turn if row is not None][:_MAX_RUNS], np.int64)
