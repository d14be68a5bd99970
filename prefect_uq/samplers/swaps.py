"""The compiled optimiser: threshold accepting with swaps that keep every block Latin.

A swap exchanges the values of two rows in one column. It is accepted unless it worsens the
criterion by more than a threshold, which falls to zero during the search.

Both criteria are sums over pairs of rows. The array `pairs` caches a term between each movable row
and every row: their squared distance for maximin, and the weighted product of their kernels for the
centred discrepancy. The effect of a swap can then be computed in one pass over the rows. Designs
are held by column, with shape (d, n), so that these passes vectorise.

Any two rows of a group may swap. So may two rows of neighbouring blocks whose values lie in the
same stratum of those blocks, which lets small groups adjust their positions within wide strata.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Added to every squared distance, so that rounding in the updates cannot make it zero or negative.
_SOFTENING = 1e-12
# Stands in for a squared distance that must not count, such as that from a row to itself.
_FAR = 1e12
# The share of proposed swaps that are between rows of different groups.
_CROSS_GROUP_SHARE = 0.25
# The number of block sizes between which swaps are proposed. Larger blocks have such narrow strata
# that a swap between them hardly moves a point.
_CROSS_GROUP_LEVELS = 4


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with Numba, and cache the machine code on disk if that is possible."""
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "nsz", "nnan", "ninf"},
        "error_model": "numpy",
        "nogil": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the installation folder nor the user's cache folder is writable.
        return numba.njit(**options)(function)


@_compiled
def _kernel(u: float, v: float) -> float:
    """Return one input's factor in the centred discrepancy's term for a pair of rows.

    It equals 1 + (|u - ½| + |v - ½| - |u - v|) / 2.
    """
    sign = 1.0 if u > 0.5 else -1.0
    return (1 - 0.5 * sign) + sign * min(max(v, min(u, 0.5)), max(u, 0.5))


@_compiled
def _kernel_mean(u: float) -> float:
    """Return the mean of ``_kernel(u, v)`` over v uniform on [0, 1]."""
    return 1 + 0.5 * abs(u - 0.5) * (1 - abs(u - 0.5))


@_compiled
def _fifth_power(x: float) -> float:
    return x * (x * x) * (x * x)


