"""The outputs that are formulas of inputs and of other outputs: their shapes and values."""

from collections.abc import Callable, Mapping

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.dates import DATE_UNITS
from prefect_uq.formulas import Formula, Variable
from prefect_uq.formulas.definitions import CircularDefinition, in_order
from prefect_uq.store.runs import Layout
from prefect_uq.study.one_input import Input
from prefect_uq.study.outputs import Output
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.variables import (
    output_variable,
    provisional_variables,
    refuse_seeds,
    without_runs,
)


def output_formulas(derived: Mapping[str, Output | Layout]) -> dict[str, Formula]:
    """Return the formulas of those outputs that have one, each after those that it needs."""
    formulas = {name: Formula.parse(item.formula) for name, item in derived.items() if item.formula}
    return in_order(formulas, formulas)


def check_derived_outputs(
    derived: Mapping[str, Output], inputs: Mapping[str, Input], outputs: Mapping[str, Output]
) -> tuple[dict[str, Variable], set[str] | None]:
    """Raise `KeyProblem` for a mistake in a formula that shows before any run is made.

    `outputs` are those that the simulator gives. Return what `provisional_variables` does, with the
    derived outputs added.
    """
    try:
        formulas = output_formulas(derived)
    except CircularDefinition as error:
        raise KeyProblem(f"simulator.outputs.{error.name}.formula", str(error)) from None
    variables, unshaped = provisional_variables(inputs, outputs)
    for name, formula in formulas.items():
        try:
            refuse_seeds(formula.names, inputs)
            found = formula.check(variables, unshaped)
        except InputError as error:
            raise KeyProblem(f"simulator.outputs.{name}.formula", str(error)) from None
        if unshaped is not None:
            variables[name] = found or Variable(np.zeros(0))
            if found is None or formula.names & unshaped:
                unshaped.add(name)
            else:
                layout = _layout(name, derived[name], found, variables, {})
                variables[name] = output_variable(layout, np.zeros((0, layout.size)))
    return variables, unshaped


def derived_layouts(
    derived: Mapping[str, Output], inputs: Mapping[str, Input], layouts: Mapping[str, Layout]
) -> tuple[dict[str, Layout], dict[str, str]]:
    """Return the derived outputs' layouts, given those of the simulator's outputs.

    A formula that does not fit those is left out. The second result says why, by output.
    """
    known, problems = dict(layouts), {}
    variables = without_runs(inputs, layouts) if derived else {}
    for name, formula in output_formulas(derived).items():
        try:
            if name in variables or any(name in layout.dims for layout in known.values()):
                raise InputError(f"the simulator's results have a {name!r} too. Rename it.")
            layout = _layout(name, derived[name], formula.evaluate(variables), variables, known)
        except InputError as error:
            problems[name] = f"simulator.outputs.{name}.formula: {error}"
        else:
            known[name] = layout
            variables[name] = output_variable(layout, np.zeros((0, layout.size)))
    return {name: known[name] for name in derived if name not in problems}, problems


def _layout(
    name: str,
    output: Output,
    found: Variable,
    variables: Mapping[str, Variable],
    known: Mapping[str, Layout],
) -> Layout:
    """Lay out a formula's result. A part of a dimension gets a name of its own."""
    shape, dims = found.values.shape[1:], []
    lengths = {
        dim: length
        for variable in reversed(list(variables.values()))
        for dim, length in zip(variable.dims, variable.values.shape[1:], strict=True)
    }
    for dim, length in zip(found.dims, shape, strict=True):
        while lengths.get(dim, length) != length or dim in variables:
            dim = f"{name}_{dim}"
        dims.append(dim)
    coordinates = units = None
    if len(dims) == 1 and (values := found.coordinates.get(found.dims[0])) is not None:
        units = next((v.coordinate_units for v in known.values() if v.dims == found.dims), None)
        if values.dtype.kind == "M":
            values, units = values.astype(np.int64) / 1e6, DATE_UNITS
        coordinates = values.tolist()
    formula = str(Formula.parse(output.formula or ""))
    return Layout(tuple(dims), shape, coordinates, output.units, units, formula)


def with_outputs(
    inputs: Mapping[str, Variable], layouts: Mapping[str, Layout], read: Callable[[str], Floats]
) -> dict[str, Variable]:
    """Add every output to some runs' inputs. In a derived one, infinity becomes NaN.

    `read` gives the values of an output that the simulator gives.
    """
    given = {k: output_variable(own, read(k)) for k, own in layouts.items() if not own.formula}
    variables = {**inputs, **given}
    for name, formula in output_formulas(layouts).items():
        values = formula.evaluate(variables).values
        variables[name] = output_variable(
            layouts[name], np.where(np.isfinite(values), values, np.nan)
        )
    return variables
