"""The design's runs beyond those that train a surrogate. They still count towards a probability."""

from prefect_uq.analysis.training import Training
from prefect_uq.questions.probabilities.variables import run_variables
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

# At most about this many values are kept, which leaves out runs only if they have large arrays.
_MAX_VALUES = 5_000_000


class FurtherRuns:
    """`count` finished runs, with their inputs and outputs as `variables`.

    `design_failures` counts the failed runs in the part of the design that is counted.
    """

    def __init__(self, store: Store, inputs: Inputs, training: Training) -> None:
        design, trained = store.latin, int(training.in_design.sum())
        elements = inputs.d + sum(layout.size for layout in store.outputs.values())
        done, failed = design.rows(DONE), design.rows(FAILED)
        end = trained + _MAX_VALUES // elements
        # Failures among runs that are left out would widen the interval with every further run.
        self.design_failures = len(failed if end >= len(done) else failed[failed < done[end]])
        samples = design.first + done[trained:end]
        y = {name: store.values(name, samples) for name in store.outputs}
        self.count = len(samples)
        self.variables = run_variables(inputs, store.x(samples), y, store.outputs)
