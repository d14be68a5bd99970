"""The runs that a calibration learns from: every finished one, whatever it was made for."""

from functools import cached_property

import numpy as np

from prefect_uq.analysis.training import x_with_held
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.noise import SAME_RESULT

# The purpose of a run at likely inputs given the data, which makes the posterior surer.
POSTERIOR = "posterior"
# The purpose of a run drawn as the results after the data are, which tests their probabilities.
PREDICTION = "prediction"
# At most this many runs are read. The emulators then choose among them.
_MAX_RUNS = 32_768
# For large array outputs, the runs are limited further to hold about this many values...
_MAX_VALUES = 20_000_000
# ...but never to fewer runs than this.
_MIN_RUN_LIMIT = 256


class CalibrationRuns:
    """The runs that sample the inputs come first, and those aimed at the posterior last.

    The latest runs are held out to test the posterior, and only those aimed at it can do that.
    Just before them come those that test the probabilities after the data.
    `x` and `failed_x` may have further columns, for inputs that a revision has made constants.
    """

    def __init__(self, store: Store, inputs: Inputs) -> None:
        self._has_seeds = bool(inputs.seeds)
        finished = np.array(store.samples(DONE), np.int64)
        finished = finished[inputs.can_learn_from(store.x(finished))]
        elements = sum(layout.size for layout in store.outputs.values())
        room = min(_MAX_RUNS, max(_MIN_RUN_LIMIT, _MAX_VALUES // elements))
        own = [has_purpose(store, finished, purpose) for purpose in (POSTERIOR, PREDICTION)]
        rank = np.select([*own, store.is_aimed(finished)], [3, 2, 1], 0)
        # If there are too many, the aimed runs are kept, and a random choice of the others.
        shuffled = np.random.default_rng(0).permutation(len(finished))
        kept = np.sort(np.lexsort((shuffled, -rank))[:room])
        order = np.argsort(rank[kept], kind="stable")
        self.samples: Ints = finished[kept][order]
        self.is_aimed: Bools = rank[kept][order] > 0
        self.is_for_posterior, self.is_for_prediction = (one[kept][order] for one in own)
        self.x = x_with_held(store, inputs, finished[kept])[order]
        self.y: dict[str, Floats] = {k: store.values(k, self.samples) for k in store.outputs}
        failed = np.array(store.samples(FAILED), np.int64)
        failed_x = x_with_held(store, inputs, failed)
        self.failed_x = failed_x[inputs.can_learn_from(failed_x[:, : inputs.d])]

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the simulator has a seed, or has given different results for the same inputs."""
        _, firsts, copy_of = np.unique(self.x, axis=0, return_index=True, return_inverse=True)
        originals = firsts[copy_of.ravel()]
        copies = np.flatnonzero(originals != np.arange(len(self.x)))
        return self._has_seeds or any(
            (np.abs(y[copies] - y[originals[copies]]) > SAME_RESULT * np.abs(y[copies])).any()
            for y in self.y.values()
        )


def has_purpose(store: Store, samples: Ints, purpose: str) -> Bools:
    table, found = store.aimed, np.zeros(len(samples), bool)
    if (here := table.holds(samples)).any():
        found[here] = table.design("purpose")[samples[here] - table.first] == purpose
    return found
