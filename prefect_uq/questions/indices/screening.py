"""What the screening tests say of which inputs a surrogate's error involves.

A test takes a badly predicted run and changes a few inputs that seem not to matter. If those inputs
had caused the run's residual, the output would change by about as much as that residual.
"""

import numpy as np

from prefect_uq.analysis.training import SCREENING_TEST, Training, finished_extra
from prefect_uq.arrays import TINY, Floats
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.surrogate import Surrogate

# One test changes this many of the worst predicted runs.
TESTED_RUNS = 8
# The share of the error that a test finds is multiplied by this, because it rests on few runs.
_SAFETY_FACTOR = 2.0
# No test can put an input's share of the error below this.
_MIN_INVOLVEMENT = 0.03
# If several inputs were changed together and have at least this share, the test rules out none.
_MAX_JOINT_SHARE = 0.5


class ScreeningTests:
    def __init__(self, store: Store, inputs: Inputs) -> None:
        self._inputs = inputs
        tests, self._parents, _ = finished_extra(store, SCREENING_TEST)
        self._x = store.x(tests)
        self._y = {name: store.values(name, tests) for name in store.outputs}
        self._is_changed = np.zeros((0, inputs.d), bool)
        if len(tests):
            # Coordinates in the unit cube are compared, since a changed discrete input may still
            # have its value.
            drawn = store.extra.design("unit")[tests - store.extra.first]
            self._is_changed = (
                drawn != store.latin.design("unit")[self._parents - store.latin.first]
            )

    def involvement(self, output: str, surrogate: Surrogate, training: Training) -> Floats:
        """Bound the share of the surrogate's error that depends on each input or group of inputs.

        Each test ran a badly predicted point again with a few inputs changed. The bound compares
        the change in the output with that point's residual. It is NaN where no test gives one.
        """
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
        unpredicted = moved - (after - before) / surrogate.size
        effects = np.minimum((moved**2).sum(axis=1), (unpredicted**2).sum(axis=1))
        squares = (surrogate.residuals[rows] ** 2).sum(axis=1)
        patterns, batch_of = np.unique(self._is_changed[known], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            if (batch := batch_of.ravel() == number).sum() < TESTED_RUNS / 2:
                continue
            share = _SAFETY_FACTOR * effects[batch].sum() / (squares[batch].sum() + TINY)
            if share < _MAX_JOINT_SHARE or pattern.sum() == 1:
                tested = [pattern[term].all() for term in terms]
                least = np.fmin(involvement[tested], share)
                involvement[tested] = np.clip(least, _MIN_INVOLVEMENT, 1)
        return involvement
