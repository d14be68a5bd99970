"""Choosing between surrogates, or averaging them, by their held-out errors."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data, Fit, Model
from prefect_uq.surrogates.bounds import Guarded

# Taken off every weight, so that a candidate with about twice the best error gets none.
_LEAST_WEIGHT = 0.08
# Every member is paid for at each of the many predictions.
_MOST_MEMBERS = 3
# How much a model's squared error is raised for guessing at values far from the runs.
_WILDNESS_PENALTY = 3.0
_EXACT_SQUARES = 1e-30


class Blend(Model):
    def __init__(self, models: Sequence[Model], weights: Floats) -> None:
        self.members = [(w, model) for w, model in zip(weights, models, strict=True) if w > 0]
        self.work = sum(model.work for _, model in self.members)

    @property
    def unshared_work(self) -> float:
        return sum(model.unshared_work for _, model in self.members)

    def predict(self, points: Floats) -> Floats:
        return np.sum([w * model.predict(points) for w, model in self.members], axis=0)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return np.sum([w * model.mixed(a, b, subsets) for w, model in self.members], axis=0)


def _weights(squares: Floats) -> Floats:
    """Turn each candidate's squared error into a weight that falls smoothly to zero."""
    weights = ((squares.min() + _EXACT_SQUARES) / (squares + _EXACT_SQUARES)) ** 2
    weights = np.maximum(weights - _LEAST_WEIGHT, 0)
    weights[np.argsort(squares, kind="stable")[_MOST_MEMBERS:]] = 0
    return weights / weights.sum()


def squared_errors(data: Data, run_weights: Floats, candidates: Sequence[Guarded]) -> Floats:
    """Return what each run adds to each candidate's mean squared error: (candidates, n)."""
    squares = np.stack([((c.fit.held_out - data.y) ** 2).sum(axis=1) for c in candidates])
    penalties = 1 + _WILDNESS_PENALTY * np.array([c.extrapolated_share for c in candidates])
    return squares * penalties[:, None] * run_weights / run_weights.sum()


def blend(data: Data, run_weights: Floats, candidates: Sequence[Guarded]) -> tuple[Fit, Floats]:
    """Return the average under its leader's name, and each candidate's weight in it.

    Each run is judged under weights chosen without it, which undoes the optimism of choosing.
    """
    fits, squares = [c.fit for c in candidates], squared_errors(data, run_weights, candidates)
    predictions, held_out = np.stack([fit.held_out for fit in fits]), data.y.copy()
    for split in data.splits():
        blind = _weights(squares[:, ~split].sum(axis=1))
        held_out[split] = np.tensordot(blind, predictions[:, split], 1)
    weights = _weights(squares.sum(axis=1))
    model, refits = (
        Blend([f.model for f in fits], weights),
        Blend([f.refits for f in fits], weights),
    )
    return Fit(fits[weights.argmax()].name, model, held_out, refits), weights
