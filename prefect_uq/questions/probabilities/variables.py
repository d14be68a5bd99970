"""The inputs and outputs of some runs, in the form in which formulas read them."""

from collections.abc import Mapping

from prefect_uq.arrays import Floats
from prefect_uq.formulas import Variable
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.variables import input_variables, output_variable


def run_variables(
    inputs: Inputs, x: Floats, y: Mapping[str, Floats], layouts: Mapping[str, Layout]
) -> dict[str, Variable]:
    """The columns of x may go on to the held inputs, which then have the values of those runs."""
    variables = input_variables(inputs.all, x[:, : inputs.d])
    if x.shape[1] > inputs.d:
        variables |= input_variables(inputs.held, x[:, inputs.d :])
    return variables | {name: output_variable(layouts[name], values) for name, values in y.items()}
