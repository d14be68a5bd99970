"""Estimating the inputs' distributions from the columns of a table.

A continuous column is tested against the uniform, log-uniform, normal and lognormal distributions
with the Cramér–von Mises statistic, and the likeliest of those that fit is chosen. Dependence
between columns is described by Spearman's rank correlation.
"""

import math
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from prefect_uq.arrays import Floats
from prefect_uq.samplers.correlation import copula_matrix
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input

# The statistic of a uniform sample exceeds this one time in a thousand.
_UNIFORM_LIMIT = 1.17
# The statistic of a normal sample, with estimated parameters, exceeds this one time in a hundred.
_NORMAL_LIMIT = 0.18
# A range's true end lies within this many mean gaps of the last value, 49 times in 50.
_GAPS_TO_THE_END = 4
# An end is moved to a round number only if such numbers are this many times further apart than the
# interval in which the end may lie. The interval then seldom holds one by chance.
_ROUND_STEP_PER_SPAN = 5
# A logarithmic distribution is chosen only if its log-likelihood is higher by this much.
_COST_OF_A_LOGARITHM = 2.0
# No common distribution fits a column in which one value, often zero, has this share of the rows.
_PILE_SHARE = 0.2
# That value must also be this many times as frequent as any other.
_PILE_RATIO = 3
# An empirical distribution has at most this many points.
_MOST_POINTS = 41
# It has one point for every so many values of the column.
_VALUES_PER_POINT = 8
# Parameters are rounded to this many significant digits of the column's spread.
_DIGITS = 5
# A correlation matrix is shrunk until its least eigenvalue is this large.
_LEAST_EIGENVALUE = 1e-4
# Each step of that shrinking multiplies the correlations by this.
_SHRINKING = 0.995


def estimate_again(item: Input, x: Floats) -> Input:
    """Return the input as it would have been estimated from the values `x`, for a bootstrap."""
    if not item.estimated_from:
        return item
    if "weights" in item.spec:
        counts = [np.sum(x == item.code_of(value)) for value in item.spec["values"]]
        # Half a count is added, since a value that was not drawn must still have a weight.
        return parse_input(item.spec | {"weights": np.add(counts, 0.5).tolist()})
    # Rounded ends would equal the study's own every time, and so hide their uncertainty.
    if item.spec["distribution"] == "integer":
        return parse_input(fit_integers(x, round_ends=False)) if np.ptp(x) else item
    return item if item.discrete else parse_input(fit_continuous(x, round_ends=False))


def fit_continuous(values: Floats, *, round_ends: bool = True) -> dict[str, Any]:
    """Return the likeliest common distribution that fits, or else an empirical one."""
    # Designs such as Saltelli's use each value several times.
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > max(
        _PILE_SHARE * len(values), _PILE_RATIO * np.sort(counts)[:-1].max(initial=1)
    ):
        return _empirical(values)
    options: list[tuple[float, dict[str, Any]]] = []
    for is_log in (False, True) if distinct[0] > 0 else (False,):
        x = np.log(values) if is_log else values
        cost = is_log * (x.mean() * len(distinct) + _COST_OF_A_LOGARITHM)
        low, high = _range(x, len(distinct), is_log, round_ends)
        ends = [float(f"{math.exp(end):.12g}") if is_log else end for end in (low, high)]
        if _misfit((x - low) / (high - low), len(distinct)) < _UNIFORM_LIMIT:
            spec: dict[str, Any] = {"distribution": "loguniform" if is_log else "uniform"}
            likelihood = -len(distinct) * math.log(np.ptp(x)) - 2
            options.append((likelihood - cost, spec | {"low": ends[0], "high": ends[1]}))
        mean, std = x.mean(), x.std(ddof=1)
        if _misfit(ndtr((x - mean) / std), len(distinct)) < _NORMAL_LIMIT:
            keys = ("lognormal", "log_mean", "log_std") if is_log else ("normal", "mean", "std")
            spec = {"distribution": keys[0], keys[1]: _near(mean, std), keys[2]: _near(std, std)}
            likelihood = -len(distinct) * math.log(std * math.sqrt(2 * math.pi * math.e))
            options.append((likelihood - cost, spec))
    return max(options, key=lambda option: option[0])[1] if options else _empirical(values)


