"""Whether the columns of a table of runs depend on each other.

There are three tests, each for a pair of columns of x (n, d): Spearman's rank correlation, a
chi-squared test on binned ranks, and a permutation test on the combinations that never occur.
"""

import math
from itertools import combinations

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from prefect_uq.arrays import Floats, Ints

# The share of tables of independent columns in which each test finds some dependence.
_FALSE_ALARMS = 0.001
# A weaker rank correlation moves no index by more than about this much, and is ignored.
_LEAST_STRENGTH = 0.05
# The tests use at most this many rows.
_MOST_ROWS = 20_000
# The chi-squared test divides each column into at most this many bins.
_MOST_BINS = 8
# It uses fewer bins if a cell would hold fewer rows than this on average.
_ROWS_PER_CELL = 10
# A column with at most this many values holds levels, which independent rows repeat too.
_FEW_VALUES = 32
# With at most this many, they are levels even if they look like random numbers.
_FEW_LEVELS = 12
# A round number has at most this many significant digits.
_ROUND_DIGITS = 4
# So many empty cells, all around the edge of a contingency table, show a constraint on a grid.
_CONSTRAINED_CELLS = 6
# Combinations that never occur matter if independence would give them this share of the rows.
_LEAST_MISSING_SHARE = 0.1
# The permutation test draws its random tables in batches of this size, and at most so many in all.
_TABLES_PER_BATCH = 200
_MOST_TABLES = 20_000
# It stops early if the table lies this many standard deviations from the random ones.
_CLEAR_DEVIATIONS = 8


def typical_rows(x: Floats) -> Floats:
    """Return a random subset of the rows, of bounded size, whatever order they come in."""
    return (
        x[np.lexsort(x.T)[np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS]]]
        if x.size
        else x
    )


def groups_of(pairs: list[tuple[int, int]], columns: int) -> list[list[int]]:
    """Return the groups of two or more columns that the pairs link, directly or through others."""
    linked = np.eye(columns, dtype=bool)
    for pair in pairs:
        linked[pair] = True
    count, group_of = connected_components(linked, directed=False)
    groups = (np.flatnonzero(group_of == number).tolist() for number in range(count))
    return [group for group in groups if len(group) > 1]


