"""Kriging of one output, with an error model that holds in the region of interest.

The output's m elements are put on a *scale*, divided by their units, and reduced to principal
components, which share one kernel. The prediction's error at x is taken to be normal, with the
covariance v(x) EᵀE. Here v is Kriging's predictive variance as a share of the process variance,
and E comes from the leave-one-out residuals of the *near* runs, which are those in the region of
interest. So the size of the error, and its correlation between elements, are measured where they
matter, and the process variance itself is not used.

A far run is a *surprise* if its own residual is large enough to have brought it near. Something
happens there that the emulator does not know of, so v is raised around that run to match.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Data, blocks
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.space import Space

# At most this many principal components are emulated. What they miss counts as error.
_MAX_COMPONENTS = 48
# A component is dropped if its singular value is below this share of the largest.
_MIN_SINGULAR_VALUE = 1e-8
# The error's covariance between elements has at most this rank.
_MAX_ERROR_RANK = 24
# On a logarithmic scale, predictions are kept within this distance of the runs' range.
_MAX_EXTRAPOLATION = 5.0
# A far run is a surprise if its residual is this share of its distance from the near runs.
_SURPRISE_SHARE = 0.5
# A run's say in the factor on v falls as this power of 1 − its correlation with the point.
_WEIGHT_POWER = 3
# Correlations closer to 1 than this are lost in rounding.
_MIN_DISSIMILARITY = 1e-15
# A far run's extra nugget is at most this, so that the emulator never forgets how badly it fits.
_MAX_EXTRA_NUGGET = 0.02


@dataclass(frozen=True)
class NearFirst:
    """One output at the runs, in order of their distance from the region of interest."""

    space: Space
    points: Floats
    y: Floats
    # The size of a difference that matters in each element, such as its noise.
    units: Floats
    # How many of the first runs count as near.
    near: int


class Components:
    """The principal components of an output on one scale.

    The scale is asinh(y / knee), which is linear below the knee and logarithmic above it. Without
    `knees`, it is the output itself.
    """

    def __init__(self, runs: NearFirst, knees: Floats | None) -> None:
        self.runs, self._knees = runs, knees
        scaled = runs.y if knees is None else np.arcsinh(runs.y / knees)
        self._centre = np.median(scaled[: runs.near], axis=0)
        self._range = scaled.min() - _MAX_EXTRAPOLATION, scaled.max() + _MAX_EXTRAPOLATION
        # These factors give a small change near the centre the same size on every scale.
        factors = (1 if knees is None else knees * np.cosh(self._centre)) / runs.units
        deviations = (scaled - self._centre) * factors
        self.squared_distances: Floats = (deviations**2).sum(axis=1)
        # Far runs are shrunk to the size of the near ones, so that they do not set the directions.
        typical = self.squared_distances[: runs.near].mean() + TINY
        shrunk = deviations / np.sqrt(typical + self.squared_distances)[:, None]
        _, values, directions = np.linalg.svd(shrunk, full_matrices=False)
        directions = directions[values > _MIN_SINGULAR_VALUE * values[0]][:_MAX_COMPONENTS]
        components = deviations @ directions.T
        self.is_constant = not len(directions)
        if self.is_constant:
            # Kriging needs something that varies, though none of it reaches the output.
            components, directions = runs.points[:, :, 0].copy(), np.zeros((runs.space.d, 1))
        self.size = float(np.sqrt(np.mean(components**2))) + TINY
        self._loadings = self.size * directions / factors
        self.data = Data(runs.space, runs.points, components / self.size, np.arange(len(scaled)))

    def outputs(self, components: Floats) -> Floats:
        scaled = components @ self._loadings
        scaled += self._centre
        if self._knees is None:
            return scaled
        np.sinh(np.clip(scaled, *self._range, out=scaled), out=scaled)
        scaled *= self._knees
        return scaled


class Emulator:
    """Predicts an output's elements in their own units, and the size of its own error.

    With a `far_noise` above zero, each run that is not near counts as noisy, by that share of its
    output's distance from the near runs. A kink or a steep rise far away then does not spoil the
    fit where it matters.
    """

    def __init__(
        self, components: Components, hyperparameters: Hyperparameters, far_noise: float = 0.0
    ) -> None:
        self.components, self.hyperparameters = components, hyperparameters
        runs, data, near = components.runs, components.data, components.runs.near
        extra_nuggets = np.zeros(len(data))
        if far_noise:
            variance = Kriging(data.take(slice(near)), hyperparameters).process_variance.sum()
            noise = far_noise**2 * components.squared_distances[near:] / components.size**2
            extra_nuggets[near:] = np.minimum(noise / (variance + TINY), _MAX_EXTRA_NUGGET)
        self._kriging = Kriging(data, hyperparameters, extra_nuggets)
        self._process_variance = float(self._kriging.process_variance[0]) + TINY
        # The share of the process variance that Kriging takes for noise or roughness.
        self.nugget = float(self._kriging.noise_variance[0]) / self._process_variance

        residuals, variances = self._kriging.leave_one_out()
        held_out = components.outputs(data.y - residuals)
        misses = (runs.y - held_out) / runs.units
        shares = variances[:, 0] / self._process_variance + TINY
        miss_sizes = np.linalg.norm(misses, axis=1)
        # The mean size of the near runs' leave-one-out residuals, by which emulators are compared.
        self.held_out_error = float(miss_sizes[:near].mean())
        standard = misses[:near] / np.sqrt(near * shares[:near, None])
        _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
        # The matrix E, in the output's own units, with the largest pattern of error first.
        self.errors: Floats = (sizes[:, None] * directions)[:_MAX_ERROR_RANK] * runs.units

        centre = np.median(runs.y[:near], axis=0)
        distances = [np.linalg.norm((y - centre) / runs.units, axis=1) for y in (runs.y, held_out)]
        is_surprise = miss_sizes > _SURPRISE_SHARE * np.minimum(*distances)
        is_surprise[:near] = False
        # A run's extra nugget is a part of its held-out variance, but not of v beside the run.
        beside = np.maximum(shares - extra_nuggets, self.nugget)
        factors = np.maximum(miss_sizes**2 / beside / (sizes @ sizes + TINY), 1)
        self._log_factors = np.where(is_surprise, np.log(factors), 0)

    def predict(self, points: Floats) -> Floats:
        return self.components.outputs(self._kriging.predict(points))

    def components_and_share(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the predicted components, and v at each point without the nugget."""
        components, variances = self._kriging.mean_and_variance(points)
        shares, factors = variances[:, 0] / self._process_variance, self._factors(points)
        return components, shares * factors + self.nugget * (factors - 1)

    def shares_between(self, points: Floats) -> Floats:
        """Return the covariance (n, n) of the error between points, whose diagonal is v."""
        shares = self._kriging.joint_prediction(points).covariance / self._process_variance
        factors = self._factors(points)
        return shares * np.sqrt(np.outer(factors, factors)) + np.diag(self.nugget * (factors - 1))

    def _factors(self, points: Floats) -> Floats:
        """Return the factor on v at each point, a geometric mean of the nearest runs' factors."""
        logs, runs = np.zeros(len(points)), self.components.runs.points
        for rows in blocks(len(points), len(runs)) if self._log_factors.any() else ():
            dissimilarity = 1 - self._kriging.correlations(points[rows], runs)
            weights = np.maximum(dissimilarity, _MIN_DISSIMILARITY) ** -_WEIGHT_POWER
            logs[rows] = weights @ self._log_factors / weights.sum(axis=1)
        return np.exp(logs)

    def blocks(self, n: int) -> list[slice]:
        """Cut n points into slices whose outputs fit in the processor's cache."""
        return list(blocks(n, self.components.runs.y.shape[1]))
