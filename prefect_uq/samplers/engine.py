"""The base classes of all designs, and helpers for strata and ranks."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks

# Anything that `numpy.random.default_rng` accepts as a seed.
Seed = int | np.random.Generator | np.random.SeedSequence | None

# A value stays this share of a stratum's width away from its edges, so that rounding cannot move it
# into the next stratum at any allowed size.
_MARGIN = 2.0**-21


def jitter(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a uniform value in each of the given `strata`, out of `count` equal strata of [0, 1].

    ``floor(value * count) == strata`` holds exactly, despite rounding.
    """
    values = rng.uniform(_MARGIN, 1 - _MARGIN, strata.shape)
    values += strata
    values /= count
    return values


def column_ranks(x: np.ndarray) -> np.ndarray:
    """Rank each column of `x` (n, d) from 0, with ties in row order."""
    ranks = np.empty(x.shape, dtype=np.int64)
    np.put_along_axis(ranks, np.argsort(x, axis=0, kind="stable"), np.arange(len(x))[:, None], 0)
    return ranks


def latin_ranks(cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rank each column of the integers `cells` (n, d) from 0, with ties in random order.

    Used as strata, these ranks make a design Latin while each point stays in its cell of the grid.
    """
    return column_ranks(cells + 0.5 * rng.random(cells.shape))


class Engine(qmc.QMCEngine):
    """A design in the open unit cube.

    Each call of `random` draws a new, independent design, unless the class is an
    `ExtensibleEngine`.
    """

    d: int
    rng: np.random.Generator
    num_generated: int

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        d = checks.whole("The number of inputs", d, most=checks.MAX_INPUTS)
        super().__init__(d=d, rng=np.random.default_rng(rng))

    def random(self, n: int = 1, *, workers: int = 1) -> np.ndarray:
        """Draw `n` points, of shape (n, d). `workers` is unused, and is there to match SciPy."""
        n = checks.whole("n", n, least=0)
        if n == 0:
            return np.empty((0, self.d))
        checks.fits_in_memory(n, self.d)
        self._check_size(n)
        sample = self._random(n)
        self.num_generated += n
        return sample

    def _check_size(self, n: int) -> None:
        """Raise ValueError if the design cannot have `n` rows, without building any of them."""

    @abstractmethod
    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray: ...


class ExtensibleEngine(Engine):
    """A design that each call of `random` continues.

    The seed fixes every row, so two calls for 4 rows give the same points as one call for 8.
    """

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._entropy = int(self.rng.integers(2**63))

    def fast_forward(self, n: int) -> Self:
        """Skip `n` points."""
        self.num_generated += checks.whole("n", n, least=0)
        return self

    def _stream(self, key: int) -> np.random.Generator:
        """Return a random generator that depends only on the engine's seed and on `key`."""
        return np.random.default_rng([self._entropy, key])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        return self._rows(self.num_generated, self.num_generated + n)

    @abstractmethod
    def _rows(self, start: int, stop: int) -> np.ndarray:
        """Return the design's rows from `start` up to, but not including, `stop`."""


class DoublingEngine(ExtensibleEngine):
    """An extensible design that is built by doubling, and keeps the extra rows for later calls."""

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._built = np.empty((0, self.d))

    def _rows(self, start: int, stop: int) -> np.ndarray:
        checks.fits_in_memory(stop, self.d)
        while len(self._built) < stop:
            self._built = np.concatenate([self._built, self._double(self._built)])
        return self._built[start:stop].copy()

    @abstractmethod
    def _double(self, stored: np.ndarray) -> np.ndarray:
        """Return as many new rows as `stored` has, or the design's first rows if it is empty."""