def looks_sampled(column: Floats) -> bool:
    """Tell whether a column's values were drawn from a range, however often each is repeated.

    The levels of a sweep are few, or evenly spaced, or round numbers.
    """
    values = np.unique(column)
    if len(values) <= _FEW_LEVELS:
        return False
    scales = [values, np.log(values)] if values[0] > 0 else [values]
    is_even = any(np.diff(scale).max() < 1.1 * np.diff(scale).min() for scale in scales)
    some = values[:: -(-len(values) // _FEW_VALUES)]
    is_round = np.isclose([float(f"{v:.{_ROUND_DIGITS}g}") for v in some], some, 1e-7, 0)
    return not is_even and bool(is_round.mean() < 0.5)


def _has_levels(column: Floats) -> bool:
    return len(np.unique(column)) <= _FEW_VALUES and not looks_sampled(column)


def _independent_rows(x: Floats) -> Floats:
    """Return how many independent values each column has. Saltelli's design repeats each one."""
    return np.array([len(x) if _has_levels(c) else len(np.unique(c)) for c in x.T], float)


def correlated_pairs(x: Floats, false_alarms: float = _FALSE_ALARMS) -> list[tuple[int, int]]:
    """Return the pairs of columns whose rank correlation is significant."""
    x, pairs = typical_rows(x), list(combinations(range(x.shape[1]), 2))
    if not pairs:
        return []
    rho, rows = np.abs(np.corrcoef(stats.rankdata(x, axis=0), rowvar=False)), _independent_rows(x)
    found = []
    for i, j in (pair for pair in pairs if rho[pair] > _LEAST_STRENGTH):
        # Rounding repeats values too, but seldom pairs of them. Saltelli's design has only twice as
        # many different pairs as it has independent rows.
        n = max(min(rows[i], rows[j]), len(np.unique(x[:, i] + 1j * x[:, j])) / 2, 3)
        t = rho[i, j] * math.sqrt((n - 2) / max(1 - rho[i, j] ** 2, 1e-12))
        if 2 * special.stdtr(n - 2, -t) < false_alarms / len(pairs):
            found.append((i, j))
    return found


def otherwise_dependent_pairs(x: Floats, correlation: Floats | None) -> list[tuple[int, int]]:
    """Return the pairs that depend on each other beyond what these rank correlations describe."""
    x, pairs = typical_rows(x), list(combinations(range(x.shape[1]), 2))
    rng, rows, found = np.random.default_rng(0), _independent_rows(x), []
    # Ties are broken at random, so that any independent column is uniform.
    order = np.stack([np.lexsort((rng.random(len(x)), column)) for column in x.T], axis=1)
    scores = special.ndtri((np.argsort(order, axis=0) + 0.5) / len(x))
    for i, j in pairs:
        n, rest = min(rows[i], rows[j]), scores[:, j]
        if (bins := min(int(np.sqrt(n / _ROWS_PER_CELL)), _MOST_BINS)) < 3:
            continue
        if correlation is not None and correlation[i, j]:
            # Remove the part of the dependence that the correlation describes.
            rest = rest - np.polyfit(scores[:, i], rest, 1)[0] * scores[:, i]
        cells = [np.argsort(np.argsort(v)) * bins // len(x) for v in (scores[:, i], rest)]
        shares = np.bincount(cells[0] * bins + cells[1], minlength=bins**2) * bins**2 / len(x)
        excess = np.mean((shares - 1) ** 2)
        chance = stats.chi2.sf(excess * n, (bins - 1) ** 2)
        if chance < _FALSE_ALARMS / len(pairs) and excess > 4 * _LEAST_STRENGTH**2:
            found.append((i, j))
    return sorted({*found, *pairs_with_gaps(x)})


def pairs_with_gaps(
    x: Floats, pairs: list[tuple[int, int]] | None = None, level: float | None = None
) -> list[tuple[int, int]]:
    """Return the pairs of columns that occur in too few of their combinations to be independent.

    By default, every pair of columns with few distinct values is tested. `level` is each test's
    significance level.
    """
    x = typical_rows(np.unique(x, axis=0))
    if pairs is None:
        repeating = [k for k, column in enumerate(x.T) if 2 * len(np.unique(column)) <= len(x)]
        with_levels = [k for k in repeating if _has_levels(x[:, k])]
        pairs = list(combinations(with_levels, 2))
    level = level or _FALSE_ALARMS / max(len(pairs), 1)
    tables = (stats.contingency.crosstab(x[:, i], x[:, j]).count for i, j in pairs)
    return [pair for pair, table in zip(pairs, tables, strict=True) if _has_gaps(table, level)]


def _has_gaps(table: Ints, level: float) -> bool:
    """Test whether a contingency table has more empty cells than random ones with its margins."""
    rows, columns, empty = table.sum(axis=1), table.sum(axis=0), (table == 0).sum()
    if np.outer(rows, columns)[table == 0].sum() < _LEAST_MISSING_SHARE * table.sum() ** 2:
        return False
    # A grid with a constraint such as width <= length has one unbroken stretch in each direction.
    starts = [(np.diff(1 * (side > 0), prepend=0) == 1).sum(axis=1) for side in (table, table.T)]
    if empty >= _CONSTRAINED_CELLS and np.ptp(table[table > 0]) == 0 and max(map(max, starts)) == 1:
        return True
    random_tables = stats.random_table(rows, columns, seed=0)
    draws, as_empty = min(4 / level, _MOST_TABLES), 0
    for _ in range(math.ceil(draws / _TABLES_PER_BATCH)):
        by_chance = (random_tables.rvs(_TABLES_PER_BATCH) == 0).sum(axis=(1, 2))
        if empty - by_chance.mean() > _CLEAR_DEVIATIONS * max(by_chance.std(), 0.5):
            return True
        as_empty += (by_chance >= empty).sum()
        if as_empty > level * draws:
            return False
    return True