@_compiled
def _pair_terms(x: np.ndarray, first: int, weight: np.ndarray, maximin: bool) -> np.ndarray:
    """Return the term between each row of the design from `first` on and every row.

    The term is the squared distance for maximin, and otherwise the product of the inputs' kernels
    times the smaller weight of the two rows. Columns of the result beyond the n-th are padding.
    """
    d, n = x.shape
    # Each row is padded to an odd number of 64-byte cache lines, so that the entries of one column
    # do not all compete for the same part of the processor's cache.
    pairs = np.empty((n - first, 8 * (n // 8 + 1 | 1)))
    for a in range(first, n):
        row = pairs[a - first]
        for j in range(n):
            row[j] = _SOFTENING if maximin else min(weight[a], weight[j])
        for k in range(d):
            column, u = x[k], x[k, a]
            if maximin:
                for j in range(n):
                    row[j] += (u - column[j]) * (u - column[j])
            else:
                for j in range(n):
                    row[j] *= _kernel(u, column[j])
    return pairs


@_compiled
def _maximin_change(
    column: np.ndarray, to_a: np.ndarray, to_b: np.ndarray, weight: np.ndarray, a: int, b: int
) -> float:
    """Return the change in the weighted sum of distance**-10 if rows a and b swap in `column`.

    `to_a` and `to_b` are the squared distances from those two rows to every row.
    """
    u, v, weight_a, weight_b = column[a], column[b], weight[a], weight[b]
    change = 0.0
    for j in range(len(column)):
        shift = (v - u) * (v + u - 2 * column[j])
        old_a, new_a = _fifth_power(to_a[j]), _fifth_power(to_a[j] + shift)
        old_b, new_b = _fifth_power(to_b[j]), _fifth_power(to_b[j] - shift)
        both_a, both_b = old_a * new_a, old_b * new_b
        change += (
            min(weight_a, weight[j]) * (old_a - new_a) * both_b
            + min(weight_b, weight[j]) * (old_b - new_b) * both_a
        ) / (both_a * both_b)
    return change


@_compiled
def _discrepancy_change(
    column: np.ndarray, to_a: np.ndarray, to_b: np.ndarray, a: int, b: int
) -> float:
    """Return the change in the discrepancy's pair terms if rows a and b swap in `column`.

    `to_a` and `to_b` are the weighted kernel products of those two rows with every row.
    """
    u, v = column[a], column[b]
    change = 0.0
    for j in range(len(column)):
        with_u, with_v = _kernel(u, column[j]), _kernel(v, column[j])
        change += (with_v - with_u) * (to_a[j] * with_v - to_b[j] * with_u) / (with_u * with_v)
    return change


@_compiled
def _own_change(x: np.ndarray, k: int, a: int, value: float, weight: float, total: float) -> float:
    """Return the change in the discrepancy terms of row a alone, if its column k becomes `value`.

    `weight` is the row's own weight, and `total` is the sum of its pair weights with all rows.
    """
    own, mean = 0.5 * weight, total
    for i in range(len(x)):
        if i != k:
            own *= 1 + abs(x[i, a] - 0.5)
            mean *= _kernel_mean(x[i, a])
    return own * (abs(value - 0.5) - abs(x[k, a] - 0.5)) - mean * (
        _kernel_mean(value) - _kernel_mean(x[k, a])
    )


@_compiled
def _correlation_change(x: np.ndarray, k: int, a: int, b: int, error: np.ndarray) -> float:
    """Return the change in the summed squares of `error` if rows a and b swap in column k.

    `error` (d, d) is the design's `correlation_error`. Each pair of columns counts once.
    """
    change = 0.0
    for i in range(len(error)):
        if i != k:
            shift = -12 * (x[k, a] - x[k, b]) * (x[i, a] - x[i, b])
            change += shift * (2 * error[k, i] + shift)
    return change


@_compiled
def _swap(
    x: np.ndarray, k: int, a: int, b: int, pairs: np.ndarray, maximin: bool, error: np.ndarray
) -> None:
    """Swap the values of rows a and b in column k, and update `pairs` and `error` to match."""
    column, u, v = x[k], x[k, a], x[k, b]
    first = len(column) - len(pairs)
    to_a, to_b = pairs[a - first], pairs[b - first]
    if maximin:
        for j in range(len(column)):
            shift = (v - u) * (v + u - 2 * column[j])
            to_a[j] += shift
            to_b[j] -= shift
    else:
        for j in range(len(column)):
            ratio = _kernel(v, column[j]) / _kernel(u, column[j])
            to_a[j] *= ratio
            to_b[j] /= ratio
    for j in range(len(pairs)):
        pairs[j, a] = to_a[first + j]
        pairs[j, b] = to_b[first + j]
    for i in range(len(error)):
        if i != k:
            error[k, i] -= 12 * (u - v) * (x[i, a] - x[i, b])
            error[i, k] = error[k, i]
    column[a], column[b] = v, u


@_compiled
def _sibling(column: np.ndarray, first: int, a: int, size: int) -> int:
    """Return the row of the neighbouring block whose value lies in the same stratum as row a's.

    Blocks have `size` rows and `size` strata, and are counted from row `first`. The neighbouring
    block is the one that forms a block of twice the size with row a's. Returns a if no row matches.
    """
    start = first + (((a - first) // size) ^ 1) * size
    stratum = int(column[a] * size)
    for b in range(start, start + size):
        if int(column[b] * size) == stratum:
            return b
    return a


@_compiled
def anneal(
    x: np.ndarray,
    first: int,
    group_size: int,
    movable: np.ndarray,
    weight: np.ndarray,
    maximin: bool,
    error: np.ndarray,
    proposals: int,
    threshold: float,
    rng: np.random.Generator,
) -> None:
    """Improve the design `x` (d, n) in place, by swaps among its rows from `first` on.

    Parameters
    ----------
    group_size
        The number of rows in the smallest Latin block.
    movable
        The columns in which values may be swapped.
    weight
        A weight for each row. A pair of rows counts with the smaller of their two weights.
    maximin
        Whether to lower φp with p = 10, instead of the centred discrepancy.
    error
        The design's `correlation_error` (d, d), which a penalty holds near zero. It is empty if
        there is no target correlation.
    proposals
        The number of swaps to try.
    threshold
        The worsening that is accepted at the start, as a share of a typical change. It falls
        linearly to zero.
    """
    n = x.shape[1]
    pairs = _pair_terms(x, first, weight, maximin)
    totals = np.empty(n)
    for a in range(first, n):
        totals[a] = 0.0
        for j in range(n):
            totals[a] += min(weight[a], weight[j])
    levels = 0
    while group_size << levels < n - first and levels < _CROSS_GROUP_LEVELS:
        levels += 1
    ignored = _FAR if maximin else 0.0

    scale = 0.0
    for step in range(proposals):
        a = first + step // len(movable) % (n - first)
        k = movable[step % len(movable)]
        across = levels > 0 and (group_size == 1 or rng.random() < _CROSS_GROUP_SHARE)
        if across:
            b = _sibling(x[k], first, a, group_size << int(rng.random() * levels))
        else:
            place = (a - first) % group_size
            b = a - place + (place + 1 + int(rng.random() * (group_size - 1))) % group_size
        if a == b:
            continue

        # A swap does not change the term between its two rows, so that term is masked out, as is
        # each row's term with itself.
        to_a, to_b = pairs[a - first], pairs[b - first]
        between = to_a[b]
        to_a[a] = to_a[b] = to_b[a] = to_b[b] = ignored
        if maximin:
            change = _maximin_change(x[k], to_a, to_b, weight, a, b)
        else:
            change = (
                _discrepancy_change(x[k], to_a, to_b, a, b)
                + _own_change(x, k, a, x[k, b], weight[a], totals[a])
                + _own_change(x, k, b, x[k, a], weight[b], totals[b])
            )

        # `scale` is a running estimate of the median size of a change. Measuring the threshold
        # against it makes the search independent of the criterion's magnitude.
        if scale == 0:
            scale = abs(change)
        elif not across or group_size == 1:
            scale *= 1.02 if abs(change) > scale else 1 / 1.02
        change += scale * _correlation_change(x, k, a, b, error) / n
        if change < threshold * scale * (1 - step / proposals):
            _swap(x, k, a, b, pairs, maximin, error)
        to_a[b] = to_b[a] = between
