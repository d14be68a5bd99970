"""What a calibration is given: the measurements, and the runs of the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats, Ints

# A learnt noise's prior is taken to end where this much of its probability lies beyond.
_NOISE_TAIL = 1e-6
# A learnt noise is never taken to be smaller than this share of its greatest value.
_MIN_NOISE_SHARE = 1e-12
# A percentage stays one of the measured values while that biases the fit by at most this many
# standard deviations.
_MAX_RELATIVE_BIAS = 0.5
# Basing it on simulated values changes it by at most this factor, since those may fit badly.
_MAX_NOISE_CHANGE = 2.0


@dataclass(frozen=True)
class Measurements:
    """The M measured values of one output. Every array has that length."""

    values: Floats
    # Each value's standard deviation, or ones if the noise is learnt.
    noise: Floats
    # The quantile function of the learnt noise's prior, or None if the noise is stated.
    noise_prior: Callable[[Floats], Floats] | None
    # Repeated measurements of the same thing have the same number here.
    elements: Ints
    # Measurements along one curve have the same number here.
    series: Ints
    # The place along that curve. Only the order matters.
    coordinates: Floats
    # The use of the thing, such as a specimen or trial, from which each comes. Uses count from 0,
    # alike in all outputs, and a gap keeps its number. None leaves them to the repeats' order.
    uses: Ints | None = None
    # Whether the noise was given as a percentage of the values.
    is_relative: bool = False

    def take(self, rows: Ints) -> "Measurements":
        arrays: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def use_numbers(self) -> Ints:
        """Return `uses`, or else which occurrence of its element each measurement is."""
        if self.uses is not None:
            return self.uses
        order = np.argsort(self.elements, kind="stable")
        ordered = self.elements[order]
        return (np.arange(len(order)) - np.searchsorted(ordered, ordered))[np.argsort(order)]

    def unbiased(self, simulated: Floats) -> "Measurements":
        """Return these with a relative noise based on the `simulated` values, where that matters.

        A percentage p of the measured value gives more weight to values that happen to be low. That
        lowers the fit by 2 p², which is 2 √Σp² of its standard deviation.
        """
        sizes = np.abs(self.values) + TINY
        shares = self.noise / sizes
        # A noise that is more than the percentage is at its floor, and does not follow the value.
        follows = np.isclose(shares, shares.min())
        if not self.is_relative or 2 * np.linalg.norm(shares[follows]) <= _MAX_RELATIVE_BIAS:
            return self
        factors = (np.abs(simulated) / sizes).clip(1 / _MAX_NOISE_CHANGE, _MAX_NOISE_CHANGE)
        return replace(self, noise=self.noise * np.where(follows, factors, 1))


@dataclass(frozen=True)
class Runs:
    """The finished runs in the order in which they were made, and the inputs of the failed ones.

    `x` may have further columns, for inputs that varied in earlier runs and are now constants.
    """

    x: Floats
    # For each of the `Measurements`, what every run gives at the measured places, as (n, M). A run
    # that does not give this output has NaN.
    simulated: Sequence[Floats]
    failed_x: Floats
    # Whether the same inputs can give different results. That noise then counts as scatter.
    is_noisy: bool = False

    def take(self, rows: Bools | Ints | slice) -> "Runs":
        return replace(self, x=self.x[rows], simulated=[y[rows] for y in self.simulated])


class Elements:
    """Measurements with their repeats averaged, in order along each curve.

    Under normal noise, the weighted mean and the sum of squares about it hold all that repeated
    measurements tell. Every array has a value for each of the m distinct elements.
    """

    def __init__(self, measured: Measurements) -> None:
        _, firsts, element_of = np.unique(measured.elements, return_index=True, return_inverse=True)
        order = np.lexsort((measured.coordinates[firsts], measured.series[firsts]))
        # The first measurement of each element, and the element of each measurement.
        self.columns: Ints = firsts[order]
        self.element_of: Ints = np.argsort(order)[element_of]
        weights = measured.noise**-2.0
        total = np.bincount(self.element_of, weights)
        self.counts: Ints = np.bincount(self.element_of)
        self.means: Floats = np.bincount(self.element_of, weights * measured.values) / total
        # The standard deviation of each mean. If the noise is learnt, it is a factor on that noise.
        self.noise: Floats = np.asarray(total**-0.5, float)
        # The repeats' squared deviations from their mean, in units of their own noise.
        deviations = measured.values - self.means[self.element_of]
        self.squares: Floats = np.asarray(np.bincount(self.element_of, weights * deviations**2))
        series = measured.series[self.columns]
        self.starts_curve: Bools = np.r_[True, series[1:] != series[:-1]]
        self.noise_prior = measured.noise_prior

    def __len__(self) -> int:
        return len(self.means)

    @property
    def has_repeats(self) -> bool:
        return bool(self.counts.max() > 1)

    @cached_property
    def noise_range(self) -> tuple[float, float]:
        """The least and the greatest factor on the noise that the study allows."""
        if not self.noise_prior:
            return 1.0, 1.0
        low, high = self.noise_prior(np.array([_NOISE_TAIL, 1 - _NOISE_TAIL]))
        return max(float(low), _MIN_NOISE_SHARE * float(high)), float(high)

    def likeliest_variance(self, squares: Floats, noise_range: tuple[float, float]) -> Floats:
        """Return the square of the likeliest factor on the noise, for sums of squared residuals."""
        low, high = noise_range
        return np.clip(squares / len(self), low**2, high**2)

    def misfit(self, squares: Floats, noise_range: tuple[float, float]) -> Floats:
        """Return the negative log likelihood of sums of squared residuals, at that noise."""
        variance = self.likeliest_variance(squares, noise_range)
        return 0.5 * (squares / variance + len(self) * np.log(variance))

    def log_density_of_repeats(self, factors: Floats, scatter: Floats | float) -> Floats:
        """Return the log density of the repeats about their means, for each factor on the noise.

        `scatter` is each element's standard deviation from use to use, in the output's units. It
        may have a row for each factor.
        """
        if not (repeated := self.counts > 1).any():
            return np.zeros(len(factors))
        variance = self._variance_of_repeats(factors[:, None], scatter)[:, repeated]
        total = np.log(variance) @ (self.counts[repeated] - 1)
        return -0.5 * (total + (1 / variance) @ self.squares[repeated])

    def excess_spread(self, factor: float, scatter: Floats | float) -> Floats:
        """Return by how many standard errors the repeats of each row spread too much."""
        freedom = self.counts.max() - 1
        ratios = self.squares / freedom / self._variance_of_repeats(factor, scatter)
        return np.sqrt(freedom / 2) * np.log(np.maximum(ratios.mean(axis=1), 1))

    def _variance_of_repeats(self, factors: Floats | float, scatter: Floats | float) -> Floats:
        return factors**2 + (scatter / self.noise) ** 2 / self.counts
