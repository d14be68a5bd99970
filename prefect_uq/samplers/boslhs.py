"""Nested binning optimal symmetric Latin hypercubes (BOSLHS).

Halving all d inputs splits a bin into 2**d smaller bins, called octants. A design is binning
optimal if, at every depth of such halving, all bins hold equally many points, until no bin holds
more than one [1].

Each doubling of the design gives every point a new partner in the same bin, in an octant as far as
possible from those in use. Once every octant is in use, the same is done one depth further down.
This fixes the leading bits of the new points' coordinates. Their remaining bits come from a random
match with the empty Latin strata.

Coordinates are held as integers, so that a point's mirror image is its exact bitwise complement.
The array called `half` holds one point of each mirror pair.

[1] Dalbey and Karystinos (2011), "Progress Towards Nested Space and Sub-Space Filling Latin
    Hypercube Sample Designs" (slides).
"""

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import ExtensibleEngine, Seed

# The number of bits in an integer coordinate.
_BITS = 48
# XOR with this mask mirrors a coordinate about the centre of the cube.
_MIRROR_MASK = 2**_BITS - 1
# The number of random doublings from which the one with the lowest discrepancy is kept.
_TRIES = 8
# Smaller designs keep the first try, since choosing would favour the centres of the strata and bias
# the marginal distributions.
_MIN_OPTIMIZED_ROWS = 32
# Larger designs keep the first try too, since their discrepancy takes too long to compute.
_MAX_OPTIMIZED_ROWS = 512


def _octant_steps(d: int, pairs: bool, rng: np.random.Generator) -> np.ndarray:
    """Choose where each of d successive doublings of the design puts its new points.

    A bin is a box of the unit cube, and halving all d inputs cuts it into 2**d octants. A doubling
    adds one new point for each old one, in another octant of the same bin. So d doublings take a
    bin from one point to a point in every octant.

    Row k of the result (d, d) has a 1 for each input in which, at doubling k, the new point lies in
    the other half of the bin from the old one. The first step is to the opposite octant, and each
    later one is to an octant furthest from all those reached so far. With `pairs`, the first two
    steps also fill the four quadrants of each pair of consecutive inputs.
    """
    octants = np.arange(2**d)
    distance = np.bitwise_count(octants)
    steps = []
    for k in range(d):
        if pairs and k == 1:
            # Flipping just one input of each pair reaches that pair's two remaining quadrants.
            step = sum(1 << (i + int(rng.integers(2))) for i in range(0, d, 2))
        else:
            step = rng.choice(np.flatnonzero(distance == distance.max()))
        distance = np.minimum(distance, distance[octants ^ step])
        steps.append(step)
    return np.array(steps)[:, None] >> np.arange(d) & 1


def _lower_half_mask(x: np.ndarray) -> np.ndarray:
    """Return XOR masks (n, 1) that mirror the rows of `x` whose first coordinate is above ½.

    `x` holds coordinates as integers, whose bitwise complement is their mirror image about ½.
    """
    return (x[:, :1] >> (_BITS - 1)) * _MIRROR_MASK


def _match(wanted: np.ndarray, pool: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Give each row of `wanted` a random row of `pool` that has the same leading `bits`.

    Coordinates are integers, so their leading bits say which box of the unit cube a point lies in.
    A row of `pool` is mirrored about the cube's centre where that is needed to match. Each row is
    used once.
    """

    def order(x: np.ndarray) -> np.ndarray:
        bins = (x ^ _lower_half_mask(x)) >> (_BITS - bits)
        key = bins @ (1 << bits * np.arange(x.shape[1]))
        return np.argsort(key + 0.5 * rng.random(len(x)))

    matched = np.empty_like(pool)
    matched[order(wanted)] = (pool ^ _lower_half_mask(pool))[order(pool)]
    return matched ^ _lower_half_mask(wanted)


def _double(half: np.ndarray, steps: dict[int, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Return n new points, one for each row of `half` (n, d), that double the design.

    `half` has one point of each of the design's mirror pairs, with integer coordinates. A new
    point's leading bits put it in an empty box near its old point, by flipping the inputs that
    `steps[d]` gives for this doubling. `steps` has such a table, from `_octant_steps`, for each
    number of consecutive inputs that must be filled evenly together. The other bits come from
    doubling the next smaller sets of inputs in the same way, down to single inputs, which keeps the
    design a Latin hypercube.
    """
    n, d = half.shape
    depth, filled = divmod(n.bit_length(), d)
    moved = half ^ (steps[d][filled] << (_BITS - depth - 1))
    if d == 1:
        free = _BITS - depth - 1
        return moved >> free << free | rng.integers(1 << free, size=(n, 1))
    width = max(size for size in steps if size < d)
    new = np.empty_like(half)
    for start in range(0, d, width):
        part = slice(start, start + width)
        new[:, part] = _match(moved[:, part], _double(half[:, part], steps, rng), depth + 1, rng)
    return new


def _points(half: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return rows `start` to `stop` in the unit cube, with each point followed by its mirror.

    `half` has one point of each of the design's mirror pairs, with integer coordinates.
    """
    rows = np.arange(start, stop)
    return ((half[rows // 2] ^ (rows[:, None] % 2 * _MIRROR_MASK)) + 0.5) / 2**_BITS


def _grow(half: np.ndarray, steps: dict[int, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Return `half` with its new points appended, keeping the best of several tries if affordable.

    `half` has one point of each of the design's mirror pairs. The best try is the one with the
    lowest centred discrepancy.
    """
    size = 4 * len(half)
    tries = (np.concatenate([half, _double(half, steps, rng)]) for _ in range(_TRIES))
    if not _MIN_OPTIMIZED_ROWS <= size <= _MAX_OPTIMIZED_ROWS or half.shape[1] == 1:
        return next(tries)
    return min(tries, key=lambda grown: qmc.discrepancy(_points(grown, 0, size)))


class BOSLHS(ExtensibleEngine):
    """A nested design that is Latin, symmetric and binning optimal at every power of two.

    Binning optimal means that, however often all inputs are halved, the resulting boxes hold
    equally many points, or at most one each. Rows 2i and 2i + 1 are mirror images. The seed fixes
    every row, however the calls to `random` divide them.

    Parameters
    ----------
    d : int
        Number of inputs, at most 16.
    subspace_filling : bool
        Make inputs (0, 1), (2, 3), ... binning optimal as pairs too. An odd `d` then drops a
        column from the next even one, and is no longer exactly binning optimal as a whole.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> x = BOSLHS(4, rng=0).random(16)
    >>> len(np.unique(x > 0.5, axis=0))
    16
    """

    def __init__(self, d: int, *, subspace_filling: bool = False, rng: Seed = None) -> None:
        super().__init__(checks.whole("The number of inputs for BOSLHS", d, most=16), rng=rng)
        self._pairs = checks.flag("subspace_filling", subspace_filling)
        self._width = self.d + self.d % 2 if self._pairs else self.d
        self._half = self._stream(0).integers(2**_BITS, size=(1, self._width))

    def _rows(self, start: int, stop: int) -> np.ndarray:
        checks.fits_in_memory(stop, self.d)
        if 2 * len(self._half) < stop:
            rng = self._stream(1)
            sizes = {1, 2, self._width} if self._pairs else {1, self._width}
            steps = {size: _octant_steps(size, self._pairs, rng) for size in sorted(sizes)}
            while (n := 2 * len(self._half)) < stop:
                self._half = _grow(self._half, steps, self._stream(n))
        return _points(self._half, start, stop)[:, : self.d]
