"""Nested binning optimal symmetric Latin hypercubes (Dalbey and Karystinos, 2011).

Halving every input splits a bin into 2**d octants. Each doubling gives every point a partner in
the same bin, in an octant as far as possible from those in use, until the bin is full and the
next depth begins. That fixes the new points' leading bits. Their other bits come from a random
match with the empty Latin strata.

Coordinates are integers of `_BITS` bits, so a mirror image is an exact complement. The functions
here see one point of each mirror pair.
"""

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Seed, Sequence

_BITS = 48
_ONES = 2**_BITS - 1
_TRIES = 8
# Below these sizes, choosing would favour the strata's centres and bias the marginals. Above them,
# the discrepancy costs too much.
_FEW, _SMALL = 32, 512


def _octant_steps(d: int, pairs: bool, rng: np.random.Generator) -> np.ndarray:
    """The inputs to flip at each of the d doublings that fill a bin: 0 or 1, shape (d, d).

    The first step is to the opposite octant. Each later one is to an octant furthest from all
    those reached so far.
    """
    octants = np.arange(2**d)
    distance = np.bitwise_count(octants)
    steps = []
    for k in range(d):
        if pairs and k == 1:
            # Flipping one input of each pair completes the pairs' own four quadrants.
            step = sum(1 << (i + int(rng.integers(2))) for i in range(0, d, 2))
        else:
            step = rng.choice(np.flatnonzero(distance == distance.max()))
        distance = np.minimum(distance, distance[octants ^ step])
        steps.append(step)
    return np.array(steps)[:, None] >> np.arange(d) & 1


def _fold(x: np.ndarray) -> np.ndarray:
    """What to XOR each row with, shape (n, 1), to bring its first coordinate below one half."""
    return (x[:, :1] >> (_BITS - 1)) * _ONES


def _match(wanted: np.ndarray, pool: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """The rows of `pool`, or their mirrors, in a random order with `wanted`'s leading `bits`."""

    def order(x: np.ndarray) -> np.ndarray:
        bins = (x ^ _fold(x)) >> (_BITS - bits)
        key = bins @ (1 << bits * np.arange(x.shape[1]))
        return np.argsort(key + 0.5 * rng.random(len(x)))

    matched = np.empty_like(pool)
    matched[order(wanted)] = (pool ^ _fold(pool))[order(pool)]
    return matched ^ _fold(wanted)


def _double(half: np.ndarray, steps: dict[int, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """New points for `half` (n, d). `steps` has the octant steps of each subspace size to fill."""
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
    """Rows of the design in the unit cube, each point followed by its mirror image."""
    rows = np.arange(start, stop)
    return ((half[rows // 2] ^ (rows[:, None] % 2 * _ONES)) + 0.5) / 2**_BITS


def _grow(half: np.ndarray, steps: dict[int, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """`half` doubled. A small design takes the lowest discrepancy of several random matches."""
    size = 4 * len(half)
    tries = (np.concatenate([half, _double(half, steps, rng)]) for _ in range(_TRIES))
    if not _FEW <= size <= _SMALL or half.shape[1] == 1:
        return next(tries)
    return min(tries, key=lambda grown: qmc.discrepancy(_points(grown, 0, size)))


class BOSLHS(Sequence):
    """A nested design that is Latin, symmetric and binning optimal at every power of two.

    Rows 2i and 2i + 1 are mirror images. The seed fixes every row, however the calls to `random`
    divide them.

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
        checks.fits(stop, self.d)
        if 2 * len(self._half) < stop:
            rng = self._stream(1)
            sizes = {1, 2, self._width} if self._pairs else {1, self._width}
            steps = {size: _octant_steps(size, self._pairs, rng) for size in sorted(sizes)}
            while (n := 2 * len(self._half)) < stop:
                self._half = _grow(self._half, steps, self._stream(n))
        return _points(self._half, start, stop)[:, : self.d]
