"""Simple random sampling, and low-discrepancy sequences.

A low-discrepancy sequence fills the unit cube more evenly than random points, however early it is
cut off. Most of those here write a point's index in some base b and reflect its digits about the
radix point, so that 6 = 110 in base 2 becomes 0.011 = 3/8. Scrambling randomises a sequence while
keeping it even. An unscrambled sequence skips its first point, because that is the origin, which
lies outside the open cube.

The van der Corput, Halton, leaped Halton and additive recurrence sequences follow [1]. The Sobol'
sequence, and the Halton sequence without a leap, come from `scipy.stats.qmc`.

[1] Chiarandini, "Sampling Plans" (lecture slides, University of Southern Denmark).
"""

import math
import warnings

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import ExtensibleEngine, Seed
from prefect_uq.samplers.primes import primes

# Values stay this far from 0 and 1. It is the gap between 1 and the next smaller double.
_EDGE = 2.0**-53
# The largest `leap` that a Halton sequence accepts.
_MAX_LEAP = 100_000


def _inside(x: np.ndarray) -> np.ndarray:
    """Clip `x`, in place, to the open unit cube."""
    return np.clip(x, _EDGE, 1 - _EDGE, out=x)


def _digits(index: np.ndarray, base: int) -> np.ndarray:
    """Return the digits (places, n) of the ascending integers `index`, least significant first."""
    count = 1
    while base**count <= index[-1]:
        count += 1
    return index // base ** np.arange(count)[:, None] % base


def _radical_inverse(digits: np.ndarray, base: int, rng: np.random.Generator | None) -> np.ndarray:
    """Reflect `digits` (places, n) about the radix point, giving n fractions.

    With `rng`, the digits in each place are scrambled by a random permutation of their own. That
    includes the leading zeros, as far as double precision can represent them.
    """
    if rng is None:
        places = list(digits)
    else:
        shuffles = [rng.permutation(base) for _ in range(math.ceil(53 / math.log2(base)))]
        places = [s[digits[k]] if k < len(digits) else s[0] for k, s in enumerate(shuffles)]
    value = np.zeros(digits.shape[1])
    for place in reversed(places):
        value += place
        value /= base
    return value


class MonteCarlo(ExtensibleEngine):
    """Independent uniform points.

    Parameters
    ----------
    d : int
        Number of inputs.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> MonteCarlo(3, rng=0).random(5).shape
    (5, 3)
    """

    def _rows(self, start: int, stop: int) -> np.ndarray:
        source = np.random.PCG64(self._entropy).advance(start * self.d)
        return _inside(np.random.Generator(source).random((stop - start, self.d)))


