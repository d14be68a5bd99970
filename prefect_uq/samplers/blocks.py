"""Rank arithmetic of grouped Latin hypercubes.

A design is block-Latin when every aligned block of ``group_size * 2**k`` rows is a Latin
hypercube of its own size. An *order* lists a block's rows by rising rank. It is the inverse of the
ranks, and the form in which two blocks merge without a search.
"""

import numpy as np


def merge(a: np.ndarray, b: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Merge the flat orders `a` and `b` into one of twice the length.

    The row of `a` with rank r gets rank ``2 * r + offset[r]``, and the row of `b` with rank r gets
    the other half of that stratum. The offset belongs to the rank: by row it would collide.
    """
    exchange = (a ^ b) * offset
    merged = np.empty(2 * len(a), dtype=a.dtype)
    np.bitwise_xor(a, exchange, out=merged[0::2])
    np.bitwise_xor(b, exchange, out=merged[1::2])
    return merged


def _layout(n: int, d: int, group_size: int) -> np.ndarray:
    """Positions in a flat (d, n) array, one group of one column to a row.

    Groups are in bit-reversed order, so at every level the blocks to merge are the two halves.
    """
    groups = np.zeros(1, dtype=np.int32)
    while len(groups) * group_size < n:
        groups = np.concatenate([2 * groups, 2 * groups + 1])
    starts = groups[:, None] * group_size + n * np.arange(d, dtype=np.int32)
    return starts.reshape(-1, 1) + np.arange(group_size, dtype=np.int32)


def random_order(n: int, d: int, group_size: int, rng: np.random.Generator) -> np.ndarray:
    """A random block-Latin design of `n` rows, as an order for `arrange`."""
    order = rng.permuted(_layout(n, d, group_size), axis=1).ravel()
    half = len(order) // 2
    for _ in range((n // group_size).bit_length() - 1):
        offset = np.unpackbits(rng.integers(256, size=half // 8 + 1, dtype=np.uint8), count=half)
        order = merge(order[:half], order[half:], offset)
    return order


def order_like(scores: np.ndarray, group_size: int) -> np.ndarray:
    """The block-Latin order that follows `scores` (n, d) wherever the blocks leave a choice."""
    n, d = scores.shape
    flat = scores.T.ravel()
    layout = _layout(n, d, group_size)
    order = np.take_along_axis(layout, np.argsort(flat[layout], axis=1), axis=1).ravel()
    for _ in range((n // group_size).bit_length() - 1):
        a, b = np.split(order, 2)
        order = merge(a, b, flat[a] > flat[b])
    return order


def arrange(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Deal `values` (d, n), rising along each row, out to the rows of a design (n, d)."""
    dealt = np.empty(values.size)
    dealt[order] = values.ravel()
    return dealt.reshape(values.shape).T


def empty_strata(stored: np.ndarray) -> np.ndarray:
    """The strata of 2n that the Latin design `stored` (n, d) leaves empty: (d, n), rising."""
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
