"""Boxes of the inputs in which runs fail more often than random failures would explain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import xlogy

from prefect_uq.arrays import Bools, Floats
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

# The share of campaigns whose scattered failures are taken for a region.
_FALSE_ALARMS = 0.02
# The search finds at most this many boxes...
_MAX_REGIONS = 3
# ...each bounded by at most this many conditions...
_MAX_CONDITIONS = 4
# ...among at most this many of the first runs.
_MAX_RUNS = 4096


@dataclass(frozen=True)
class FailureRegion:
    """A box of input values in which runs fail unusually often.

    `columns` are the inputs that bound it, `failures` has the input values of the failed runs
    inside, and `runs` counts all the runs inside.
    """

    columns: list[int]
    failures: Floats
    runs: int
    probability: float  # of the inputs lying inside and the run failing


@dataclass(frozen=True)
class _Condition:
    column: int
    holds: Bools


def failure_regions(store: Store, inputs: Inputs) -> list[FailureRegion]:
    """Find boxes of input values in which runs fail more often than chance would explain.

    Only the runs of the space-filling design are used, since they alone follow the inputs'
    distribution.
    """
    rows = np.flatnonzero(store.latin.status >= DONE)[:_MAX_RUNS]
    x, failed = store.latin.x[rows], store.latin.status[rows] == FAILED
    is_category = [bool(item.categories) for item in inputs.sampled.values()]
    regions: list[FailureRegion] = []
    while len(regions) < _MAX_REGIONS and 0 < failed.sum() < len(failed):
        if not (box := _likeliest_box(x, failed, is_category)):
            break
        inside = _inside(box, len(x))
        columns = sorted({condition.column for condition in box})
        failures = x[inside & failed]
        regions.append(
            FailureRegion(columns, failures, int(inside.sum()), len(failures) / len(rows))
        )
        x, failed = x[~inside], failed[~inside]
    return regions


def _inside(box: list[_Condition], n: int) -> Bools:
    return np.all([np.ones(n, bool), *(condition.holds for condition in box)], axis=0)


def _likeliest_box(x: Floats, failed: Bools, is_category: list[bool]) -> list[_Condition]:
    """Find the box in which failures are most significantly concentrated, if there is one.

    A box is a list of conditions, each on one input, and is built one condition at a time. The list
    is empty if no box is significant.
    """
    n, failures = len(x), int(failed.sum())
    # Each condition is the best of this many (two sides of each input, at each failed run), so the
    # p-value is multiplied by that number for each.
    log_choices = np.log(2 * x.shape[1] * failures)
    box: list[_Condition] = []
    best, least = [], np.log(_FALSE_ALARMS)
    for _ in range(_MAX_CONDITIONS):
        box.append(_best_condition(x, failed, is_category, _inside(box, n)))
        # A new condition can move the best place for the earlier ones.
        for k in range(len(box) - 1):
            box[k] = _best_condition(x, failed, is_category, _inside(box[:k] + box[k + 1 :], n))
        inside = _inside(box, n)
        log_p = stats.hypergeom.logsf(failed[inside].sum() - 1, n, failures, inside.sum())
        if (log_p := log_p + len(box) * log_choices) < least:
            best, least = list(box), log_p
    return best


def _best_condition(x: Floats, failed: Bools, is_category: list[bool], within: Bools) -> _Condition:
    def options() -> Iterator[tuple[float, _Condition]]:
        for i, column in enumerate(x.T):
            levels, level_of = np.unique(column[within], return_inverse=True)
            counts = np.stack([np.bincount(level_of, failed[within]), np.bincount(level_of)])
            sides: list[tuple[np.ufunc, Any]] = [(np.equal, counts)]
            if not is_category[i]:
                from_above = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
                sides = [(np.less_equal, counts.cumsum(axis=1)), (np.greater_equal, from_above)]
            for compare, (failures, runs) in sides:
                fit = _log_likelihood(failures, runs, failed)
                yield fit.max(), _Condition(i, compare(column, levels[fit.argmax()]))

    return max(options(), key=lambda option: option[0])[1]


def _log_likelihood(failures: Floats, runs: Floats, failed: Bools) -> Floats:
    """Return the log-likelihood of one rate of failure inside each box and a lower one outside.

    `failures` and `runs` are the counts inside each candidate box, and `failed` marks the failures
    among all runs. A box with a lower rate than the rest gets minus infinity.
    """

    def binomial(k: Floats, n: Floats) -> Floats:
        return xlogy(k, k) + xlogy(n - k, n - k) - xlogy(n, n)

    both = binomial(failures, runs) + binomial(failed.sum() - failures, len(failed) - runs)
    return np.where(failures >= failed.mean() * runs, both, -np.inf)
