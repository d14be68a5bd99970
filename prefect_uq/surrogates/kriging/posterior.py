"""Kriging that also says how unsure it is, for an output of one element."""

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.likelihood import Settings
from prefect_uq.surrogates.kriging.model import Kriging

# A variance is a difference of numbers near 1, so below this share it is only rounding.
_LEAST_VARIANCE = 1e-14


class Posterior(Kriging):
    """Everything here is in the units of `settings.targets`, and leaves out the nugget."""

    def __init__(self, data: Data, settings: Settings) -> None:
        super().__init__(data, settings)
        self._targets = settings.targets(data.y)[:, 0]
        self._variance = float(((self._root @ self._targets) ** 2).sum() / (len(data) - 1))
        # Each run's covariance with the mean of all runs, and that mean's own variance.
        self._with_mean = self._matrix.mean(axis=0) + self._nugget / len(data)
        self._of_mean = self._with_mean.mean()

    @property
    def scatter(self) -> float:
        """The standard deviation of runs about the smooth surface."""
        return float(np.sqrt(self._variance * self._nugget))

    def _parts(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the prediction, its correlation with the runs' mean, and what the runs explain."""
        correlations = self._correlations(points)
        mean = correlations @ self._alpha[:, 0] + self._mean[0]
        return mean, correlations.mean(axis=1), (correlations - self._with_mean) @ self._root.T

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the prediction (n,) and its standard deviation."""
        means, variances = np.empty((2, len(points)))
        for rows in self._blocks(len(points)):
            means[rows], with_mean, explained = self._parts(points[rows])
            known = np.einsum("ij,ij->i", explained, explained)
            variances[rows] = 1 - 2 * with_mean + self._of_mean - known
        return means, np.sqrt(self._variance * np.maximum(variances, _LEAST_VARIANCE))

    def covariance(self, points: Floats) -> Floats:
        """Return the covariance (n, n) of the predictions' errors."""
        _, with_mean, explained = self._parts(points)
        prior = self.correlations(points, points)
        matrix = prior - with_mean - with_mean[:, None] + self._of_mean - explained @ explained.T
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), _LEAST_VARIANCE))
        return self._variance * matrix

    def correlations(self, points: Floats, others: Floats) -> Floats:
        """Return how alike (n, others) the kernel takes these points to be."""
        both = self._coordinates(points), self._coordinates(others)
        return self.settings.kernel.between(self.settings.theta, *both, self._categorical)

    def left_out(self) -> tuple[Floats, Floats]:
        """Return each run less its prediction from the others, and the expected size of that."""
        precisions = (self._root**2).sum(axis=0)
        return self._alpha[:, 0] / precisions, np.sqrt(self._variance / precisions)
