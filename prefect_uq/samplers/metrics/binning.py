"""Metrics that count points in bins (Dalbey and Karystinos, 2011, and the theory of nets)."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import checks
from prefect_uq.samplers.metrics.limits import afford, design


class Binning(NamedTuple):
    """The degree of binning non-optimality. A binning optimal design has (0, 1, 0.0)."""

    g: int
    s: int
    f: float


def _strata(x: np.ndarray, count: int) -> np.ndarray:
    return np.minimum((x * count).astype(np.int64), count - 1)


def _depth(n: int, d: int) -> int:
    """The fewest halvings of every input that give each of `n` points a bin."""
    return max(-(-(n - 1).bit_length() // d), 1)


def _z_curve(x: np.ndarray, depth: int) -> np.ndarray:
    """The sorted positions of the points' bins along the Z-curve."""
    d = x.shape[1]
    # Python integers take over where the positions outgrow 64 bits.
    position = np.zeros(len(x), dtype=np.int64 if depth * d < 63 else object)
    strata = _strata(x, 2**depth)
    for bit in reversed(range(depth)):
        for column in strata.T:
            position = 2 * position + (column >> bit & 1).astype(position.dtype)
    return np.sort(position)


def _nonoptimality(x: np.ndarray) -> tuple[int, int]:
    n, d = x.shape
    depth = _depth(n, d)
    position = _z_curve(x, depth)

    def counts(generation: int) -> np.ndarray:
        bins = position >> generation * d
        return np.diff(np.flatnonzero(np.r_[True, bins[1:] != bins[:-1], True]))

    fullest = int(counts(0).max())
    for generation in range(1, depth):
        if int(counts(generation).max()) << (depth - generation) * d == n:
            return (0 if generation == fullest == 1 else generation), fullest
    return (0 if depth == fullest == 1 else depth), fullest


def binning_nonoptimality(x: ArrayLike, m: int | None = None) -> Binning:
    """How far `x` (n, d) is from filling nested halvings of the cube evenly, as (g, s, f).

    The smallest bins are the first with room for one point each. `g` is how many generations above
    them all bins hold equally many points, and `s` is the most points in one of them. Both are the
    worst over all sets of `m` inputs (default: all d), and `f` is the share of sets not optimal.
    Each set takes O(n log n).

    Examples
    --------
    >>> binning_nonoptimality([[0.1, 0.1], [0.3, 0.3], [0.6, 0.6], [0.9, 0.9]])
    Binning(g=1, s=2, f=1.0)
    """
    x = design(x, unit=True)
    n, d = x.shape
    m = d if m is None else checks.whole("m", m, most=d)
    sets = math.comb(d, m)
    work = sets * (n + 500) * (m + 20) * (5 if m < 63 else 50)
    afford("Binning non-optimality", x, work, f"it bins every set of {m} inputs")
    g, s = np.transpose([_nonoptimality(x[:, k]) for k in itertools.combinations(range(d), m)])
    return Binning(int(g.max()), int(s.max()), float(np.mean(g > 0)))


def z_spectrum(x: ArrayLike) -> np.ndarray:
    """The amplitude spectrum of the gaps between the points of `x` (n, d) along the Z-curve.

    Entry k of the ``n // 2 + 1`` is for k cycles along the curve, relative to the mean gap. An
    irregular design has a flat spectrum, and a cyclic pattern shows as a spike.

    Examples
    --------
    >>> z_spectrum([[0.0], [0.125], [0.5], [0.625]])
    array([1. , 0. , 0.5])
    """
    x = design(x, 2, unit=True)
    n, d = x.shape
    depth = max(62 // d, 1) if d > 1 else 52
    afford("The spectrum", x, n * depth * d * (5 if d < 63 else 50), "it sorts by every bit")
    position, length = _z_curve(x, depth), 1 << depth * d
    gaps = np.diff(np.append(position, position[0] + length)) / length
    return np.abs(np.fft.rfft(gaps.astype(float)))


def net_t_value(x: ArrayLike, base: int = 2) -> int:
    """The least t for which `x`, of ``base**m`` rows, is a (t, m, d)-net. Lower is better.

    Every elementary box of volume ``base**(t - m)`` then holds exactly ``base**t`` points.

    Examples
    --------
    >>> net_t_value([[0.1, 0.1], [0.3, 0.6], [0.6, 0.3], [0.9, 0.9]])
    0
    """
    x, base = design(x, unit=True), checks.whole("base", base, least=2)
    n, d = x.shape
    m = round(math.log(n, base))
    if base**m != n:
        sizes = [base**k for k in range(m + 2)]
        raise checks.wrong_size(f"A net in base {base} has a power of {base} rows", n, sizes)
    # Outside base 2, a point on a box's edge can round to just below it.
    strata = _strata(x.T if base == 2 else x.T + 1e-14, n)

    def even(split: tuple[int, ...]) -> bool:
        box = np.zeros(n, dtype=np.int64)
        for column, repeats in itertools.groupby(split):
            digits = len(list(repeats))
            box = box * base**digits + strata[column] // base ** (m - digits)
        return bool(np.bincount(box).max() * base ** len(split) == n)

    # Evenness in small boxes implies it in large ones, so the first failure settles t.
    for digits in range(1, m + 1):
        work = math.comb(digits + d - 1, digits) * min(digits, d) * (n + 1000) * 3
        splits = itertools.combinations_with_replacement(range(d), digits)
        if not all(map(even, itertools.islice(splits, 64))):
            return m - digits + 1
        afford("The t-value", x, work, "it counts the points in boxes of every shape")
        if not all(map(even, splits)):
            return m - digits + 1
    return 0
