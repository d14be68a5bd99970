"""The covariance of the offset in boundary.py, and its gradient.

With the relevance rᵢ of each of the d inputs, and x their coordinates, it is

    A [c + Σ rᵢ xᵢ xᵢ' / d + b ρ(λ Σ rᵢ Δᵢ² / d)],

where ρ is the Matérn 5/2 correlation and Δ = x − x'. A categorical input has an indicator for each
category in the linear term. The vector theta holds the logarithms of r, A, b, λ and the variance of
the noise, and has a normal prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.kriging.kernels import Radial, matern52, squared_differences
from prefect_uq.surrogates.space import SCORE, Space

# The constant c. A flat boundary is then expected to lie about 2.5 standard deviations out.
_CONSTANT_VARIANCE = 6.0
# The prior (mean, standard deviation) of the logarithm of each relevance.
_RELEVANCE_PRIOR = (0.0, 1.5)
# The prior of log A when there is a guide, whose values have unit variance.
_GUIDED_AMPLITUDE_PRIOR = (-5.0, 4.0)
# Without a guide, only signs are modelled, so A has no effect and is held near 1.
_UNGUIDED_AMPLITUDE_PRIOR = (0.0, 0.5)
# The prior of log b, the weight of the curved term.
_CURVATURE_PRIOR = (0.0, 2.0)
# The prior of log λ. At its mean, two random points have a correlation of about 0.85.
_RATE_PRIOR = (-2.3, 1.2)
# The prior of the logarithm of the noise's variance. Most boundaries are sharp.
_NOISE_PRIOR = (-12.0, 5.0)
# No parameter moves further from its prior mean than this many standard deviations.
_MAX_DEVIATIONS = 4.0
# The least variance of the noise, which keeps the covariance positive definite under rounding.
_MIN_NOISE_VARIANCE = 1e-8

# Maps the derivatives of a cost by the elements of the covariance to its gradient by theta.
Gradient = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Offset:
    space: Space
    theta: Floats
    prior_mean: Floats
    prior_std: Floats

    @classmethod
    def initial(cls, space: Space, is_guided: bool, noise_variance: float) -> Self:
        """Return the prior mean, but with at least the given variance of the noise."""
        amplitude = _GUIDED_AMPLITUDE_PRIOR if is_guided else _UNGUIDED_AMPLITUDE_PRIOR
        priors = [_RELEVANCE_PRIOR] * space.d
        mean, std = np.transpose([*priors, amplitude, _CURVATURE_PRIOR, _RATE_PRIOR, _NOISE_PRIOR])
        return cls(space, np.r_[mean[:-1], np.log(np.exp(mean[-1]) + noise_variance)], mean, std)

    def dominant(self) -> Self:
        """Return this offset with A = 1, which makes it as large as the guide."""
        return self.with_parameters(np.r_[self.theta[:-4], 0, self.theta[-3:]])

    def with_parameters(self, theta: Floats) -> Self:
        return replace(self, theta=theta.copy())

    @property
    def bounds(self) -> Floats:
        return self.prior_mean[:, None] + np.outer(self.prior_std, [-1, 1]) * _MAX_DEVIATIONS

    def prior_cost(self) -> tuple[float, Floats]:
        """Return the negative log prior of theta, and its gradient."""
        z = (self.theta - self.prior_mean) / self.prior_std
        return float(z @ z / 2), z / self.prior_std

    @property
    def noise_variance(self) -> float:
        return float(np.exp(self.theta[-1])) + _MIN_NOISE_VARIANCE

    @property
    def _parameters(self) -> tuple[Floats, float, float, float]:
        """The relevances divided by d, then A, b and λ."""
        amplitude, curvature, rate = np.exp(self.theta[-4:-1])
        return np.exp(self.theta[:-4]) / self.space.d, amplitude, curvature, rate

    @cached_property
    def _input_of_column(self) -> Ints:
        """The input to which each column of the linear term belongs."""
        return np.repeat(range(self.space.d), [self.space.width(i) for i in range(self.space.d)])

    def variance(self, points: Floats) -> Floats:
        relevances, amplitude, curvature, _ = self._parameters
        linear = self.space.columns(points, SCORE) ** 2 @ relevances[self._input_of_column]
        return amplitude * (_CONSTANT_VARIANCE + linear + curvature)

    def between(self, points: Floats, others: Floats) -> Floats:
        relevances, amplitude, curvature, rate = self._parameters
        left, right = (self.space.columns(p, SCORE) for p in (points, others))
        x, z = (np.ascontiguousarray(p[:, :, SCORE].T) for p in (points, others))
        result = Radial(matern52).between(np.log(rate * relevances), x, z, self.space.categorical)
        result *= amplitude * curvature
        result += left @ (right * amplitude * relevances[self._input_of_column]).T
        result += amplitude * _CONSTANT_VARIANCE
        return result

    def at_runs(self, points: Floats) -> Callable[["Offset"], tuple[Floats, Gradient]]:
        """Return a function that gives any offset's covariance at these runs, noise included."""
        n, x = len(points), points[:, :, SCORE].T
        columns, input_of_column = self.space.columns(points, SCORE), self._input_of_column
        squares = squared_differences(x[:, :, None], x[:, None, :], self.space.categorical)
        squares = squares.reshape(len(x), -1)

        def with_gradient(offset: Offset) -> tuple[Floats, Gradient]:
            relevances, amplitude, curvature, rate = offset._parameters
            curved, decay = (a.reshape(n, n) for a in matern52(rate * relevances @ squares))
            linear = (columns * relevances[input_of_column]) @ columns.T
            matrix = amplitude * (_CONSTANT_VARIANCE + linear + curvature * curved)

            def gradient(by_matrix: Floats) -> Floats:
                by_columns = np.einsum("ij,ij->j", columns, by_matrix @ columns)
                by_linear = relevances * np.bincount(input_of_column, by_columns, len(x))
                by_rates = -curvature * rate * relevances * (squares @ (by_matrix * decay).ravel())
                return np.r_[
                    amplitude * (by_linear + by_rates),
                    np.vdot(by_matrix, matrix),
                    amplitude * curvature * np.vdot(by_matrix, curved),
                    amplitude * by_rates.sum(),
                    np.exp(offset.theta[-1]) * by_matrix.trace(),
                ]

            return matrix + offset.noise_variance * np.eye(n), gradient

        return with_gradient
