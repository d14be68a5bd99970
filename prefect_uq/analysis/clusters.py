"""Folds for imported runs, which were often not drawn independently.

The runs of a Saltelli or Morris design, a sweep, a grid or an optimiser's path predict each other
far better than they predict a fresh point. So runs that belong together are held out together, and
count as one. Runs that cannot stand for the inputs' distribution train and are never held out.
"""

import numpy as np
from scipy import sparse, spatial, stats

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import NO_FOLD

# The share of independent runs that get tied to another by chance.
_FALSE_LINKS = 0.02
# Runs are compared with this many neighbours along each of at most this many inputs.
_NEIGHBOURS, _SORTED_INPUTS = 3, 16
# An input with at most this many levels, each used twice on average, is on a grid. Held-out runs
# there say nothing of the gaps between the levels.
_GRID_LEVELS = 32
# Without a cluster of over this share of the runs, the rest would be too poor a basis to judge by.
_LARGEST_CLUSTER = 1 / 3
_SMALL_CLUSTER = 4
# The chance at which the runs are taken not to follow the inputs' distribution.
_UNREPRESENTATIVE = 1e-3
# Runs crowd each other when closer than this share of the spacing of as many scattered ones.
_CROWDED_SPACING = 0.15


def fold_imported(unit: Floats, dealt: Ints) -> tuple[Ints, Floats]:
    """Return each run's fold and its weight as evidence.

    `unit` (n, k) has the probabilities of independent continuous inputs. `dealt` has the folds that
    the runs keep if each stands alone.
    """
    if not unit.size:
        return dealt, np.ones(len(dealt))
    _, first, cluster, sizes = np.unique(
        _clusters(unit), return_index=True, return_inverse=True, return_counts=True
    )
    judged = sizes <= max(_LARGEST_CLUSTER * len(unit), _SMALL_CLUSTER)
    if not judged.any() or not _is_representative(unit[first[judged]]):
        return np.full(len(unit), NO_FOLD), np.zeros(len(unit))
    is_scattered = 2 * len(sizes) > len(unit)
    folds = dealt[first] if is_scattered else np.arange(len(sizes)) % (dealt.max() + 1)
    return np.where(judged, folds, NO_FOLD)[cluster], (judged / sizes)[cluster]


def uncrowded(unit: Floats) -> Bools:
    """Keep the first of runs that lie very close together, as an optimiser's last steps do.

    A surrogate tuned on them all would learn that one spot's fine detail at the cost of the rest.
    """
    kept, tree = np.ones(len(unit), bool), spatial.KDTree(unit)
    reach = _CROWDED_SPACING * max(len(unit), 1) ** (-1 / unit.shape[1])
    for row, point in enumerate(unit):
        if kept[row]:
            kept[tree.query_ball_point(point, reach, p=np.inf)] = False
            kept[row] = True
    return kept


def _clusters(unit: Floats) -> Ints:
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
    """Fisher's test, on the chance that independent runs lie this close in each input."""
    surprise = -np.log(gaps * (2 - gaps)).sum(axis=1)
    return surprise > stats.gamma.isf(_FALSE_LINKS / n, gaps.shape[1])


def _is_representative(unit: Floats) -> bool:
    chances = stats.kstest(unit, "uniform", axis=0).pvalue
    return bool(np.min(chances) * unit.shape[1] > _UNREPRESENTATIVE)
