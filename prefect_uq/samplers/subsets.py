"""Space-filling subsets: choose candidates so that none is far from a chosen one."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Seed

_MAX_GREEDY_WORK = 2**34  # rows times candidates times inputs
_MAX_EXCHANGE_PAIRS = 2**24  # rows times candidates
_ENTRANTS = 64  # candidates tried in each exchange


def check_subset(n: int, count: int, d: int, *, exchange: bool) -> None:
    """Refuse a subset of `n` from `count` candidates that is impossible or too slow."""
    if n > count:
        raise checks.wrong_size(f"The subset is drawn from {count} candidates", n, [count])
    if n * count * d > _MAX_GREEDY_WORK or (exchange and n * count > _MAX_EXCHANGE_PAIRS):
        raise ValueError(
            f"Choosing {n:,} of {count:,} candidates is too slow. Use fewer of either"
            + (", or the greedy algorithm." if exchange else ".")
        )


def greedy_subset(candidates: ArrayLike, n: int, *, rng: Seed = None) -> np.ndarray:
    """Start from a random candidate, and keep adding the one furthest from those chosen.

    `candidates` has shape (m, d). Returns `n` row numbers, in the order chosen. Their fill distance
    is at most twice the best possible.

    Examples
    --------
    >>> greedy_subset(np.arange(9.0)[:, None], 3, rng=0)
    array([7, 0, 3])
    """
    x, n = checks.points("candidates", candidates), checks.whole("n", n)
    check_subset(n, *x.shape, exchange=False)
    chosen = [int(np.random.default_rng(rng).integers(len(x)))]
    gap = np.full(len(x), np.inf)
    while len(chosen) < n:
        np.minimum(gap, cdist(x[chosen[-1:]], x, "sqeuclidean")[0], out=gap)
        gap[chosen[-1]] = -1  # a repeated candidate is at distance 0, and must come first
        chosen.append(int(np.argmax(gap)))
    return np.array(chosen)


def exchange_subset(candidates: ArrayLike, n: int, *, rng: Seed = None) -> np.ndarray:
    """Improve `greedy_subset` by exchanging one point at a time while the fill distance falls.

    `candidates` has shape (m, d). Returns `n` row numbers. Each step tries the 64 candidates
    nearest the worst-served one against every chosen point, for at most ``4 * n`` steps.

    Examples
    --------
    >>> exchange_subset(np.arange(9.0)[:, None], 1, rng=0)
    array([4])
    """
    x, n = checks.points("candidates", candidates), checks.whole("n", n)
    check_subset(n, *x.shape, exchange=True)
    chosen = greedy_subset(x, n, rng=rng)
    distance = cdist(x, x[chosen], "sqeuclidean")
    owner, nearest, second = _two_nearest(distance)
    for _ in range(4 * n):
        # Only a point nearer the worst-served candidate than its present one can help.
        worst = np.argmax(nearest)
        reach = cdist(x[[worst]], x, "sqeuclidean")[0]
        entrants = np.argsort(reach, kind="stable")[:_ENTRANTS]
        best, exchange = nearest[worst], None
        for entrant in entrants[reach[entrants] < best]:
            to_entrant = cdist(x[[entrant]], x, "sqeuclidean")[0]
            orphaned = np.zeros(n)
            np.maximum.at(orphaned, owner, np.minimum(second, to_entrant))
            leaver = np.argmin(orphaned)
            fill = max(orphaned[leaver], np.minimum(nearest, to_entrant).max())
            if fill < best:
                best, exchange = fill, (leaver, entrant, to_entrant)
        if exchange is None:
            break
        leaver, entrant, to_entrant = exchange
        stale = np.minimum(distance[:, leaver], to_entrant) <= second
        chosen[leaver], distance[:, leaver] = entrant, to_entrant
        owner[stale], nearest[stale], second[stale] = _two_nearest(distance[stale])
    return chosen


def _two_nearest(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the column of its least entry, that entry, and the next least."""
    padded = np.column_stack([distance, np.full(len(distance), np.inf)])
    padded.partition(1, axis=1)
    return distance.argmin(axis=1), padded[:, 0].copy(), padded[:, 1].copy()
