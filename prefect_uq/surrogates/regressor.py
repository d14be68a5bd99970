"""A user's scikit-learn style regressor as a surrogate."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, FitError, Model
from prefect_uq.surrogates.space import VALUE


class _Regression(Model):
    """Fits one copy of the regressor to each output column of each data set in `sets`."""

    # The cost of the regressor's predictions is unknown, so that of Kriging on 500 runs is assumed.
    work = 1000.0

    def __init__(self, sets: Sequence[Data], regressor: Any) -> None:
        self._space, self._copies = sets[0].space, []
        try:
            for data in sets:
                for column in data.y.T:
                    self._copies.append(copy := deepcopy(regressor))
                    copy.fit(self._space.columns(data.points, VALUE), column)
        except Exception as error:
            raise FitError(f"its fit method raised {error!r}") from error

    def predict(self, points: Floats) -> Floats:
        x = self._space.columns(points, VALUE)
        try:
            y = np.column_stack([np.reshape(copy.predict(x), len(x)) for copy in self._copies])
        except Exception as error:
            raise FitError(f"its predict method raised {error!r}") from error
        if not np.isfinite(y).all():
            raise FitError("it predicts values that are not finite")
        return y


def fit_regressor(data: Data, regressor: Any) -> Fit:
    """Fit the regressor to all runs, and cross-validate it by fitting again without each split."""
    refits = _Regression([data.take(~split) for split in data.splits()], regressor)
    each = refits.predict(data.points).reshape(len(data), data.split_count, -1)
    held_out = each[np.arange(len(data)), data.folds % data.split_count]
    return Fit(type(regressor).__name__, _Regression([data], regressor), held_out, refits)
