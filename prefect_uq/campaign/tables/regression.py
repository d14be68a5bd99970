"""Least-squares tests of whether one column of a table follows from others.

Throughout, `column` (n,) is the column in question and `others` (n, k) are those that may explain
it. Categories are given by their codes.
"""

import math
from itertools import combinations

import numpy as np
from scipy import optimize, special, stats

from prefect_uq.arrays import Floats

# A column follows from a formula if the formula leaves less than this share of its variance.
_LEFT_IF_DERIVED = 1e-3
# A fit that leaves less than this share is exact, but for floating-point error.
_LEFT_IF_EXACT = 1e-12
# A fit is believed if there are this many different rows for each of its terms.
_ROWS_PER_TERM = 3
# An exact fit needs only this many more rows than terms.
_SPARE_ROWS_IF_EXACT = 5
# Products of two columns are tried only if they are at most this many.
_MAX_PRODUCTS = 300
# A column with at most this many values gets an indicator term for each of them.
_MAX_INDICATORS = 12
# An exact pattern is believed if unrelated columns would show it with less than this probability.
_MAX_CHANCE = 1e-5
# A threshold is searched for only if a linear fit leaves less than this share of the variance.
_LEFT_IF_THRESHOLD = 0.7
# With fewer rows than this for each column, a merely strong dependence would pass for a threshold.
_ROWS_PER_WEIGHT = 10
# The search for a threshold uses at most this many rows.
_THRESHOLD_ROWS = 400


def unexplained(column: Floats, others: Floats) -> float:
    """Return the share of a column's variance that a flexible fit on the others leaves."""
    left, spare_rows = _fit(column, _flexible_terms(others))
    # This adjusts for the number of terms, as the adjusted R² does.
    return left * (len(column) - 1) / max(spare_rows, 1)


def added_effect(column: Floats, others: Floats, y: Floats) -> tuple[float, float]:
    """Test whether a cubic in `column` explains some of what `others` leave unexplained of `y`.

    Returns the share of that remainder which it explains, and the p-value of the F test.
    """
    terms = _flexible_terms(others)
    before, spare_before = _fit(y, terms)
    after, spare = _fit(y, np.c_[terms, _standardised(column[:, None]) ** [1, 2, 3]])
    if before < _LEFT_IF_EXACT or not 0 < spare < spare_before:
        return 0.0, 1.0
    ratio = (before - after) / (spare_before - spare) / max(after / spare, 1e-300)
    return 1 - after / before, float(stats.f.sf(ratio, spare_before - spare, spare))


def follows_formula(column: Floats, others: Floats) -> bool:
    """Tell whether a column is a simple function of others.

    The functions tried are a rising or falling one of a single column, the greatest or least of
    several, a quadratic and a power law.
    """
    if not others.size:
        return False
    if any(has_same_ranks(column, other) for other in others.T) or _is_extreme(column, others):
        return True
    scaled = _standardised(others)
    models = [(scaled, column), (np.c_[scaled, _products(scaled)], column)]
    if column.min() > 0:
        models.append((np.log(others[:, others.min(axis=0) > 0]), np.log(column)))
    for terms, target in models:
        left, spare_rows = _fit(target, terms)
        has_enough_rows = _ROWS_PER_TERM * (len(target) - spare_rows) <= len(target)
        if (left < _LEFT_IF_DERIVED and has_enough_rows) or (
            left < _LEFT_IF_EXACT and spare_rows >= _SPARE_ROWS_IF_EXACT
        ):
            return True
    return False


def has_same_ranks(column: Floats, other: Floats) -> bool:
    """Tell whether two columns put the rows in exactly the same order, or in the opposite one."""
    if other[column.argmin()] not in (other.min(), other.max()):
        return False
    ranks, other_ranks = stats.rankdata(column), stats.rankdata(other)
    return bool((ranks == other_ranks).all() or (ranks + other_ranks == len(ranks) + 1).all())


