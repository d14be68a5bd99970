"""Functions of one number as tables of polynomials, for a graph that has no operator for them.

A study may state any of SciPy's distributions, and ONNX knows none. So a function's range is
halved until a polynomial matches it on each *piece*. A kink or an infinite slope then costs a chain
of ever smaller pieces, and a long tail a chain of ever larger ones. The graph finds a value's piece
by binary search.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import Bools, Floats
from prefect_uq.surrogates.graph.tensors import Tensor

# The degree of the polynomials.
_DEGREE = 11
# Where each polynomial is fitted and tested, as shares of its piece: Chebyshev's points.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 3))) / 2
# The error that is allowed at first, as a share of the size that the caller gives for a value.
_TOLERANCE = 1e-10
# If more pieces than this miss the tolerance at once, the function itself is taken to be noisy.
_MAX_MISSES = 128
# The tolerance is then raised tenfold at a time, up to this.
_LOOSEST_TOLERANCE = 1e-6
# A function's own error is allowed for up to this size. SciPy computes some distribution functions
# by numerical integration, to about 1e-8.
_MAX_NOISE = 1e-7
# The most pieces that may be tried for one function.
_MAX_PIECES = 50_000
# A probability must be right to a share of its distance from 0 and 1, or of this if that is less.
# The error allowed is then still a few times the rounding error of a probability near 1.
_MIN_TAIL = 1e-5
# Normal scores are tabulated for probabilities down to this.
_MIN_PROBABILITY = 1e-16


class TableError(Exception):
    """A function could not be tabulated accurately."""


@dataclass(frozen=True)
class Table:
    """A function as a polynomial on each piece. Beyond its ends, it keeps its values there."""

    edges: Floats  # (pieces + 1,), in rising order
    coefficients: Floats  # (pieces, powers), for a variable that goes from −1 to 1 in each piece

    def __call__(self, x: Tensor) -> Tensor:
        x = x.clip(self.edges[0], self.edges[-1])
        piece = count_at_or_below(self.edges[1:-1], x)
        start, width = piece.take_from(self.edges), piece.take_from(np.diff(self.edges))
        variable = (x - start) / width * 2 - 1
        value = piece.take_from(self.coefficients[:, -1])
        for column in self.coefficients.T[-2::-1]:
            value = value * variable + piece.take_from(column)
        return value


def count_at_or_below(rising: Floats, x: Tensor) -> Tensor:
    """Return how many of the rising numbers are at or below each finite x, by binary search."""
    graph, steps = x.graph, max(len(rising).bit_length(), 1)
    # Entry k of this list is at or below x if the count is at least k.
    padded = np.r_[-np.inf, rising, np.full(2**steps - 1 - len(rising), np.inf)]
    count = graph.integers(0)
    for power in reversed(range(steps)):
        more = count + graph.integers(2**power)
        count = (more.take_from(padded) <= x).where(more, count)
    return count


def nearest(rising: Floats, x: Tensor) -> Tensor:
    """Return the index of the number that is nearest to each finite x."""
    return count_at_or_below(rising[:-1] + np.diff(rising) / 2, x)


def tabulate_probability(
    probability: Callable[[Floats], Floats], edges: Sequence[float], is_whole: bool = False
) -> Table:
    """Tabulate a distribution function, so closely in its tails that normal scores follow from it.

    `edges` has the ends of the range, and any known kinks between them. With `is_whole`, the
    function has kinks at whole numbers, and so the range is divided only there.
    """

    def tail(p: Floats) -> Floats:
        return np.maximum(np.minimum(p, 1 - p), _MIN_TAIL)

    return _tabulate(probability, edges, tail, is_whole)


def normal_score(p: Tensor) -> Tensor:
    """Invert the standard normal distribution function."""
    lower = _score_by_log_probability()(p.at_most(1 - p).log())
    return (p <= 0.5).where(lower, -lower)


@cache
def _score_by_log_probability() -> Table:
    """Tabulate the negative normal scores against the logarithms of their probabilities."""
    ends = np.log([_MIN_PROBABILITY, 0.5]).tolist()
    return _tabulate(lambda logarithm: ndtri(np.exp(logarithm)), ends, np.ones_like)


def _tabulate(
    function: Callable[[Floats], Floats],
    edges: Sequence[float],
    size: Callable[[Floats], Floats],
    is_whole: bool = False,
) -> Table:
    """Tabulate a rising function, with errors that are a small share of its values' `size`."""
    starts, ends = np.array(edges[:-1], float), np.array(edges[1:], float)
    kept_starts, kept_coefficients = [], []
    tolerance, tried = _TOLERANCE, 0
    while len(starts):
        if (tried := tried + len(starts)) > _MAX_PIECES + len(edges):
            raise TableError("is too irregular to be tabulated")
        coefficients, errors = _fit(function, starts, ends, size)
        middles = starts + (ends - starts) / 2
        middles = np.floor(middles) if is_whole else middles
        can_be_halved = (starts < middles) & (middles < ends)
        misses: Bools = (errors > tolerance) & can_be_halved
        if misses.sum() > _MAX_MISSES:
            tolerance = min(10 * tolerance, _LOOSEST_TOLERANCE)
        kept_starts.append(starts[~misses])
        kept_coefficients.append(coefficients[~misses])
        starts, ends = np.r_[starts[misses], middles[misses]], np.r_[middles[misses], ends[misses]]
    order = np.argsort(starts := np.concatenate(kept_starts))
    coefficients = _without_unused_powers(np.vstack(kept_coefficients)[order])
    return Table(np.r_[starts[order], edges[-1]], coefficients)


def _fit(
    function: Callable[[Floats], Floats],
    starts: Floats,
    ends: Floats,
    size: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """Return each piece's least-squares polynomial, and its largest error as a share of `size`."""
    widths = (ends - starts)[:, None]
    x = starts[:, None] + widths * _NODES
    x[:, -1] = ends
    with np.errstate(all="ignore"):
        y = function(x.ravel()).reshape(x.shape)
    if not np.isfinite(y).all():
        raise TableError(f"has no finite value at {x[~np.isfinite(y)][0]:.6g}")
    # In a very narrow piece, rounding moves the nodes. So the fit uses those that were evaluated.
    powers = np.polynomial.polynomial.polyvander((x - starts[:, None]) / widths * 2 - 1, _DEGREE)
    # Fitting only the rise within the piece keeps the last digits of a probability near 1.
    rises = (y - y[:, :1])[:, :, None]
    coefficients = np.linalg.pinv(powers, rtol=1e-12) @ rises
    # Where a rising function falls, that is its own error, which a polynomial need not follow.
    noise = (np.maximum.accumulate(y, axis=1) - y).max(axis=1, keepdims=True).clip(max=_MAX_NOISE)
    errors = (np.abs(powers @ coefficients - rises)[:, :, 0] - noise) / size(y)
    coefficients[:, 0, 0] += y[:, 0]
    return coefficients[:, :, 0], errors.max(axis=1)


def _without_unused_powers(coefficients: Floats) -> Floats:
    """Drop the highest powers if they are only rounding error, as for a uniform distribution."""
    sizes = np.abs(coefficients[:, 1:])
    is_used = (sizes > _TOLERANCE * sizes.max(axis=1, keepdims=True)).any(axis=0)
    return coefficients[:, : 2 + np.flatnonzero(is_used).max(initial=0)]
