"""The thin-plate spline, and its cross-validation from a single matrix inverse.

The spline is f(x) = Σ aᵢ rᵢ² log rᵢ + b₀ + bᵀx, where rᵢ is the distance from x to run i. The
weights w = (a, b) solve one linear system. With B the inverse of that system's matrix, the
residuals of held-out runs I are (B_II)⁻¹ w_I.

Source: `scipy.interpolate.RBFInterpolator`, which solves the same system.
"""

from copy import copy

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.surrogates.base import (
    FitError,
    blocks,
    fold_rows,
)
from prefect_uq.surrogates.graph.tensors import Tensor, squared_distances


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
        self._inverse = np.linalg.inv(system)
        self._weights = self._inverse[:, :n] @ y

    def _basis(self, x: Floats) -> Floats:
        squares = cdist(x, self._x, "sqeuclidean")
        return np.hstack([0.5 * xlogy(squares, squares), np.ones((len(x), 1)), x])

    def __call__(self, x: Floats) -> Floats:
        return np.vstack([self._basis(x[b]) @ self._weights for b in blocks(len(x), len(self._x))])

    def graph(self, x: Tensor) -> Tensor:
        """Add to a graph what calling the spline computes."""
        squares = squared_distances(x, self._x).at_least(TINY)
        radial, constant, linear = np.split(self._weights, [len(self._x), len(self._x) + 1])
        return (squares * squares.log()) @ (0.5 * radial) + constant + x @ linear

    def residuals(self, folds: Ints) -> Floats:
        """Return each run's residual when the spline is fitted without the run's fold."""
        n, d = self._x.shape
        if n - max(map(len, fold_rows(folds)), default=0) < d + 1:
            raise FitError(f"the spline needs {d + 1} runs outside each fold")
        # Each fold's residuals follow from the inverse of the whole system, without a new fit.
        residuals = np.zeros_like(self._weights[:n])
        for rows in fold_rows(folds):
            residuals[rows] = np.linalg.solve(
                self._inverse[np.ix_(rows, rows)], self._weights[rows]
            )
        return residuals

    def without_each(self, splits: list[Bools]) -> "ThinPlateSpline":
        """Return one spline that gives, side by side, the predictions made without each split."""
        weights = []
        for rows in map(np.flatnonzero, splits):
            residuals = np.linalg.solve(self._inverse[np.ix_(rows, rows)], self._weights[rows])
            weights.append(self._weights - self._inverse[:, rows] @ residuals)
        spline = copy(self)
        spline._weights = np.hstack(weights)
        return spline
