"""The thin-plate spline: r² log r about each run, plus a linear trend."""

from copy import copy
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import (
    Candidate,
    Data,
    Fit,
    FitError,
    Model,
    blocks,
    fit_on_some,
    fold_rows,
)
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
        self._inverse = np.linalg.inv(system)
        self._weights = self._inverse[:, :n] @ y

    def _basis(self, x: Floats) -> Floats:
        squares = cdist(x, self._x, "sqeuclidean")
        return np.hstack([0.5 * xlogy(squares, squares), np.ones((len(x), 1)), x])

    def __call__(self, x: Floats) -> Floats:
        return np.vstack([self._basis(x[b]) @ self._weights for b in blocks(len(x), len(self._x))])

    def residuals(self, folds: Ints) -> Floats:
        """Return each run's residual with its fold left out; ``arange(n)`` leaves one out."""
        n, d = self._x.shape
        if n - max(map(len, fold_rows(folds)), default=0) < d + 1:
            raise FitError(f"the spline needs {d + 1} runs outside each fold")
        # The inverse of the whole system serves every fold: no refitting.
        residuals = np.zeros_like(self._weights[:n])
        for rows in fold_rows(folds):
            residuals[rows] = np.linalg.solve(
                self._inverse[np.ix_(rows, rows)], self._weights[rows]
            )
        return residuals

    def without_each(self, splits: list[Bools]) -> "ThinPlateSpline":
        """Return the splines that lack each split, as one with their outputs side by side."""
        weights = []
        for rows in map(np.flatnonzero, splits):
            residuals = np.linalg.solve(self._inverse[np.ix_(rows, rows)], self._weights[rows])
            weights.append(self._weights - self._inverse[:, rows] @ residuals)
        spline = copy(self)
        spline._weights = np.hstack(weights)
        return spline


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


def spline_scales(space: Space) -> list[int]:
    """Splines are fitted on the unit cube and, if an input is unbounded, on normal scores."""
    return [UNIT] if all(axis.bounded for axis in space.axes) else [UNIT, SCORE]


@dataclass(frozen=True)
class SplineCandidate(Candidate):
    """The spline has nothing to tune."""

    kind = "thin_plate"
    can_be_exact = True

    scale: int
    smoothing: float

    def build(self, data: Data) -> Fit:
        return fit_on_some(np.arange(len(data)) < _MOST_RUNS, data, self._fit)

    def _fit(self, data: Data) -> Fit:
        model = _Spline(data, self.scale, self.smoothing)
        held_out, refits = data.y - model.spline.residuals(data.folds), copy(model)
        refits.spline = model.spline.without_each(data.splits())
        return Fit(self.kind, model, held_out, refits)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["scale"], stored["smoothing"])
