"""Model averaging: a weighted mean of the best few surrogates.

A surrogate with the mean squared held-out error E gets a weight proportional to (E_best / E)² − c,
or none if that is negative. The small constant c removes poor surrogates altogether.
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, Model
from prefect_uq.surrogates.extrapolation import BoundedFit
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor

# This is subtracted from every weight, so that a surrogate with twice the best error gets none.
_WEIGHT_OFFSET = 0.08
# At most this many surrogates are averaged, since each adds to the cost of every prediction.
_MAX_MEMBERS = 3
# A surrogate's squared error is multiplied by 1 plus this many times its extrapolated share.
_EXTRAPOLATION_PENALTY = 3.0
# This is added to the squared errors, so that an exact fit causes no division by zero.
_MIN_SQUARED_ERROR = 1e-30


class Blend(Model):
    """A weighted sum of models."""

    def __init__(self, models: Sequence[Model], weights: Floats) -> None:
        self.members = [(w, model) for w, model in zip(weights, models, strict=True) if w > 0]
        self.work = sum(model.work for _, model in self.members)

    @property
    def unshared_work(self) -> float:
        return sum(model.unshared_work for _, model in self.members)

    def predict(self, points: Floats) -> Floats:
        return np.sum([w * model.predict(points) for w, model in self.members], axis=0)

    def graph(self, points: GraphPoints) -> Tensor:
        first, *others = (model.graph(points) * w for w, model in self.members)
        return sum(others, first)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return np.sum([w * model.mixed(a, b, subsets) for w, model in self.members], axis=0)


def _weights(squares: Floats) -> Floats:
    """Turn the candidates' squared errors into weights that sum to 1 and favour small errors."""
    weights = ((squares.min() + _MIN_SQUARED_ERROR) / (squares + _MIN_SQUARED_ERROR)) ** 2
    weights = np.maximum(weights - _WEIGHT_OFFSET, 0)
    weights[np.argsort(squares, kind="stable")[_MAX_MEMBERS:]] = 0
    return weights / weights.sum()


def squared_errors(data: Data, run_weights: Floats, candidates: Sequence[BoundedFit]) -> Floats:
    """Return each run's contribution to each candidate's mean squared held-out error.

    The shape is (candidates, n). Candidates that predict far outside the runs' range are penalised.
    """
    squares = np.stack([((c.fit.held_out - data.y) ** 2).sum(axis=1) for c in candidates])
    penalties = 1 + _EXTRAPOLATION_PENALTY * np.array([c.extrapolated_share for c in candidates])
    return squares * penalties[:, None] * run_weights / run_weights.sum()


def blend(data: Data, run_weights: Floats, candidates: Sequence[BoundedFit]) -> tuple[Fit, Floats]:
    """Return the weighted average of the candidates, and their weights.

    The average takes the name of the candidate with the largest weight. Its held-out predictions
    for each split use weights computed from the other splits. Otherwise, picking the best of many
    candidates would make the held-out error look smaller than it is.
    """
    fits, squares = [c.fit for c in candidates], squared_errors(data, run_weights, candidates)
    predictions, held_out = np.stack([fit.held_out for fit in fits]), data.y.copy()
    for split in data.splits():
        split_weights = _weights(squares[:, ~split].sum(axis=1))
        held_out[split] = np.tensordot(split_weights, predictions[:, split], 1)
    weights = _weights(squares.sum(axis=1))
    model, refits = (
        Blend([f.model for f in fits], weights),
        Blend([f.refits for f in fits], weights),
    )
    return Fit(fits[int(weights.argmax())].name, model, held_out, refits), weights
