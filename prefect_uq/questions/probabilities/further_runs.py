"""The design's runs beyond those that train a surrogate. They still count towards a probability."""

import numpy as np

from prefect_uq.analysis.training import Training
from prefect_uq.arrays import Floats
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Limit

# At most about this many values are read, which leaves out runs only if they have large arrays.
_MAX_VALUES = 20_000_000


class FurtherRuns:
    """The least and the greatest element of each output in those runs, which decide any limit.

    `design_failures` counts the failed runs in the part of the design that is counted.
    """

    def __init__(self, store: Store, training: Training) -> None:
        design, trained = store.latin, int(training.in_design.sum())
        elements = sum(layout.size for layout in store.outputs.values())
        done, failed = design.rows(DONE), design.rows(FAILED)
        end = trained + _MAX_VALUES // max(elements, 1)
        # Failures among runs that are left out would widen the interval with every further run.
        self.design_failures = len(failed if end >= len(done) else failed[failed < done[end]])
        samples = design.first + done[trained:end]
        self._extremes = {}
        for name in store.outputs:
            y = store.values(name, samples)
            self._extremes[name] = np.column_stack([y.min(axis=1), y.max(axis=1)])

    def margins(self, limit: Limit) -> Floats:
        return np.array((limit.sign * (self._extremes[limit.output] - limit.level)).max(axis=1))
