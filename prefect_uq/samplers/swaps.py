"""The compiled optimiser: threshold-accepting swaps that keep every block Latin.

Both criteria are sums over pairs of rows. `pairs` holds a term for each movable row against every
row: the squared distance for maximin, the weighted kernel product for the centred discrepancy. A
swap changes one column of two rows, so its effect takes one pass over the rows.

Any two rows of a group may swap. So may two rows of neighbouring blocks that share a stratum of
those blocks, which lets small groups adjust their positions inside their wide strata.

Designs are stored by column, shape (d, n), so that those passes vectorise.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_SOFTENING = 1e-12  # above the rounding that updates leave in a squared distance
_FAR = 1e12  # a row's squared distance from itself, which must not count
_ACROSS = 0.25  # the share of proposals between groups
_LEVELS = 4  # block sizes they reach; swaps between larger blocks hardly move a point


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "nsz", "nnan", "ninf"},
        "error_model": "numpy",
        "nogil": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        return numba.njit(**options)(function)


@_compiled
def _kernel(u: float, v: float) -> float:
    """One input's factor in the centred discrepancy: 1 + (|u - ½| + |v - ½| - |u - v|) / 2."""
    sign = 1.0 if u > 0.5 else -1.0
    return (1 - 0.5 * sign) + sign * min(max(v, min(u, 0.5)), max(u, 0.5))


@_compiled
def _kernel_mean(u: float) -> float:
    """`_kernel` averaged over a uniform second argument."""
    return 1 + 0.5 * abs(u - 0.5) * (1 - abs(u - 0.5))


@_compiled
def _fifth(x: float) -> float:
    return x * (x * x) * (x * x)


@_compiled
def _pair_terms(x: np.ndarray, first: int, weight: np.ndarray, maximin: bool) -> np.ndarray:
    d, n = x.shape
    # Rows an odd number of cache lines long spread a column's entries over the whole cache.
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
    """Change in the weighted sum of distance**-10 if rows a and b swap their `column` values."""
    u, v, weight_a, weight_b = column[a], column[b], weight[a], weight[b]
    change = 0.0
    for j in range(len(column)):
        shift = (v - u) * (v + u - 2 * column[j])
        old_a, new_a = _fifth(to_a[j]), _fifth(to_a[j] + shift)
        old_b, new_b = _fifth(to_b[j]), _fifth(to_b[j] - shift)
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
    """Change in the sum of kernel products between rows a or b and the others."""
    u, v = column[a], column[b]
    change = 0.0
    for j in range(len(column)):
        with_u, with_v = _kernel(u, column[j]), _kernel(v, column[j])
        change += (with_v - with_u) * (to_a[j] * with_v - to_b[j] * with_u) / (with_u * with_v)
    return change


@_compiled
def _own_change(x: np.ndarray, k: int, a: int, value: float, weight: float, total: float) -> float:
    """Change in the discrepancy terms of row a alone, if it takes `value` in column k."""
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
    """Change in the sum of squared `error` over pairs of columns."""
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
    """The row that shares row a's stratum in the block of `size` rows that merges with a's."""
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
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Improve the rows of `x` (d, n) from `first` on, in place, in the `movable` columns.

    A pair of rows counts with the smaller of their `weight`. Unless it is empty, `error` (d, d) is
    the excess correlation, which is held near zero.
    """
    n = x.shape[1]
    pairs = _pair_terms(x, first, weight, maximin)
    totals = np.empty(n)
    for a in range(first, n):
        totals[a] = 0.0
        for j in range(n):
            totals[a] += min(weight[a], weight[j])
    levels = 0
    while group_size << levels < n - first and levels < _LEVELS:
        levels += 1
    ignored = _FAR if maximin else 0.0

    scale = 0.0
    for step in range(proposals):
        a = first + step // len(movable) % (n - first)
        k = movable[step % len(movable)]
        across = levels > 0 and (group_size == 1 or rng.random() < _ACROSS)
        if across:
            b = _sibling(x[k], first, a, group_size << int(rng.random() * levels))
        else:
            place = (a - first) % group_size
            b = a - place + (place + 1 + int(rng.random() * (group_size - 1))) % group_size
        if a == b:
            continue

        # A swap leaves the term between its own two rows as it is, so that one is masked.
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

        # `scale` tracks the median size of a change, so one schedule suits every criterion.
        if scale == 0:
            scale = abs(change)
        elif not across or group_size == 1:
            scale *= 1.02 if abs(change) > scale else 1 / 1.02
        change += scale * _correlation_change(x, k, a, b, error) / n
        if change < heat * scale * (1 - step / proposals):
            _swap(x, k, a, b, pairs, maximin, error)
        to_a[b] = to_b[a] = between
