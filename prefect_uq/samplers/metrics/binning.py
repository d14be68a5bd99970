"""Metrics that count the points of a design, of n rows and d inputs, in bins.

Halving every input cuts the cube into 2**d bins, and each further halving gives the next generation
of bins. The Z-curve (Morton order) numbers the smallest bins by interleaving the bits of their
coordinates, so that every larger bin is a range of consecutive numbers. Binning non-optimality and
the spectrum along the Z-curve are defined in [1], which also compares designs by their t-value as a
(t, m, d)-net.

[1] Dalbey and Karystinos (2011), "Progress Towards Nested Space and Sub-Space Filling Latin
    Hypercube Sample Designs" (slides).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import checks
from prefect_uq.samplers.metrics.limits import as_design, check_cost


class Binning(NamedTuple):
    """The result of `binning_nonoptimality`. A binning optimal design has (0, 1, 0.0)."""

    g: int
    s: int
    f: float


def _strata(x: np.ndarray, count: int) -> np.ndarray:
    """Return the stratum of each value, out of `count`. A value of 1 belongs to the last."""
    return np.minimum((x * count).astype(np.int64), count - 1)


def _depth(n: int, d: int) -> int:
    """Return how often all `d` inputs must be halved to give at least `n` bins, and at least 1."""
    return max(-(-(n - 1).bit_length() // d), 1)


def _z_curve(x: np.ndarray, depth: int) -> np.ndarray:
    """Return the sorted Z-curve positions of the points' bins, after `depth` halvings.

    Halving every input `depth` times cuts the unit cube into bins. The Z-curve (Morton order)
    numbers them by interleaving the bits of their coordinates.
    """
    d = x.shape[1]
    # Python integers take over where the positions outgrow 64 bits.
    position = np.zeros(len(x), dtype=np.int64 if depth * d < 63 else object)
    strata = _strata(x, 2**depth)
    for bit in reversed(range(depth)):
        for column in strata.T:
            position = 2 * position + (column >> bit & 1).astype(position.dtype)
    return np.sort(position)


def _nonoptimality(x: np.ndarray) -> tuple[int, int]:
    """Return g and s, as `binning_nonoptimality` defines them, for all the columns of `x`."""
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
    """Measure how far `x` (n, d) is from filling nested halvings of the cube evenly.

    Every input is halved until the cube is cut into at least n boxes, called bins. The result has
    three numbers:

    - `g` is how many of those halvings must be undone before all bins hold equally
      many points. It is 0 for a binning optimal design.
    - `s` is the most points in one of the smallest bins.
    - `f` is the share of the sets of `m` inputs on which the design is not binning optimal.

    `g` and `s` are the worst over all sets of `m` inputs, and by default `m` is d. Each set takes
    O(n log n) time.

    Examples
    --------
    >>> binning_nonoptimality([[0.1, 0.1], [0.3, 0.3], [0.6, 0.6], [0.9, 0.9]])
    Binning(g=1, s=2, f=1.0)
    """
    x = as_design(x, unit=True)
    n, d = x.shape
    m = d if m is None else checks.whole("m", m, most=d)
    sets = math.comb(d, m)
    work = sets * (n + 500) * (m + 20) * (5 if m < 63 else 50)
    check_cost("Binning non-optimality", x, work, f"it bins every set of {m} inputs")
    g, s = np.transpose([_nonoptimality(x[:, k]) for k in itertools.combinations(range(d), m)])
    return Binning(int(g.max()), int(s.max()), float(np.mean(g > 0)))


def z_spectrum(x: ArrayLike) -> np.ndarray:
    """Return the amplitude spectrum of the gaps between the points of `x` along the Z-curve.

    The result has ``n // 2 + 1`` entries for n points. Entry k is the amplitude at k cycles along
    the curve, relative to the mean gap. An irregular design has a flat spectrum, and a cyclic
    pattern shows as a spike.

    Examples
    --------
    >>> z_spectrum([[0.0], [0.125], [0.5], [0.625]])
    array([1. , 0. , 0.5])
    """
    x = as_design(x, 2, unit=True)
    n, d = x.shape
    depth = max(62 // d, 1) if d > 1 else 52
    check_cost("The spectrum", x, n * depth * d * (5 if d < 63 else 50), "it sorts by every bit")
    position, length = _z_curve(x, depth), 1 << depth * d
    gaps = np.diff(np.append(position, position[0] + length)) / length
    return np.abs(np.fft.rfft(gaps.astype(float)))


def net_t_value(x: ArrayLike, base: int = 2) -> int:
    """Return the smallest t for which `x`, of ``base**m`` rows, is a (t, m, d)-net.

    In such a net, every elementary box of volume ``base**(t - m)`` holds exactly ``base**t``
    points. An elementary box is a cell of a grid that cuts each input into a power of `base` equal
    parts. Lower is better.

    Examples
    --------
    >>> net_t_value([[0.1, 0.1], [0.3, 0.6], [0.6, 0.3], [0.9, 0.9]])
    0
    """
    x, base = as_design(x, unit=True), checks.whole("base", base, least=2)
    n, d = x.shape
    m = round(math.log(n, base))
    if base**m != n:
        sizes = [base**k for k in range(m + 2)]
        raise checks.wrong_size(f"A net in base {base} has a power of {base} rows", n, sizes)
    # In bases other than 2, a point on a box's edge can round to just below it.
    strata = _strata(x.T if base == 2 else x.T + 1e-14, n)

    def even(split: tuple[int, ...]) -> bool:
        """Return whether all boxes of one shape hold equally many points.

        `split` lists an input once for each time that it is cut into `base` parts.
        """
        box = np.zeros(n, dtype=np.int64)
        for column, repeats in itertools.groupby(split):
            digits = len(list(repeats))
            box = box * base**digits + strata[column] // base ** (m - digits)
        return bool(np.bincount(box).max() * base ** len(split) == n)

    # If small boxes are evenly filled then so are larger ones, so the search goes from large to
    # small and stops at the first failure. A few shapes are tried before the cost is checked,
    # because a poor design fails at once.
    for digits in range(1, m + 1):
        work = math.comb(digits + d - 1, digits) * min(digits, d) * (n + 1000) * 3
        splits = itertools.combinations_with_replacement(range(d), digits)
        if not all(map(even, itertools.islice(splits, 64))):
            return m - digits + 1
        check_cost("The t-value", x, work, "it counts the points in boxes of every shape")
        if not all(map(even, splits)):
            return m - digits + 1
    return 0