class _Scrambled(ExtensibleEngine):
    """The base class of the sequences that take the option `scramble`."""

    def __init__(self, d: int, *, scramble: bool = True, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._scramble = checks.flag("scramble", scramble)
        self._skipped = 0 if scramble else 1
        self._scipy: qmc.QMCEngine | None = None

    def _scrambler(self, column: int) -> np.random.Generator | None:
        """Return the generator that scrambles one column, or None if scrambling is off."""
        return self._stream(column) if self._scramble else None

    def _from_scipy(self, engine: type[qmc.QMCEngine], start: int, stop: int) -> np.ndarray:
        """Return rows `start` to `stop` of a SciPy sequence, which is restarted only to go back."""
        first = start + self._skipped
        if self._scipy is None or self._scipy.num_generated > first:
            self._scipy = engine(self.d, scramble=self._scramble, rng=self._entropy)
        if behind := first - self._scipy.num_generated:
            self._scipy.fast_forward(behind)
        return self._scipy.random(stop - start)


class Sobol(_Scrambled):
    """SciPy's Sobol' sequence, kept inside the open cube. It is most even at powers of two.

    Parameters
    ----------
    d : int
        Number of inputs.
    scramble : bool
        Randomise the sequence, keeping its balance.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> Sobol(2, scramble=False).random(2)
    array([[0.5 , 0.5 ],
           [0.75, 0.25]])
    """

    def _rows(self, start: int, stop: int) -> np.ndarray:
        with warnings.catch_warnings():
            # SciPy warns if the first call is not for a power of two, but more calls may follow.
            warnings.filterwarnings("ignore", "The balance properties", UserWarning)
            x = self._from_scipy(qmc.Sobol, start, stop)
        # Scrambled values are multiples of 2**-30 and can be zero, so half a step is added.
        return x + 2.0**-31 if self._scramble else x


class Halton(_Scrambled):
    """A van der Corput sequence for each input, in the successive prime bases.

    Parameters
    ----------
    d : int
        Number of inputs.
    scramble : bool
        Permute the digits at random, which breaks the correlation between large bases.
    leap : int
        Take every `leap`-th point. It must share no factor with a base.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> 18 * Halton(2, scramble=False).random(2)
    array([[ 9. ,  6. ],
           [ 4.5, 12. ]])
    """

    def __init__(self, d: int, *, scramble: bool = True, leap: int = 1, rng: Seed = None) -> None:
        super().__init__(d, scramble=scramble, rng=rng)
        self._leap = checks.whole("leap", leap, most=_MAX_LEAP)
        self._bases = primes(self.d)
        if any(self._leap % base == 0 for base in self._bases):
            raise ValueError(
                f"leap {leap} shares a factor with one of the bases, the primes up to "
                f"{self._bases[-1]}, so that input would miss part of its range. Use a larger "
                f"prime, such as {primes(1, max(self._leap, self._bases[-1] + 1))[0]}."
            )

    def _rows(self, start: int, stop: int) -> np.ndarray:
        if self._leap == 1:
            return _inside(self._from_scipy(qmc.Halton, start, stop))
        index = self._leap * (np.arange(start, stop) + self._skipped)
        columns = [_radical_inverse(_digits(index, b), b, self._scrambler(b)) for b in self._bases]
        return _inside(np.column_stack(columns))


class VanDerCorput(_Scrambled):
    """The one-dimensional sequence that reflects each index's digits about the radix point.

    Parameters
    ----------
    base : int
        The base of the digits.
    scramble : bool
        Permute the digits at random.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> VanDerCorput(scramble=False).random(4).ravel()
    array([0.5  , 0.25 , 0.75 , 0.125])
    """

    def __init__(self, *, base: int = 2, scramble: bool = True, rng: Seed = None) -> None:
        super().__init__(1, scramble=scramble, rng=rng)
        self._base = checks.whole("base", base, least=2, most=100_000)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        digits = _digits(np.arange(start, stop) + self._skipped, self._base)
        return _inside(_radical_inverse(digits, self._base, self._scrambler(0))[:, None])


class Faure(_Scrambled):
    """Faure's sequence, whose base b is the smallest prime that is at least `d`.

    The first input is the van der Corput sequence in base b. Each further input multiplies the
    previous one's digits by Pascal's matrix, modulo b. The points are most even at powers of b.

    Parameters
    ----------
    d : int
        Number of inputs.
    scramble : bool
        Permute the digits at random, keeping the balance.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> 9 * Faure(3, scramble=False).random(3)
    array([[3., 3., 3.],
           [6., 6., 6.],
           [1., 4., 7.]])
    """

    def _rows(self, start: int, stop: int) -> np.ndarray:
        (base,) = primes(1, self.d)
        digits = _digits(np.arange(start, stop) + self._skipped, base)
        places = range(len(digits))
        pascal = np.array([[math.comb(j, i) % base for j in places] for i in places])
        x = np.empty((stop - start, self.d))
        for column in range(self.d):
            x[:, column] = _radical_inverse(digits, base, self._scrambler(column))
            digits = pascal @ digits % base
        return _inside(x)


class AdditiveRecurrence(_Scrambled):
    """The sequence that repeatedly adds an irrational step to each input, modulo 1.

    The step is the golden ratio for a single input, and otherwise the square root of a different
    prime for each input.

    Parameters
    ----------
    d : int
        Number of inputs.
    scramble : bool
        Start from a random point.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> AdditiveRecurrence(1, scramble=False).random(3).ravel().round(3)
    array([0.618, 0.236, 0.854])
    """

    def _rows(self, start: int, stop: int) -> np.ndarray:
        step = np.sqrt(primes(self.d)) % 1 if self.d > 1 else np.array([(math.sqrt(5) - 1) / 2])
        origin = self._stream(0).random(self.d) if self._scramble else 0
        return _inside((origin + np.outer(np.arange(start, stop) + self._skipped, step)) % 1)
