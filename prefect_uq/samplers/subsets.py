"""Space-filling subsets: choosing n of m candidates so that none is far from a chosen one.

The fill distance of a subset is the largest distance from any candidate to its nearest chosen
point. Minimising it exactly is intractable, so a greedy and an exchange heuristic are used [1].

[1] Chiarandini, "Sampling Plans" (lecture slides, University of Southern Denmark).
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Seed

# The largest product of chosen rows, candidates and inputs that either algorithm accepts.
_MAX_GREEDY_WORK = 2**34
# The largest product of chosen rows and candidates whose distances the exchange algorithm holds.
_MAX_EXCHANGE_PAIRS = 2**24
# The number of candidates that are tried as the incoming point of each exchange.
_TRIALS_PER_EXCHANGE = 64


def check_subset(n: int, count: int, d: int, *, exchange: bool) -> None:
    """Raise ValueError if choosing `n` of `count` candidates is impossible or too slow."""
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
        # Rank a chosen row below its duplicates, whose gap is 0, so that it is never chosen twice.
        gap[chosen[-1]] = -1
        chosen.append(int(np.argmax(gap)))
    return np.array(chosen)


def exchange_subset(candidates: ArrayLike, n: int, *, rng: Seed = None) -> np.ndarray:
    """Improve `greedy_subset` by exchanging one point at a time while the fill distance falls.

    `candidates` has shape (m, d). Returns `n` row numbers. Each step finds the candidate that is
    furthest from the subset, and tries its 64 nearest candidates in place of every chosen point. At
    most ``4 * n`` exchanges are made.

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
        # The fill distance can fall only if the furthest candidate gets a nearer chosen point.
        worst = np.argmax(nearest)
        to_worst = cdist(x[[worst]], x, "sqeuclidean")[0]
        trials = np.argsort(to_worst, kind="stable")[:_TRIALS_PER_EXCHANGE]
        best, exchange = nearest[worst], None
        for incoming in trials[to_worst[trials] < best]:
            to_incoming = cdist(x[[incoming]], x, "sqeuclidean")[0]
            gap_if_removed = np.zeros(n)
            np.maximum.at(gap_if_removed, owner, np.minimum(second, to_incoming))
            outgoing = np.argmin(gap_if_removed)
            fill = max(gap_if_removed[outgoing], np.minimum(nearest, to_incoming).max())
            if fill < best:
                best, exchange = fill, (outgoing, incoming, to_incoming)
        if exchange is None:
            break
        outgoing, incoming, to_incoming = exchange
        stale = np.minimum(distance[:, outgoing], to_incoming) <= second
        chosen[outgoing], distance[:, outgoing] = incoming, to_incoming
        owner[stale], nearest[stale], second[stale] = _two_nearest(distance[stale])
    return chosen


def _two_nearest(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each row, the column of its smallest entry, that entry, and the next smallest."""
    padded = np.column_stack([distance, np.full(len(distance), np.inf)])
    padded.partition(1, axis=1)
    return distance.argmin(axis=1), padded[:, 0].copy(), padded[:, 1].copy()
