"""The rank arithmetic that builds grouped Latin hypercubes.

A design is block-Latin if every aligned block of ``group_size * 2**k`` rows is a Latin hypercube of
its own size. Two Latin blocks of n rows merge into one of 2n rows by halving every stratum, and
giving one half to each block's point in that stratum [1].

An order lists the rows of a block from the lowest value to the highest, as `numpy.argsort` does.
Blocks are held as orders instead of ranks, because two orders merge without a search.

[1] Sandia National Laboratories, "Group-Based Latin Hypercube Sample Construction for Improved
    Convergence and Cross-Validation Estimates" (slides).
"""

import numpy as np


def merge(a: np.ndarray, b: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Merge the orders `a` and `b` of two Latin hypercubes into one order of twice the length.

    An order lists rows from the lowest value to the highest, as `numpy.argsort` does. The row of
    `a` with rank r gets the new rank ``2 * r + offset[r]``, where the offset is 0 or 1. The row of
    `b` with rank r gets the other half of that stratum. The offsets are indexed by rank and not by
    row, because otherwise the two rows could be given the same half.
    """
    exchange = (a ^ b) * offset
    merged = np.empty(2 * len(a), dtype=a.dtype)
    np.bitwise_xor(a, exchange, out=merged[0::2])
    np.bitwise_xor(b, exchange, out=merged[1::2])
    return merged


def _layout(n: int, d: int, group_size: int) -> np.ndarray:
    """Return the positions in a flattened (d, n) design, with a row for each group and input.

    The groups are listed in bit-reversed order. At every level of merging, the first half of the
    result is then to be merged with the second half, so one call of `merge` does the whole level.
    """
    groups = np.zeros(1, dtype=np.int32)
    while len(groups) * group_size < n:
        groups = np.concatenate([2 * groups, 2 * groups + 1])
    starts = groups[:, None] * group_size + n * np.arange(d, dtype=np.int32)
    return starts.reshape(-1, 1) + np.arange(group_size, dtype=np.int32)


def random_order(n: int, d: int, group_size: int, rng: np.random.Generator) -> np.ndarray:
    """Return the order of a random block-Latin design of `n` rows, to be passed to `arrange`.

    Block-Latin means that every aligned block of ``group_size * 2**k`` rows is a Latin hypercube.
    The order lists each input's rows from the lowest value to the highest, in one flat array.
    """
    order = rng.permuted(_layout(n, d, group_size), axis=1).ravel()
    half = len(order) // 2
    for _ in range((n // group_size).bit_length() - 1):
        offset = np.unpackbits(rng.integers(256, size=half // 8 + 1, dtype=np.uint8), count=half)
        order = merge(order[:half], order[half:], offset)
    return order


def order_by_scores(scores: np.ndarray, group_size: int) -> np.ndarray:
    """Return a block-Latin order that follows `scores` (n, d) as closely as the blocks allow.

    An order lists each input's rows from the lowest value to the highest. It is block-Latin if
    every aligned block of ``group_size * 2**k`` rows is a Latin hypercube. Within a group of
    `group_size` rows, rows are ranked by score. When two blocks merge, the row with the lower score
    takes the lower half of each stratum.
    """
    n, d = scores.shape
    flat = scores.T.ravel()
    layout = _layout(n, d, group_size)
    order = np.take_along_axis(layout, np.argsort(flat[layout], axis=1), axis=1).ravel()
    for _ in range((n // group_size).bit_length() - 1):
        a, b = np.split(order, 2)
        order = merge(a, b, flat[a] > flat[b])
    return order


def arrange(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Build a design (n, d) by assigning each input's sorted `values` (d, n) in `order`."""
    dealt = np.empty(values.size)
    dealt[order] = values.ravel()
    return dealt.reshape(values.shape).T


def empty_strata(stored: np.ndarray) -> np.ndarray:
    """Return the strata that the Latin design `stored` (n, d) leaves empty when cut into 2n.

    The result has shape (d, n), and is sorted for each input.
    """
    n, d = stored.shape
    taken = (stored.T * (2 * n)).astype(np.int32, order="C")
    empty = np.full((d, n), -1, dtype=np.int32)
    for column, strata in zip(empty, taken, strict=True):
        column[strata >> 1] = strata ^ 1
    if empty.min() < 0:
        raise ValueError(
            f"The {n} stored rows are not a Latin hypercube, so they cannot be doubled."
        )
    return empty
