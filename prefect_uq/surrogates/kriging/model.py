"""Ordinary Kriging: a Gaussian process with a constant mean and a nugget."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Model, blocks, fold_rows
from prefect_uq.surrogates.kriging.kernels import Product
from prefect_uq.surrogates.kriging.likelihood import LARGEST_NUGGET, Settings, projected_inverse


class Kriging(Model):
    def __init__(self, data: Data, settings: Settings) -> None:
        self.settings, n = settings, len(data)
        self.inputs = self._columns = settings.columns(data.space.d)
        self._runs = self._coordinates(data.points)
        self._categorical = data.space.categorical[self._columns]
        self._width = n * (
            len(self._columns) // 2 + 1 if isinstance(settings.kernel, Product) else 1
        )
        self.work = 2.0 * n
        self._matrix = np.vstack([self._correlations(data.points[b]) for b in self._blocks(n)])
        nugget = settings.nugget
        while True:
            try:
                self._root = projected_inverse(self._matrix + nugget * np.eye(n))[0]
                break
            except np.linalg.LinAlgError:
                # Tuned on fewer runs, the nugget can be too small for rounding in all of them.
                if (nugget := nugget * 100) > LARGEST_NUGGET:
                    raise
        targets = settings.targets(data.y)
        self._alpha = self._root.T @ (self._root @ targets)
        self._mean = (targets - self._matrix @ self._alpha).mean(axis=0)
        self._nugget = nugget

    @property
    def unshared_work(self) -> float:
        # A product kernel has a factor for each input and run.
        return 2.0 * self._width

    def _coordinates(self, points: Floats) -> Floats:
        return np.ascontiguousarray(points[:, self._columns, self.settings.scale].T)

    def _correlations(self, points: Floats) -> Floats:
        kernel, theta = self.settings.kernel, self.settings.theta
        return kernel.between(theta, self._coordinates(points), self._runs, self._categorical)

    def _blocks(self, n: int) -> list[slice]:
        return list(blocks(n, self._width))

    def predict(self, points: Floats) -> Floats:
        parts = [self._correlations(points[b]) @ self._alpha for b in self._blocks(len(points))]
        return self.settings.outputs(np.vstack(parts) + self._mean)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        kernel, theta = self.settings.kernel, self.settings.theta
        # Subsets that differ only in inputs which the model does not read are worked out once.
        moved = [tuple(k for k, i in enumerate(self._columns) if i in subset) for subset in subsets]
        distinct = list(dict.fromkeys(moved))
        result = np.empty((len(distinct), len(a), self._alpha.shape[1]))
        for rows in self._blocks(len(a)):
            both = self._coordinates(a[rows]), self._coordinates(b[rows])
            each = kernel.mixed(theta, *both, self._runs, self._categorical, distinct)
            for k, correlations in enumerate(each):
                result[k, rows] = correlations @ self._alpha
        return self.settings.outputs(result + self._mean)[[distinct.index(m) for m in moved]]

    def held_out(self, data: Data) -> Floats:
        """Predict each run from the other folds, with the settings held fixed."""
        targets = self.settings.targets(data.y).copy()
        for rows in fold_rows(data.folds):
            columns = self._root[:, rows]
            targets[rows] -= np.linalg.solve(columns.T @ columns, self._alpha[rows])
        return self.settings.outputs(targets)

    def refits(self, data: Data) -> Model:
        """Return the fits without each split. They share the correlations, so they cost little."""
        targets, alphas, means = self.settings.targets(data.y), [], []
        for split in data.splits():
            columns = self._root[:, split]
            residuals = np.linalg.solve(columns.T @ columns, self._alpha[split])
            alphas.append(self._alpha - self._root.T @ (columns @ residuals))
            means.append((targets - self._matrix @ alphas[-1])[~split].mean(axis=0))
        model = copy(self)
        model._alpha, model._mean = np.hstack(alphas), np.hstack(means)
        return model
