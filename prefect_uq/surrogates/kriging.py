"""Ordinary Kriging: a Gaussian process with a constant mean and a nugget."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, Model, blocks, fit_on_first, fold_rows
from prefect_uq.surrogates.kernels import Product, Radial, gaps, gaussian, matern52
from prefect_uq.surrogates.likelihood import Settings, projected_inverse, tune
from prefect_uq.surrogates.warp import Warp

_MOST_RUNS = 2048
_SCREENING_RUNS, _TUNING_RUNS = 128, 320
_KERNELS = (Product(gaussian), Radial(gaussian), Product(matern52), Radial(matern52))
# Settings whose likelihood trails the best by more than this many nats are not tried further.
_MARGIN = 25.0


class Kriging(Model):
    def __init__(self, data: Data, settings: Settings) -> None:
        self.settings = settings
        self._x = np.ascontiguousarray(data.points[:, :, settings.scale].T)[:, None, :]
        self._categorical = data.space.categorical
        n = len(data)
        self.work = 2.0 * n
        matrix = np.vstack([self._correlations(data.points[b]) for b in blocks(n, n)])
        targets = settings.targets(data.y)
        nugget = settings.nugget
        while True:
            try:
                self._root = projected_inverse(matrix + nugget * np.eye(n))[0]
                break
            except np.linalg.LinAlgError:
                # Tuned on fewer runs, the nugget can be too small for rounding in all of them.
                if (nugget := nugget * 100) > 1e3:
                    raise
        self._alpha = self._root.T @ (self._root @ targets)
        self._mean = (targets - matrix @ self._alpha).mean(axis=0)

    def _gaps(self, points: Floats) -> Floats:
        return gaps(points[:, :, self.settings.scale].T[:, :, None], self._x, self._categorical)

    def _correlations(self, points: Floats) -> Floats:
        return self.settings.kernel(self.settings.theta, self._gaps(points))

    def predict(self, points: Floats) -> Floats:
        parts = [self._correlations(points[b]) @ self._alpha for b in self._blocks(points)]
        return self.settings.outputs(np.vstack(parts) + self._mean)

    def _blocks(self, points: Floats) -> list[slice]:
        return list(blocks(len(points), 4 * len(self._alpha)))

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        result = np.empty((len(subsets), len(a), self._alpha.shape[1]))
        for rows in self._blocks(a):
            both = self._gaps(a[rows]), self._gaps(b[rows])
            for k, block in enumerate(
                self.settings.kernel.mixed(self.settings.theta, *both, subsets)
            ):
                result[k, rows] = block @ self._alpha
        return self.settings.outputs(result + self._mean)

    def held_out(self, data: Data) -> Floats:
        """Predict each run from the other folds, with the settings held fixed."""
        targets = self.settings.targets(data.y).copy()
        for rows in fold_rows(data.folds):
            columns = self._root[:, rows]
            targets[rows] -= np.linalg.solve(columns.T @ columns, self._alpha[rows])
        return self.settings.outputs(targets)


def screen(data: Data) -> list[Settings]:
    """Search input scales, kernels and output warps by likelihood; return a few, best first."""
    data = data.take(slice(max(_SCREENING_RUNS, min(5 * data.space.d, _TUNING_RUNS))))
    d, warp, cost = data.space.d, Warp.spanning(data.y), attrgetter("cost")
    tried = [
        tune(data, Settings.start(kernel, d, scale, warp), 60)
        for scale in data.space.scales
        for kernel in _KERNELS[:2]
    ]
    best = min(tried, key=cost)
    tried += [tune(data, Settings.start(k, d, best.scale, best.warp), 60) for k in _KERNELS[2:]]
    tried.sort(key=cost)
    best = tried[0]
    kept = [settings for settings in tried[:3] if settings.cost < best.cost + _MARGIN]
    if warp:
        # Likelihood can favour a warp that predicts badly, so the plain output always competes.
        kept.append(tune(data, Settings.start(best.kernel, d, best.scale, None), 60))
    return kept


def fit_kriging(data: Data, screened: list[Settings]) -> list[Fit]:
    if len(data) > 2 * _TUNING_RUNS:
        # Every model in a blend is paid for at each of the many predictions.
        screened = [screened[0], *screened[1:][-1:]]
    return fit_on_first(_MOST_RUNS, data, lambda data: [_fit(data, s) for s in screened])


def _fit(data: Data, settings: Settings) -> Fit:
    settings = replace(settings, warp=settings.warp and settings.warp.covering(data.y))
    settings = tune(data.take(slice(_TUNING_RUNS)), settings, 60)
    model = Kriging(data, settings)
    if len(data) > 2 * _TUNING_RUNS:
        # Most of these runs had no say in the settings.
        return Fit("kriging", model, model.held_out(data))
    held_out = np.empty_like(data.y)
    for split in data.splits():
        blind = tune(data.take(~split).take(slice(_TUNING_RUNS)), settings, 40)
        held_out[split] = Kriging(data, blind).held_out(data)[split]
    return Fit("kriging", model, held_out)
