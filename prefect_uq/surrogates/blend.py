"""Choosing between surrogates, or averaging them, by their held-out errors."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, FitError, Model

_LEAST_WEIGHT = 0.08


class Blend(Model):
    def __init__(self, models: Sequence[Model], weights: Floats) -> None:
        self.members = [(w, model) for w, model in zip(weights, models, strict=True) if w > 0]
        self.work = sum(model.work for _, model in self.members)

    def predict(self, points: Floats) -> Floats:
        return np.sum([w * model.predict(points) for w, model in self.members], axis=0)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return np.sum([w * model.mixed(a, b, subsets) for w, model in self.members], axis=0)


def _weights(squares: Floats) -> Floats:
    """Turn each candidate's squared error into a weight that falls smoothly to zero."""
    weights = np.maximum(((squares.min() + 1e-30) / (squares + 1e-30)) ** 2 - _LEAST_WEIGHT, 0)
    return weights / weights.sum()


def blend(data: Data, fits: Sequence[Fit]) -> tuple[str, Blend, Floats]:
    """Return the leading name, the average, and held-out predictions.

    Each run is judged under weights chosen without it, which undoes the optimism of choosing.
    """
    fits = [fit for fit in fits if np.isfinite(fit.held_out).all()]
    if not fits:
        raise FitError("no candidate gave finite predictions")
    predictions = np.stack([fit.held_out for fit in fits])
    squares = ((predictions - data.y) ** 2).sum(axis=2)
    held_out = np.empty_like(data.y)
    for split in data.splits():
        held_out[split] = np.tensordot(
            _weights(squares[:, ~split].sum(1)), predictions[:, split], 1
        )
    weights = _weights(squares.sum(axis=1))
    return fits[weights.argmax()].name, Blend([fit.model for fit in fits], weights), held_out
