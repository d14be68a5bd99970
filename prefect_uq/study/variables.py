"""A study's inputs and outputs as the variables that a formula reads."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, listing
from prefect_uq.files.dates import DATE_UNITS
from prefect_uq.formulas import Condition, Formula, Variable
from prefect_uq.formulas.definitions import in_order
from prefect_uq.store.cases import CASE
from prefect_uq.store.layouts import Shapes, name_dimensions
from prefect_uq.store.runs import Layout, LayoutOverCases
from prefect_uq.study.one_input import Input, is_finite_number
from prefect_uq.study.outputs import Output


def input_formulas(inputs: Mapping[str, Input]) -> dict[str, Formula]:
    return {name: item.formula for name, item in inputs.items() if item.formula}


def input_variables(
    inputs: Mapping[str, Input], x: Floats, held: Mapping[str, Input] | None = None
) -> dict[str, Variable]:
    """Return every input but the seeds, in the runs whose sampled inputs are x (n, d).

    Further columns of x give the values that the `held` constants had in those runs.
    """
    variables = {k: _constant(item.spec["value"]) for k, item in inputs.items() if item.constant}
    sampled = [(name, item) for name, item in inputs.items() if item.is_sampled]
    for (name, item), column in zip([*sampled, *(held or {}).items()], x.T, strict=False):
        values = (
            np.array(item.categories, object)[column.astype(int)] if item.categories else column
        )
        variables[name] = Variable(values, categories=item.categories)
    formulas = input_formulas(inputs)
    for name, formula in in_order(formulas, formulas).items():
        variables[name] = formula.evaluate(variables)
    return {name: variables[name] for name in inputs if name in variables}


def values_in_words(variables: Mapping[str, Variable], names: Collection[str], row: int) -> str:
    """Give one run's values of some variables for a message, such as "a = 1, b = 2"."""
    parts = []
    for name, variable in variables.items():
        if name in names and not variable.dims:
            value = variable.values[row if len(variable.values) > 1 else 0]
            parts.append(
                f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
            )
    return listing(parts, most=12) or "any inputs"


def _constant(value: object) -> Variable:
    """Return a constant as a number or as text. It has no list of categories to be one of."""
    if is_finite_number(value) or isinstance(value, bool):
        return Variable(np.array([value], float))
    return Variable(np.array([str(value)], object))


def output_variable(layout: Layout, y: Floats) -> Variable:
    """Return an output from its values in n runs, which may be flattened to (n, elements)."""
    coordinates: dict[str, Any] = {}
    if isinstance(layout, LayoutOverCases):
        of_run = output_variable(layout.of_run, np.zeros((0, layout.of_run.size)))
        coordinates = {CASE: np.array(layout.cases, object), **of_run.coordinates}
    elif layout.coordinates is not None and layout.dims:
        values = np.array(layout.coordinates)
        if layout.coordinate_units == DATE_UNITS:
            values = np.rint(values * 1e6).astype("datetime64[us]")
        coordinates[layout.dims[0]] = values
    return Variable(y.reshape(len(y), *layout.shape), layout.dims, coordinates)


def check_against_layouts(
    condition: Condition, inputs: Mapping[str, Input], layouts: Mapping[str, Layout]
) -> None:
    """Raise `InputError` for any mistake in a condition, once the outputs' shapes are known."""
    refuse_seeds(condition.names, inputs)
    condition.split(without_runs(inputs, layouts))


def provisional_variables(
    inputs: Mapping[str, Input], outputs: Mapping[str, Output]
) -> tuple[dict[str, Variable], set[str] | None]:
    """Return what a formula's `check` takes before any run is made.

    That is the variables, and the outputs whose shapes are only made up. The second is None if the
    study does not list its outputs.
    """
    shapes: Shapes = {}
    lengths: dict[str, int] = {}
    for name, output in outputs.items():
        if output.known_shape is not None or output.reduce or isinstance(output.row, int):
            shapes[name] = output.known_shape or ()
            lengths |= dict(zip(output.dimension, shapes[name], strict=False))
    # The results will decide the other shapes. Until then, a dimension is taken to be as long as it
    # is in another output, and an output without dimensions to be one number.
    unshaped = [name for name in outputs if name not in shapes]
    shapes |= {k: tuple(lengths.get(dim, 1) for dim in outputs[k].dimension) for k in unshaped}
    layouts = name_dimensions(shapes, {name: dict(output) for name, output in outputs.items()})
    return without_runs(inputs, layouts), set(unshaped) if outputs else None


def refuse_seeds(names: Collection[str], inputs: Mapping[str, Input]) -> None:
    for name, item in inputs.items():
        if item.is_seed and name in names:
            raise InputError(f"{name!r} is a seed, whose value means nothing. Remove it.")


def refuse_outputs(names: Collection[str], outputs: Collection[str], fix: str) -> None:
    for name in sorted(set(names).intersection(outputs)):
        raise InputError(f"{name!r} is an output, which is only known after the run. {fix}")


def without_runs(inputs: Mapping[str, Input], layouts: Mapping[str, Layout]) -> dict[str, Variable]:
    """Return variables that hold no runs, and serve to check a formula."""
    sampled = sum(item.is_sampled for item in inputs.values())
    return input_variables(inputs, np.zeros((0, sampled))) | {
        name: output_variable(layout, np.zeros((0, layout.size)))
        for name, layout in layouts.items()
    }
