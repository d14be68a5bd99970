"""The runs themselves as the surrogate, when they cover every combination of discrete inputs."""

from math import prod

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Model
from prefect_uq.surrogates.space import UNIT

LOOKUP = "table"


class Lookup(Model):
    def __init__(self, data: Data) -> None:
        self._levels = [np.unique(column) for column in data.points[:, :, UNIT].T]
        self._values = np.empty((*map(len, self._levels), data.y.shape[1]))
        self._values[self._cells(data.points)] = data.y

    def _cells(self, points: Floats) -> tuple[np.ndarray, ...]:
        return tuple(
            np.searchsorted((levels[1:] + levels[:-1]) / 2, column)
            for levels, column in zip(self._levels, points[:, :, UNIT].T, strict=True)
        )

    def predict(self, points: Floats) -> Floats:
        return self._values[self._cells(points)]


def is_complete(data: Data) -> bool:
    return len(data) == prod(axis.levels for axis in data.space.axes)
