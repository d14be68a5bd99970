"""Optimising the new rows of a grouped design: the objective, and how much effort it gets.

The criterion is either the centred discrepancy, or φp = (Σ distance**-p)**(1/p) over all pairs of
rows, with p = 10. The random search is that of [1], and the search by swaps is in `swaps`. Effort
is counted in operations instead of seconds, so that a seed fixes the result.

[1] Sandia National Laboratories, "Group-Based Latin Hypercube Sample Construction for Improved
    Convergence and Cross-Validation Estimates" (slides).
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist, pdist

from prefect_uq.samplers.correlation import correlation_error

# A doubling that takes the design beyond this many rows is not optimised.
MAX_ROWS = 16_384
# The most candidates that the random search draws, as in [1].
_TRIES = 50
# The most coordinate differences that the random search computes for one doubling.
_SEARCH_WORK = 2**31
# The most updates of a term between two rows that the swaps make for one doubling.
_SWAP_WORK = 2**32
# The most rows that are optimised at once. Their terms with all earlier rows are held in memory.
_WINDOW = 512
# For each criterion: the updates of pair terms to spend on each new value, and the initial
# acceptance threshold as a share of a typical change. The discrepancy gets more of both, because
# its updates are cheaper and it gains more from accepting swaps that make it worse.
_SCHEDULES = {"maximin": (26_000, 0.02), "discrepancy": (44_000, 0.06)}
# The fewest swaps proposed for each new value, unless `_SWAP_WORK` allows fewer.
_MIN_PROPOSALS = 16
# The most swaps proposed for each new value.
_MAX_PROPOSALS = 200


def best_of(draw: Callable[[], np.ndarray], fixed: np.ndarray) -> np.ndarray:
    """Call `draw` several times, and return the rows with the lowest φp when added to `fixed`.

    Here φp is ``sum(distance**-10)**(1/10)`` over all pairs of rows, which penalises close pairs.
    """

    def energy(new: np.ndarray) -> float:
        """Return the sum of distance**-10 over the pairs of rows that include a new row."""
        total = 0.0
        for start in range(0, len(new), _WINDOW):
            part, before = new[start : start + _WINDOW], np.concatenate([fixed, new[:start]])
            for square in pdist(part, "sqeuclidean"), cdist(part, before, "sqeuclidean"):
                total += np.sum(1 / (square * np.square(np.square(square)) + 1e-100))
        return total

    first = draw()
    tries = min(_TRIES, _SEARCH_WORK // (first.size * (len(first) + len(fixed))))
    if tries < 2:
        return first
    return min((draw() if k else first for k in range(tries)), key=energy)


def improve(
    new: np.ndarray,
    stored: np.ndarray,
    avoid: np.ndarray,
    group_size: int,
    criterion: str,
    target: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the rows `new` (n, d), rearranged to fill the gaps among earlier points.

    Every aligned block of ``group_size * 2**k`` rows stays a Latin hypercube. The earlier points
    are the design's `stored` rows and the points to `avoid`. `criterion` is
    "maximin" or "discrepancy". If there is a `target` correlation matrix, only the uncorrelated
    columns are rearranged. The rows are returned as they are if too little effort is affordable.
    """
    n, d = new.shape
    # Swaps in a correlated column could keep its correlation, but would distort the copula.
    movable = np.arange(d) if target is None else np.flatnonzero((target != 0).sum(axis=0) == 1)
    if d == 1 or n == 1 or len(movable) == 0:
        return new
    # This is imported only when needed, because Numba takes most of a second to import.
    from prefect_uq.samplers.swaps import anneal

    if len(avoid) > MAX_ROWS:
        avoid = avoid[rng.choice(len(avoid), MAX_ROWS, replace=False)]
    columns = np.ascontiguousarray(np.concatenate([avoid, stored, new]).T)
    first = len(avoid) + len(stored)
    effort, threshold = _SCHEDULES[criterion]
    per_value = min(max(effort / (first + n), _MIN_PROPOSALS), _MAX_PROPOSALS)
    per_row = min(per_value * len(movable), _SWAP_WORK / (n * (first + n)))
    if per_row < len(movable) / 2:
        # So few proposals would not repay the cost of computing the terms between rows.
        return new

    # A campaign may stop after any group, so the objective adds up the criterion of the design
    # after each new group. A pair of rows counts from the group of its later row onwards, which
    # gives earlier groups more weight.
    weight = np.full(first + n, 2.0)
    weight[first:] -= (np.arange(n) // group_size + 1) * group_size / n

    window = n
    while window > _WINDOW and window > group_size:
        window //= 2
    for block in range(first, first + n, window):
        for start in range(block, block + window, _WINDOW):
            stop = min(start + _WINDOW, block + window)
            x = np.ascontiguousarray(columns[:, :stop])
            error = (
                np.empty((0, 0)) if target is None else correlation_error(x.T[len(avoid) :], target)
            )
            anneal(
                x,
                start,
                min(group_size, stop - start),
                movable,
                weight[:stop],
                criterion == "maximin",
                error,
                int(per_row * (stop - start)),
                threshold,
                rng,
            )
            columns[:, start:stop] = x[:, start:]
    return columns[:, first:].T
