"""A lookup table of the runs, for when they cover every combination of discrete inputs."""

from math import prod

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Model
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.space import UNIT

# The name of this surrogate in the results.
LOOKUP = "table"
# A coordinate closer than this to one of an input's levels is taken to be that level.
_SAME_LEVEL = 1e-9


class Lookup(Model):
    """Returns the runs' own outputs at the inputs' levels, and interpolates linearly between."""

    def __init__(self, data: Data) -> None:
        self._levels = [np.unique(column) for column in data.points[:, :, UNIT].T]
        # A combination that constraints rule out has no run, and keeps the mean.
        self._values = np.full((*map(len, self._levels), data.y.shape[1]), data.y.mean(axis=0))
        self._values[self._cells(data.points)] = data.y

    def _cells(self, points: Floats) -> tuple[np.ndarray, ...]:
        """Return, for each input, the index of the level that is nearest to each point."""
        return tuple(
            np.searchsorted((levels[1:] + levels[:-1]) / 2, column)
            for levels, column in zip(self._levels, points[:, :, UNIT].T, strict=True)
        )

    def predict(self, points: Floats) -> Floats:
        cells, x = self._cells(points), points[:, :, UNIT]
        values = self._values[cells]
        nearest = np.column_stack([at[k] for at, k in zip(self._levels, cells, strict=True)])
        # Interpolation visits 2^d corners for each point, so it is used only where it is needed.
        is_between = (np.abs(x - nearest) > _SAME_LEVEL).any(axis=1)
        if is_between.any():
            lowest, highest = np.transpose([at[[0, -1]] for at in self._levels])
            interpolate = RegularGridInterpolator(self._levels, self._values)
            values[is_between] = interpolate(np.clip(x[is_between], lowest, highest))
        return values

    def graph(self, points: GraphPoints) -> Tensor:
        # Each cell's weight is a product over the inputs of the weights of its levels.
        weights, cells = points.constant(1.0), np.indices(self._values.shape[:-1])
        for i, levels in enumerate(self._levels):
            if len(levels) > 1:
                of_levels = _interpolation_weights(points.coordinate(i, UNIT), levels)
                weights = weights * of_levels.columns(cells[i].ravel())
        return weights @ self._values.reshape(-1, self._values.shape[-1])


def _interpolation_weights(x: Tensor, levels: Floats) -> Tensor:
    """Return the weight (n, levels) that linear interpolation at x (n, 1) gives to each level."""
    offsets, gaps = x.clip(levels[0], levels[-1]) - levels, np.diff(levels)
    gap_towards_x = (offsets >= 0).where(np.r_[gaps, 1], np.r_[1, gaps])
    return (1 - abs(offsets) / gap_towards_x).at_least(0)


def is_complete(data: Data) -> bool:
    """Tell whether the distinct runs cover every possible combination of input values."""
    space = data.space
    if space.combinations is None:
        return len(data) == prod(axis.levels for axis in space.axes)
    possible, tried = (
        {tuple(row) for row in points[:, :, UNIT].tolist()}
        for points in (space.from_values(space.combinations), data.points)
    )
    return possible <= tried