def is_step_function(column: Floats, other: Floats) -> bool:
    """Tell whether each value of a column belongs to one interval of another, as a bin does."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    ends = np.array(sorted((other[codes == k].min(), other[codes == k].max()) for k in set(codes)))
    # Of all the arrangements of the column's values, only a few keep equal ones together.
    log_arrangements = math.lgamma(len(column) + 1) - special.gammaln(counts + 1).sum()
    log_chance = math.lgamma(len(counts) + 1) - log_arrangements
    return bool((ends[1:, 0] > ends[:-1, 1]).all() and log_chance < math.log(_MAX_CHANCE))


def is_lookup(column: Floats, others: Floats) -> bool:
    """Tell whether rows that agree in two of the others always agree in the column too."""
    pairs = list(combinations(range(others.shape[1]), 2))
    for pair in pairs if len(pairs) <= _MAX_PRODUCTS else ():
        key = others[:, pair[0]] + 1j * others[:, pair[1]]
        _, first, combination = np.unique(key, return_index=True, return_inverse=True)
        if (column != column[first][combination]).any():
            continue
        # By chance, each repeat of a combination would have to draw the same value again. That is
        # likely enough if one of the two columns nearly determines the value by itself.
        agreement = max(_agreement(column, others[:, k]) for k in pair)
        if len(pairs) * agreement ** (len(column) - len(first)) < _MAX_CHANCE:
            return True
    return False


def _agreement(column: Floats, other: Floats) -> float:
    """Return the probability that two rows with the same value of `other` agree in the column."""
    counts = stats.contingency.crosstab(other, column).count
    return float((counts**2).sum() / (counts.sum(axis=1) ** 2).sum())


def is_threshold(column: Floats, others: Floats) -> bool:
    """Tell whether a two-valued column flags where a sum or product of others exceeds a limit."""
    step = -(-len(column) // _THRESHOLD_ROWS)
    is_high, others = column[::step] > column.min(), others[::step]
    n, k = others.shape
    # Hyperplanes can split n points in at most this many ways (Cover's counting theorem).
    splits = 2 * sum(math.comb(n - 1, size) for size in range(k + 1))
    if not k or n < _ROWS_PER_WEIGHT * k or splits / math.comb(n, int(is_high.sum())) > _MAX_CHANCE:
        return False
    for terms in (others, np.log(others[:, others.min(axis=0) > 0])):
        if _fit(is_high * 1.0, terms := _standardised(terms))[0] < _LEFT_IF_THRESHOLD:
            sides = np.where(is_high, -1, 1)[:, None] * np.c_[np.ones(n), terms]
            costs = np.zeros(sides.shape[1])
            if optimize.linprog(costs, sides, -np.ones(n), bounds=(None, None)).success:
                return True
    return False


def _is_extreme(column: Floats, others: Floats) -> bool:
    """Tell whether a column is, in every row, the greatest or the least of some other columns."""
    for sign in (1, -1):
        bounded = others[:, (sign * others <= sign * column[:, None]).all(axis=0)]
        if (bounded == column[:, None]).any(axis=1).all():
            return True
    return False


def _standardised(x: Floats) -> Floats:
    return (x - x.mean(axis=0)) / x.std(axis=0).clip(1e-300)


def _products(x: Floats) -> Floats:
    """Return the squares and the products of two columns, or nothing if they are too many."""
    i, j = np.triu_indices(x.shape[1])
    return x[:, i] * x[:, j] if len(i) <= _MAX_PRODUCTS else x[:, :0]


def _flexible_terms(others: Floats) -> Floats:
    """Return linear terms, indicators and products of the columns, as far as the rows allow."""
    scaled = _standardised(others)
    levels = [np.unique(column) for column in others.T]
    indicators = [
        column[:, None] == values[2:]
        for column, values in zip(others.T, levels, strict=True)
        if len(values) <= _MAX_INDICATORS
    ]
    terms = others[:, :0]
    for more in (scaled, np.hstack([terms, *indicators]), _products(scaled)):
        if 2 * (terms.shape[1] + more.shape[1]) <= len(others):
            terms = np.c_[terms, more]
    return terms


def _fit(target: Floats, terms: Floats) -> tuple[float, int]:
    """Return the share of variance that least squares leaves, and its degrees of freedom."""
    terms, target = np.c_[np.ones(len(terms)), terms], target - target.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(terms, target, rcond=1e-10)
    left = (target - terms @ coefficients).var() / target.var() if target.any() else 0.0
    return float(left), len(target) - int(rank)
