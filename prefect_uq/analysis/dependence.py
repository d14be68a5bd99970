"""Whether the columns of a table of runs depend on each other."""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.special import ndtri

from prefect_uq.arrays import Floats

# The share of tables of independent columns in which each test finds some dependence.
_FALSE_ALARMS = 0.005
# A weaker dependence moves no index by more than about this much, however certain it is.
_LEAST_STRENGTH = 0.05
_MOST_ROWS, _MOST_BINS, _ROWS_PER_CELL = 20_000, 8, 10
# With at most this many values a column is binned by them.
_FEW_VALUES = 32
# A column follows from others if they leave this share of its variance.
_LEFT_IF_DERIVED, _ROWS_PER_TERM, _MOST_TERMS = 1e-3, 3, 300


def _thinned(x: Floats) -> Floats:
    return x[np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS])]


def _independent_rows(x: Floats) -> Floats:
    """Return by column how many of the rows are new, since designs may repeat each value."""
    counts = np.array([len(np.unique(column)) for column in x.T], float)
    return np.where(counts > _FEW_VALUES, counts, len(x))


def correlated_pairs(x: Floats) -> list[tuple[int, int]]:
    """Return the pairs of columns whose rank correlation is no accident."""
    x, pairs = _thinned(x), list(combinations(range(x.shape[1]), 2))
    if not pairs:
        return []
    rho, rows = np.abs(np.corrcoef(stats.rankdata(x, axis=0), rowvar=False)), _independent_rows(x)
    limit = stats.norm.isf(_FALSE_ALARMS / 2 / len(pairs))
    least = np.maximum(limit / np.sqrt(np.minimum.outer(rows, rows) - 1), _LEAST_STRENGTH)
    return [pair for pair in pairs if rho[pair] > least[pair]]


def otherwise_dependent_pairs(x: Floats, correlation: Floats | None) -> list[tuple[int, int]]:
    """Return the pairs that depend on each other beyond what these rank correlations describe."""
    x, pairs = _thinned(x), list(combinations(range(x.shape[1]), 2))
    rng, rows, found = np.random.default_rng(0), _independent_rows(x), []
    # Ties are broken at random, so that any independent column is uniform.
    order = np.stack([np.lexsort((rng.random(len(x)), column)) for column in x.T], axis=1)
    scores = ndtri((np.argsort(order, axis=0) + 0.5) / len(x))
    for i, j in pairs:
        n, rest = min(rows[i], rows[j]), scores[:, j]
        if (bins := min(int(np.sqrt(n / _ROWS_PER_CELL)), _MOST_BINS)) < 3:
            continue
        if correlation is not None and correlation[i, j]:
            rest = rest - np.polyfit(scores[:, i], rest, 1)[0] * scores[:, i]
        cells = [np.argsort(np.argsort(v)) * bins // len(x) for v in (scores[:, i], rest)]
        shares = np.bincount(cells[0] * bins + cells[1], minlength=bins**2) * bins**2 / len(x)
        excess = np.mean((shares - 1) ** 2)
        chance = stats.chi2.sf(excess * n, (bins - 1) ** 2)
        if chance < _FALSE_ALARMS / len(pairs) and excess > 4 * _LEAST_STRENGTH**2:
            found.append((i, j))
    return found


def follows_from(column: Floats, others: Floats) -> bool:
    """Tell whether a column is a simple function of others: a quadratic, a power law or a rank."""
    both = _thinned(np.c_[others, column])[: _MOST_ROWS // 5]
    column, others = both[:, -1], both[:, :-1]
    if not others.size or len(np.unique(column)) <= _FEW_VALUES // 4:
        return False
    ranks = stats.rankdata(both, axis=0)
    if any(
        (r == ranks[:, -1]).all() or (r + ranks[:, -1] == len(r) + 1).all() for r in ranks.T[:-1]
    ):
        return True
    scaled = (others - others.mean(axis=0)) / others.std(axis=0).clip(1e-300)
    i, j = np.triu_indices(others.shape[1])
    models = [(scaled, column)]
    if len(i) <= _MOST_TERMS:
        models.append((np.c_[scaled, scaled[:, i] * scaled[:, j]], column))
    if column.min() > 0:
        models.append((np.log(others[:, others.min(axis=0) > 0]), np.log(column)))
    for terms, target in models:
        if _ROWS_PER_TERM * (terms.shape[1] + 1) <= len(np.unique(target)):
            terms = np.c_[np.ones(len(terms)), terms]
            left = target - terms @ np.linalg.lstsq(terms, target - target.mean())[0]
            if left.var() < _LEFT_IF_DERIVED * target.var():
                return True
    return False
