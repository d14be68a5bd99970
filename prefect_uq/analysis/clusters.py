"""Folds for imported runs, which were often not drawn independently.

The runs of a Saltelli or Morris design, a sweep, a grid or an optimiser's path predict each other
far better than they predict a fresh point. So runs that belong together are held out together, and
count as one. Runs that do not follow the inputs' distribution only train the surrogate.
"""

import numpy as np
from scipy import sparse, spatial, stats

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import NO_FOLD

# The share of independent runs that are put in a cluster with another by chance.
_FALSE_LINKS = 0.02
# When the runs are sorted by an input, each is compared with this many of the next.
_NEIGHBOURS = 3
# The runs are sorted by at most this many of the inputs in turn.
_SORTED_INPUTS = 16
# An input with at most this many levels, each used twice on average, is on a grid. Held-out runs
# there say nothing of the gaps between the levels.
_GRID_LEVELS = 32
# A cluster with more than this share of the runs is never held out, as too few would be left.
_LARGEST_CLUSTER = 1 / 3
# A cluster of at most this many runs may be held out, however few runs there are.
_SMALL_CLUSTER = 4
# The runs do not follow the inputs' distribution if a Kolmogorov–Smirnov p-value is below this.
_UNREPRESENTATIVE = 1e-3
# Runs crowd each other when closer than this share of the spacing of as many scattered ones.
_CROWDED_SPACING = 0.15
# Even a small table is dealt into this many cross-validation folds, so that each fit keeps most of
# its runs.
_MIN_FOLDS = 8


def folds_of_import(x: Floats, fold_size: int) -> Ints:
    """Deal newly imported runs into folds of about `fold_size` runs, numbered from 0."""
    return deal_into_folds(x, max(-(-len(x) // fold_size), min(len(x), _MIN_FOLDS)))


def deal_into_folds(x: Floats, folds: int) -> Ints:
    """Give each run (n, d) a cross-validation fold, whatever the order of the rows.

    The distinct points are sorted, first by the inputs with fewest values, and each stretch of
    `folds` points is dealt out at random. Every fold then gets its share of each category and each
    part of a sweep, and no fold coincides with one level of a grid.
    """
    fewest_first = np.argsort([len(np.unique(column)) for column in x.T], kind="stable")
    points, point_of = np.unique(x[:, fewest_first], axis=0, return_inverse=True)
    rounds = np.tile(np.arange(folds), (-(-len(points) // folds), 1))
    return np.random.default_rng(0).permuted(rounds, axis=1).ravel()[point_of.ravel()]


def fold_imported(unit: Floats, dealt: Ints) -> tuple[Ints, Floats]:
    """Return each imported run's cross-validation fold, and its weight in the held-out error.

    `unit` (n, k) has k independent continuous inputs, each mapped to (0, 1) by its distribution
    function. `dealt` has the folds that the runs keep if none lies close to another.

    Runs that cluster share one fold and a total weight of 1. A run gets `NO_FOLD` and weight 0, and
    so is never held out, if its cluster is too large or the runs do not follow the distribution.
    """
    if not unit.size:
        return dealt, np.ones(len(dealt))
    # Sorting first makes the result the same for any order of the rows.
    order = np.lexsort(unit.T[::-1])
    folds, weights = _fold_clusters(unit[order], dealt[order])
    return folds[np.argsort(order)], weights[np.argsort(order)]


def _fold_clusters(unit: Floats, dealt: Ints) -> tuple[Ints, Floats]:
    """Return each run's fold and weight, with one fold and a total weight of 1 for each cluster.

    `unit` has the runs as points in the unit cube, and `dealt` has the folds they would have alone.
    A cluster too large to hold out gets `NO_FOLD` and weight 0. So do all the runs, if the other
    clusters are not spread uniformly over the cube, since they then cannot measure the error.
    """
    # Each cluster is represented by a random one of its runs, as the lowest would bias the test.
    shuffled = np.random.default_rng(0).permutation(len(unit))
    clusters = _clusters(unit)
    _, cluster, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    first = shuffled[np.unique(clusters[shuffled], return_index=True)[1]]
    judged = sizes <= max(_LARGEST_CLUSTER * len(unit), _SMALL_CLUSTER)
    if not judged.any() or not _is_representative(unit[first[judged]]):
        return np.full(len(unit), NO_FOLD), np.zeros(len(unit))
    is_scattered = 2 * len(sizes) > len(unit)
    folds = dealt[first] if is_scattered else np.arange(len(sizes)) % (dealt.max() + 1)
    return np.where(judged, folds, NO_FOLD)[cluster], (judged / sizes)[cluster]


def uncrowded(unit: Floats) -> Bools:
    """Mark the runs to keep, which is one from each group that lies very close together.

    `unit` has the runs as points in the unit cube. An optimiser's steps form such groups, and a
    surrogate tuned on them all would learn that one spot's fine detail at the cost of the rest.
    """
    kept, tree = np.ones(len(unit), bool), spatial.KDTree(unit)
    radius = _CROWDED_SPACING * max(len(unit), 1) ** (-1 / unit.shape[1])
    for row in np.lexsort(unit.T):
        if kept[row]:
            kept[tree.query_ball_point(unit[row], radius, p=np.inf)] = False
            kept[row] = True
    return kept


def _clusters(unit: Floats) -> Ints:
    """Return the number of each run's cluster, given the runs as points in the unit cube.

    Two runs are linked if they lie very close, or share a value of an input that has only a few. A
    cluster is a set of runs that are linked directly or through others.
    """
    n, links = len(unit), []
    levels = [np.unique(column) for column in unit.T]
    # Values that were rounded when saved are equal by chance, so no gap counts as finer than this.
    finest = np.array([np.diff(values).min(initial=1.0) / 4 for values in levels])
    for i, column in enumerate(unit.T):
        order = np.argsort(column, kind="stable")
        if len(levels[i]) <= min(_GRID_LEVELS, n / 2):
            pairs = np.stack([order[:-1], order[1:]])
            links.append(pairs[:, column[pairs[0]] == column[pairs[1]]])
        for step in range(1, _NEIGHBOURS + 1) if i < _SORTED_INPUTS else ():
            pairs = np.stack([order[:-step], order[step:]])
            gaps = np.maximum(np.abs(unit[pairs[0]] - unit[pairs[1]]), finest)
            links.append(pairs[:, _are_too_close(gaps, n)])
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(n, n))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def _are_too_close(gaps: Floats, n: int) -> Bools:
    """Tell which pairs of runs, with these `gaps` in each input, are too close to be independent.

    Each gap has a p-value, and Fisher's method combines them.
    """
    surprise = -np.log(gaps * (2 - gaps)).sum(axis=1)
    return surprise > stats.gamma.isf(_FALSE_LINKS / n, gaps.shape[1])


def _is_representative(unit: Floats) -> bool:
    """Tell whether points in the unit cube pass a test of uniformity in every coordinate."""
    chances = stats.kstest(unit, "uniform", axis=0).pvalue
    return bool(np.min(chances) * unit.shape[1] > _UNREPRESENTATIVE)
