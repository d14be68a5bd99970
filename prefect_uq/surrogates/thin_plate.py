"""The thin-plate spline: r² log r about each run, plus a linear trend."""

import warnings

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.base import Data, Fit, FitError, Model, blocks, fit_on_first, fold_rows
from prefect_uq.surrogates.space import SCORE, UNIT, Space

_MOST_RUNS = 4096


class ThinPlateSpline:
    """Interpolates y (n, m) at x (n, d), or smooths it when `smoothing` is positive."""

    def __init__(self, x: Floats, y: Floats, smoothing: float = 0.0) -> None:
        n, d = x.shape
        if n <= d + 1:
            raise FitError(f"the spline needs more than {d + 1} distinct runs")
        self._x = x
        system = np.zeros((n + d + 1, n + d + 1))
        system[:n] = self._basis(x)
        system[n:, :n] = system[:n, n:].T
        system[np.arange(n), np.arange(n)] += smoothing
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            self._inverse = linalg.inv(system, overwrite_a=True)
        self._weights = self._inverse[:, :n] @ y

    def _basis(self, x: Floats) -> Floats:
        squares = cdist(x, self._x, "sqeuclidean")
        return np.hstack([0.5 * xlogy(squares, squares), np.ones((len(x), 1)), x])

    def __call__(self, x: Floats) -> Floats:
        return np.vstack([self._basis(x[b]) @ self._weights for b in blocks(len(x), len(self._x))])

    def residuals(self, folds: Ints) -> Floats:
        """Return each run's residual with its fold left out; ``arange(n)`` leaves one out."""
        n, d = self._x.shape
        if n - np.unique(folds, return_counts=True)[1].max() < d + 1:
            raise FitError(f"the spline needs {d + 1} runs outside each fold")
        # The inverse of the whole system serves every fold: no refitting.
        residuals = np.empty_like(self._weights[:n])
        for rows in fold_rows(folds):
            residuals[rows] = np.linalg.solve(
                self._inverse[np.ix_(rows, rows)], self._weights[rows]
            )
        return residuals


class _Spline(Model):
    def __init__(self, data: Data, scale: int, smoothing: float) -> None:
        self._space: Space = data.space
        self._scale = scale
        self.work = 3.0 * len(data)
        self.spline = ThinPlateSpline(self._columns(data.points), data.y, smoothing)

    def _columns(self, points: Floats) -> Floats:
        # Back to the unit cube's lengths, in which `smoothing` is defined.
        return self._space.columns(points, self._scale) / np.sqrt(12)

    def predict(self, points: Floats) -> Floats:
        return self.spline(self._columns(points))


def fit_thin_plate(data: Data, smoothing: float = 0.0) -> list[Fit]:
    """Fit on the unit cube and, if an input is unbounded, on normal scores."""
    bounded = all(axis.bounded for axis in data.space.axes)
    scales = [UNIT] if bounded else [UNIT, SCORE]

    def fit(data: Data) -> list[Fit]:
        models = [_Spline(data, scale, smoothing) for scale in scales]
        return [Fit("thin_plate", m, data.y - m.spline.residuals(data.folds)) for m in models]

    return fit_on_first(_MOST_RUNS, data, fit)
