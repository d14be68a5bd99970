"""The inputs and outputs of some runs, in the form in which formulas read them."""

from collections.abc import Mapping

from prefect_uq.arrays import Floats
from prefect_uq.formulas import Variable
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.variables import output_variable


def run_variables(
    inputs: Inputs, x: Floats, y: Mapping[str, Floats], layouts: Mapping[str, Layout]
) -> dict[str, Variable]:
    """The columns of x may go on to the held inputs, which then have the values of those runs."""
    return inputs.variables(x) | {k: output_variable(layouts[k], v) for k, v in y.items()}
