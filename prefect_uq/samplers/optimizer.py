"""How much effort goes into the new rows of a grouped design, and what it aims at.

All effort is counted in operations, never in seconds, so a seed fixes the result.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist, pdist

from prefect_uq.samplers.correlation import excess

MAX_ROWS = 16_384
_TRIES = 50
_SEARCH_WORK = 2**31  # coordinate differences for one doubling of the random search
_SWAP_WORK = 2**32  # pair updates for one doubling
_WINDOW = 512  # rows optimised at once; their pair terms with all earlier rows stay in memory

# Pair updates for each new value, and the first threshold as a share of a typical change. A
# discrepancy update is the cheaper one, and that criterion gains more from uphill moves.
_SCHEDULES = {"maximin": (26_000, 0.02), "discrepancy": (44_000, 0.06)}
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 16, 200  # swaps tried for each new value


def best_of(draw: Callable[[], np.ndarray], fixed: np.ndarray) -> np.ndarray:
    """Of several `draw` results (n, d), the one with the lowest φp when added to `fixed`."""

    def energy(new: np.ndarray) -> float:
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
    """Rearrange the block-Latin rows `new` (n, d) to fill the gaps of `stored` and `avoid`."""
    n, d = new.shape
    # Moving a correlated column would keep its correlation but lose the copula's shape.
    movable = np.arange(d) if target is None else np.flatnonzero((target != 0).sum(axis=0) == 1)
    if d == 1 or n == 1 or len(movable) == 0:
        return new
    from prefect_uq.samplers.swaps import anneal  # Numba takes most of a second to import

    if len(avoid) > MAX_ROWS:
        avoid = avoid[rng.choice(len(avoid), MAX_ROWS, replace=False)]
    columns = np.ascontiguousarray(np.concatenate([avoid, stored, new]).T)
    first = len(avoid) + len(stored)
    effort, heat = _SCHEDULES[criterion]
    per_value = min(max(effort / (first + n), _FEWEST_PROPOSALS), _MOST_PROPOSALS)
    per_row = min(per_value * len(movable), _SWAP_WORK / (n * (first + n)))
    if per_row < len(movable) / 2:
        return new  # too few proposals to repay computing the pair terms

    # The aim is the criterion summed over the design as it stands after each new group. A pair
    # counts from the group of its later row on, so earlier groups weigh more.
    weight = np.full(first + n, 2.0)
    weight[first:] -= (np.arange(n) // group_size + 1) * group_size / n

    window = n
    while window > _WINDOW and window > group_size:
        window //= 2
    for block in range(first, first + n, window):
        for start in range(block, block + window, _WINDOW):
            stop = min(start + _WINDOW, block + window)
            x = np.ascontiguousarray(columns[:, :stop])
            error = np.empty((0, 0)) if target is None else excess(x.T[len(avoid) :], target)
            anneal(
                x,
                start,
                min(group_size, stop - start),
                movable,
                weight[:stop],
                criterion == "maximin",
                error,
                int(per_row * (stop - start)),
                heat,
                rng,
            )
            columns[:, start:stop] = x[:, start:]
    return columns[:, first:].T
