"""What the idle tests say of which inputs a surrogate's error involves.

A test moves a few inputs of a badly predicted run. Had they caused its residual, the output would
move by about as much.
"""

import numpy as np

from prefect_uq.analysis.training import IDLE_TEST, Training, finished_extra
from prefect_uq.arrays import TINY, Floats
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.surrogate import Surrogate

TESTED_RUNS = 8
# The share of the error that the tests leave to their inputs: this multiple of what they found,
# since they are few, and no less than this.
_PER_EFFECT, _LEAST_INVOLVEMENT = 2.0, 0.03
# Inputs that were moved together share the blame. From this share it says nothing of any one.
_SHARED_BLAME = 0.5


class IdleTests:
    def __init__(self, store: Store, inputs: Inputs) -> None:
        self._inputs = inputs
        tests, self._parents, _ = finished_extra(store, IDLE_TEST)
        self._x = store.x(tests)
        self._y = {name: store.values(name, tests) for name in store.outputs}
        self._moves = np.zeros((0, inputs.d), bool)
        if len(tests):
            # A discrete input can be drawn again and keep its value, but not its probability.
            drawn = store.extra.design("unit")[tests - store.extra.first]
            self._moves = drawn != store.latin.design("unit")[self._parents - store.latin.first]

    def involvement(self, output: str, surrogate: Surrogate, training: Training) -> Floats:
        """Return by term the most of the error that can involve it, or NaN if that is not known."""
        terms, design = self._inputs.terms.values(), training.samples[training.in_design]
        involvement = np.full(len(terms), np.nan)
        known = np.isin(self._parents, design) & np.isfinite(self._y[output]).all(axis=1)
        if not known.any():
            return involvement
        rows, space = np.searchsorted(design, self._parents[known]), self._inputs.space
        before, after = (
            surrogate.predict(space.from_values(x)) for x in (training.x[rows], self._x[known])
        )
        moved = (self._y[output][known] - training.y[output][rows]) / surrogate.size
        surprise = moved - (after - before) / surrogate.size
        effects = np.minimum((moved**2).sum(axis=1), (surprise**2).sum(axis=1))
        squares = (surrogate.residuals[rows] ** 2).sum(axis=1)
        patterns, batch_of = np.unique(self._moves[known], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            if (batch := batch_of.ravel() == number).sum() < TESTED_RUNS / 2:
                continue
            share = _PER_EFFECT * effects[batch].sum() / (squares[batch].sum() + TINY)
            if share < _SHARED_BLAME or pattern.sum() == 1:
                tested = [pattern[term].all() for term in terms]
                least = np.fmin(involvement[tested], share)
                involvement[tested] = np.clip(least, _LEAST_INVOLVEMENT, 1)
        return involvement
