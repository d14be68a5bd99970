"""A user's scikit-learn style regressor as a surrogate."""

from copy import deepcopy
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, FitError, Model
from prefect_uq.surrogates.space import VALUE


class _Regression(Model):
    work = 1000.0

    def __init__(self, data: Data, regressor: Any) -> None:
        self._space = data.space
        x = self._space.columns(data.points, VALUE)
        self._copies = [deepcopy(regressor) for _ in data.y.T]
        try:
            for copy, column in zip(self._copies, data.y.T, strict=True):
                copy.fit(x, column)
        except Exception as error:
            raise FitError(f"its fit method raised {error!r}") from error

    def predict(self, points: Floats) -> Floats:
        x = self._space.columns(points, VALUE)
        try:
            return np.column_stack([np.reshape(copy.predict(x), len(x)) for copy in self._copies])
        except Exception as error:
            raise FitError(f"its predict method raised {error!r}") from error


def fit_regressor(data: Data, regressor: Any) -> list[Fit]:
    held_out = np.empty_like(data.y)
    for split in data.splits():
        held_out[split] = _Regression(data.take(~split), regressor).predict(data.points[split])
    return [Fit(type(regressor).__name__, _Regression(data, regressor), held_out)]
