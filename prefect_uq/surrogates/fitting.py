"""From the runs of one output to its cross-validated surrogate."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import Data, Fit, FitError
from prefect_uq.surrogates.blend import Blend, blend
from prefect_uq.surrogates.chaos import fit_chaos
from prefect_uq.surrogates.kriging import fit_kriging, screen
from prefect_uq.surrogates.lookup import LOOKUP, Lookup, is_complete
from prefect_uq.surrogates.regressor import fit_regressor
from prefect_uq.surrogates.space import Space
from prefect_uq.surrogates.thin_plate import fit_thin_plate

_MOST_COMPONENTS = 48
_FEWEST_RUNS = _FEWEST_REPEATS = 4
_EXACT = 1e-5


@dataclass(frozen=True)
class Surrogate:
    """An output of m elements is ``centre + size * model.predict(points) @ loadings``.

    All but `centre` is in units of `size`, so that no square overflows or vanishes.
    """

    name: str
    model: Blend
    loadings: Floats
    centre: Floats
    size: float
    deviations: Floats  # (n, m): the runs less `centre`
    residuals: Floats  # (n, m): the runs less their predictions from the other folds
    distinct: int

    def predict(self, points: Floats) -> Floats:
        return self.centre + self.size * (self.model.predict(points) @ self.loadings)

    @property
    def cv_error(self) -> float:
        """Root mean squared held-out residual over the output's standard deviation."""
        return float(np.linalg.norm(self.residuals) / np.linalg.norm(self.deviations))

    @property
    def squared_error(self) -> Floats:
        """Each element's mean squared error at new inputs. No input is new to a table."""
        return (self.residuals**2).mean(axis=0) * (self.name != LOOKUP)


def varying(y: Floats) -> Bools:
    """Tell which columns differ between runs by more than rounding."""
    return np.ptp(y, axis=0) > 8 * np.finfo(float).eps * np.abs(y).max(axis=0)


def fit_surrogate(
    space: Space, x: Floats, y: Floats, folds: Ints, method: Any = "auto", smoothing: float = 0.0
) -> Surrogate:
    """Fit outputs y (n, m), some of which vary, at input values x (n, d).

    `method` is a name or a regressor. With a single fold, runs are left out one at a time.
    """
    centre = y.mean(axis=0)
    deviations = (y - centre) * varying(y)
    deviations /= (size := float(np.abs(deviations).max()))
    components, loadings = _components(deviations)
    # Repeats of a point become one run, or a fold would be predicted from its own copies.
    _, first, copy_of = np.unique(x, axis=0, return_index=True, return_inverse=True)
    copy_of, first = np.argsort(np.argsort(first))[copy_of.ravel()], np.sort(first)
    merged = np.zeros((len(first), components.shape[1]))
    np.add.at(merged, copy_of, components / np.bincount(copy_of)[copy_of, None])
    folds = folds[first]
    if len(folds) - np.unique(folds, return_counts=True)[1].max() < max(3, len(folds) / 3):
        folds = np.arange(len(folds))
    data = Data(space, space.from_values(x[first]), merged, folds)
    # Only repeats that agree show that there is no noise for a table to copy.
    exact = (
        method == "auto"
        and is_complete(data)
        and len(x) - len(data) >= _FEWEST_REPEATS
        and np.abs(merged[copy_of] @ loadings - deviations).max() < _EXACT
    )
    name, model, held_out = _tabulate(data) if exact else _approximate(data, method, smoothing)
    residuals = deviations - held_out[copy_of] @ loadings
    return Surrogate(name, model, loadings, centre, size, deviations, residuals, len(first))


def _approximate(data: Data, method: Any, smoothing: float) -> tuple[str, Blend, Floats]:
    if len(data) < _FEWEST_RUNS:
        raise FitError(f"it needs at least {_FEWEST_RUNS} distinct runs")
    try:
        with np.errstate(all="ignore"):
            return blend(data, _candidates(data, method, smoothing))
    except np.linalg.LinAlgError as error:
        raise FitError(f"its equations cannot be solved ({error})") from error


def _tabulate(data: Data) -> tuple[str, Blend, Floats]:
    """Without a fold the table has gaps, so held-out runs are still predicted by approximation."""
    try:
        held_out = _approximate(data, "auto", 0.0)[2]
    except FitError:
        held_out = (data.y.sum(axis=0) - data.y) / (len(data) - 1)
    return LOOKUP, Blend([Lookup(data)], np.ones(1)), held_out


def _components(deviations: Floats) -> tuple[Floats, Floats]:
    """Return principal components (n, r) of unit total variance, and their loadings (r, m)."""
    spread = deviations.std(axis=0)
    if deviations.shape[1] == 1:
        return deviations / spread, spread[None, :]
    # Quiet elements have indices of their own, so they are scaled up, though not without bound.
    scale = np.maximum(spread, 0.05 * spread.max())
    scale *= np.linalg.norm(spread / scale)
    scaled = deviations / scale
    _, values, directions = np.linalg.svd(scaled[:: -(-len(scaled) // 1024)], full_matrices=False)
    directions = directions[values > 1e-5 * values[0]][:_MOST_COMPONENTS]
    return scaled @ directions.T, directions * scale * (spread > 0)


def _candidates(data: Data, method: Any, smoothing: float) -> list[Fit]:
    if not isinstance(method, str):
        return fit_regressor(data, method)
    if method == "thin_plate":
        return fit_thin_plate(data, smoothing)
    fits = []
    if method != "kriging":
        for scale in data.space.scales:
            fits += fit_chaos(data, scale)
            if np.std(fits[-1].held_out - data.y) < _EXACT:
                return fits[-1:]
    data = replace(data, y=_rounded(data.y))
    screened = screen(data)
    if method != "kriging" and screened[0].warp:
        fits += fit_chaos(data, screened[0].scale, screened[0].warp)
    if method != "polynomial_chaos":
        fits += fit_kriging(data, screened)
    if method == "auto" and 3 * data.space.d < len(data) <= 1024:
        with suppress(FitError, np.linalg.LinAlgError):
            fits += fit_thin_plate(data, smoothing)
    return fits


def _rounded(y: Floats) -> Floats:
    """Round far below any error that matters for an index.

    A likelihood search can turn a change in the last digit into another model. Rounding makes
    an output in other units, or with an offset, the very same numbers.
    """
    middle = np.ptp(np.quantile(y[:, 0], [0.25, 0.75]))
    step = 2.0 ** (np.floor(np.log2(np.clip(middle, 2.0**-20, 1))) - 14)
    return np.round(y / step) * step