def fit_integers(values: Floats, *, round_ends: bool = True) -> dict[str, Any]:
    """Return the range of integers over which the values are evenly spread."""
    low, high = float(values.min()), float(values.max())
    # The ends lie about one mean gap beyond the values, which matters once that is over one.
    if high - low > len(values):
        ends = _range(values.astype(float), len(values), is_log=False, round_ends=round_ends)
        # A count stays positive if it is so in the table.
        low, high = min(low, max(ends[0], 1) if low > 0 else ends[0]), max(high, ends[1])
    return {"distribution": "integer", "low": round(low), "high": round(high)}


def _misfit(probabilities: Floats, independent: int) -> float:
    """Return Cramér–von Mises' statistic for this many independent values."""
    even = (np.arange(len(probabilities)) + 0.5) / len(probabilities)
    # Values that were rounded when saved share the middle of their step.
    ranks = even[0] + (stats.rankdata(probabilities) - 1) / len(probabilities)
    return float(independent * np.mean((probabilities - ranks) ** 2))


def _range(x: Floats, distinct: int, is_log: bool, round_ends: bool) -> tuple[float, float]:
    """Estimate the ends of a uniform distribution from its sample, which may be of logarithms."""
    gap, ends = np.ptp(x) / (distinct - 1), []
    scale: Any = np.exp if is_log else np.float64
    for last, outwards in ((x.min(), -gap), (x.max(), gap)):
        span = sorted(scale([last, last + _GAPS_TO_THE_END * outwards]))
        end = _strikingly_round(*span) if round_ends else None
        if end is None:
            end = _near(scale(last + outwards), span[1] - span[0], digits=2)
        ends.append(math.log(end) if is_log else end)
    return ends[0], ends[1]


def _strikingly_round(low: float, high: float) -> float | None:
    """Return a number between two that is too round to be there by chance, if any is."""
    if low <= 0 <= high:
        return 0.0
    least = _ROUND_STEP_PER_SPAN * (high - low)
    power = 10.0 ** math.ceil(math.log10(least))
    step = power / 2 if power / 2 >= least else power
    nearest = float(f"{round((low + high) / 2 / step) * step:.15g}")
    return nearest if low <= nearest <= high else None


def _near(value: float, spread: float, digits: int = _DIGITS) -> float:
    """Round a value to the decimal place at which `spread` has `digits` significant digits."""
    return round(float(value), digits - 1 - math.floor(math.log10(spread)))


def _empirical(values: Floats) -> dict[str, Any]:
    """Return the distribution that joins some quantiles of the values by straight lines.

    The quantiles are evenly spaced in normal scores, which puts enough of them in the tails.
    """
    n = len(values)
    count = int(np.clip(n // _VALUES_PER_POINT, 3, _MOST_POINTS))
    scores = np.linspace(-1, 1, count) * stats.norm.isf(1 / n)
    levels = np.r_[0, ndtr(scores[1:-1]).round(8), 1]
    points = np.array(np.quantile(values, levels))
    points[1:-1] = np.clip([_near(p, np.ptp(values) / n) for p in points[1:-1]], *points[[0, -1]])
    rising = np.r_[True, np.diff(points) > 0]
    levels = np.r_[levels[rising][:-1], 1]
    return {
        "distribution": "empirical",
        "points": points[rising].tolist(),
        "probabilities": levels.tolist(),
    }


def fit_correlation(x: Floats, linked: np.ndarray) -> Floats:
    """Return Spearman's matrix of the columns: zero where not `linked`, and fit for a copula."""
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(np.corrcoef(stats.rankdata(x, axis=0), rowvar=False))
    identity = np.eye(x.shape[1])
    # Linked inputs never get exactly zero, which would make the study treat them as independent.
    apart = np.where(matrix.round(4) == 0, 1e-4, matrix.round(4)) * linked * (1 - identity)
    while (
        min(np.linalg.eigvalsh(m)[0] for m in (apart + identity, copula_matrix(apart + identity)))
        < _LEAST_EIGENVALUE
    ):
        apart = np.trunc(apart * _SHRINKING * 1e6) / 1e6
    return apart + identity
