"""What every design shares with `scipy.stats.qmc.QMCEngine`, and the two ways designs grow."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks

Seed = int | np.random.Generator | np.random.SeedSequence | None

# Keeps a value off its stratum's edges by more than rounding can undo, at any allowed size.
_MARGIN = 2.0**-21


def jitter(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a value in each of `strata`, so that ``floor(value * count) == strata`` exactly."""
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
    """Rank each column of the integers `cells` (n, d), with ties in random order."""
    return column_ranks(cells + 0.5 * rng.random(cells.shape))


class Engine(qmc.QMCEngine):
    """A design in the open unit cube. Unless it is a `Sequence`, each call draws a new one."""

    d: int
    rng: np.random.Generator
    num_generated: int

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        d = checks.whole("The number of inputs", d, most=checks.MAX_INPUTS)
        super().__init__(d=d, rng=np.random.default_rng(rng))

    def random(self, n: int = 1, *, workers: int = 1) -> np.ndarray:
        """Draw `n` points, shape (n, d). `workers` is accepted for SciPy's sake and unused."""
        n = checks.whole("n", n, least=0)
        if n == 0:
            return np.empty((0, self.d))
        checks.fits(n, self.d)
        self._check_size(n)
        sample = self._random(n)
        self.num_generated += n
        return sample

    def _check_size(self, n: int) -> None:
        """Raise ValueError if the design cannot have `n` rows. Builds nothing."""

    @abstractmethod
    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray: ...


class Sequence(Engine):
    """An extensible design: the seed fixes every row, however the calls divide them."""

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._entropy = int(self.rng.integers(2**63))

    def fast_forward(self, n: int) -> Self:
        """Skip `n` points."""
        self.num_generated += checks.whole("n", n, least=0)
        return self

    def _stream(self, key: int) -> np.random.Generator:
        """Random numbers that depend on the seed and `key` alone."""
        return np.random.default_rng([self._entropy, key])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        return self._rows(self.num_generated, self.num_generated + n)

    @abstractmethod
    def _rows(self, start: int, stop: int) -> np.ndarray: ...


class Doubling(Sequence):
    """A sequence built a doubling at a time, which keeps the rows not yet asked for."""

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._built = np.empty((0, self.d))

    def _rows(self, start: int, stop: int) -> np.ndarray:
        checks.fits(stop, self.d)
        while len(self._built) < stop:
            self._built = np.concatenate([self._built, self._double(self._built)])
        return self._built[start:stop].copy()

    @abstractmethod
    def _double(self, stored: np.ndarray) -> np.ndarray:
        """As many new rows as `stored` has, or the first rows if it has none."""
