"""Sampling a block of inputs whose distribution is restricted to where some constraints hold.

The inputs are represented by their normal scores z, which without the constraints are jointly
normal. Points are drawn from that distribution, and those outside the region are rejected. They
come from the additive recurrence (s + j √p) mod 1, for j = 1, 2, ... and a prime p for each input.
That spreads them more evenly than random points, and gives the same ones with any version of NumPy.
With a random shift s, each point is a random draw.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.samplers.primes import primes
from prefect_uq.samplers.shared_draws import shared_draw

# The first survey of a region ends when it has found this many points...
_SURVEY_POINTS = 2**14
# ...or has tried points with this many coordinates in all.
_SURVEY_WORK = 2**23
# The survey that gives a precise share may go on for this many times as long.
_PRECISE_FACTOR = 8
# The most coordinates that are tried at once, which keeps them in the processor's cache.
_VALUES_AT_ONCE = 2**16
# Probabilities are kept this far from 0 and 1, where a score would be infinite.
_MIN_PROBABILITY = 1e-12


class Survey(NamedTuple):
    """The points (n, k) that were found inside a region, among so many that were `tried`."""

    z: Floats
    tried: int

    @property
    def share(self) -> float:
        return len(self.z) / self.tried


class AllowedRegion:
    """Where the constraints on k inputs hold. Those inputs are independent of all others.

    `columns` are their places among the study's inputs, `copula` (k, k) is the correlation of their
    scores, and `holds` tells for scores (n, k) whether the constraints hold.
    """

    def __init__(
        self, columns: list[int], copula: Floats, holds: Callable[[Floats], Bools]
    ) -> None:
        self.columns, self.holds = columns, holds
        self._root = np.linalg.cholesky(copula)
        self._steps = np.sqrt(primes(len(columns))) % 1

    @cached_property
    def survey(self) -> Survey:
        """A fixed sample of the region, from which its share is known to about 1%."""
        return self._survey(_SURVEY_POINTS, _SURVEY_WORK)

    @cached_property
    def precise_share(self) -> tuple[float, float]:
        """The region's probability without the constraints, and a relative standard error of it.

        The error is that of random points, which is cautious.
        """
        found = self._survey(_PRECISE_FACTOR * _SURVEY_POINTS, _PRECISE_FACTOR * _SURVEY_WORK)
        return found.share, float(np.sqrt((1 - found.share) / len(found.z)))

    def _survey(self, points: int, work: float, shift: Floats | float = 0.5) -> Survey:
        parts, found, tried, k = [], 0, 0, len(self.columns)
        while found < points and tried * k < work:
            count = min(max(4 * points, tried), _VALUES_AT_ONCE // k)
            unit = np.outer(self._steps, np.arange(tried + 1.0, tried + count + 1)).T + shift
            unit -= np.floor(unit)
            z = (self._root @ ndtri(unit.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)).T).T
            parts.append(z[self.holds(z)])
            found, tried = found + len(parts[-1]), tried + count
        return Survey(np.vstack(parts), tried)

    def in_place_of(self, z: Floats) -> Floats:
        """Turn a sample (n, k) of the unrestricted distribution into one of the restricted one.

        The first row gives the shift, so independent samples give independent results. Each row is
        replaced by one with a like place in its sample. So if the given rows are spread evenly
        against other inputs, as those of a Sobol' sequence are, the new rows are too.
        """
        return shared_draw(lambda: self._in_place_of(z), self, z) if len(z) else z

    def _in_place_of(self, z: Floats) -> Floats:
        shift = ndtr(solve_triangular(self._root, z[0], lower=True))
        allowed, result = self._survey(len(z), np.inf, shift).z[: len(z)], np.empty_like(z)
        result[_order_by_halving(z)] = allowed[_order_by_halving(allowed)]
        return result


def _order_by_halving(points: Floats) -> Ints:
    """Sort points as the leaves of a k-d tree, which halves them by each coordinate in turn."""
    n, k = points.shape
    order, places, ranks = np.arange(n), np.arange(n), points.argsort(axis=0).argsort(axis=0)
    for level in range(max(n - 1, 1).bit_length()):
        cells = (places << level) // n
        order = order[np.argsort(cells * n + ranks[order, level % k])]
    return order
