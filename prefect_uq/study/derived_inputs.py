"""Checks of the inputs that are formulas of others, and typical values of any input."""

from collections.abc import Collection, Mapping

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.formulas.definitions import CircularDefinition, in_order, sources
from prefect_uq.samplers.primes import primes
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.one_input import Input
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.variables import (
    input_formulas,
    refuse_outputs,
    refuse_seeds,
    values_in_words,
    without_runs,
)
from prefect_uq.surrogates.space import inside_cube

# The formulas are tried at this many points of the inputs' distribution.
_TRIAL_POINTS = 1024


def check_input_formulas(inputs: Mapping[str, Input], outputs: Collection[str]) -> None:
    """Raise `KeyProblem` for a circle, a wrong name, or any other mistake in a formula's text."""
    formulas = input_formulas(inputs)
    try:
        ordered = in_order(formulas, formulas)
    except CircularDefinition as error:
        raise KeyProblem(f"inputs.{error.name}.formula", str(error)) from None
    variables = without_runs({k: item for k, item in inputs.items() if k not in ordered}, {})
    for name, formula in ordered.items():
        try:
            refuse_seeds(formula.names, inputs)
            refuse_outputs(formula.names, outputs, f"Move {name} to [simulator.outputs].")
            variables[name] = formula.evaluate(variables)
        except InputError as error:
            raise KeyProblem(f"inputs.{name}.formula", str(error)) from None


def check_derived_values(inputs: Inputs) -> None:
    """Raise `KeyProblem` for a formula that often has no finite value."""
    if inputs.formulas and (problems := undefined_inputs(inputs, _trial_points(inputs))):
        name, problem = next(iter(problems.values()))
        raise KeyProblem(
            f"inputs.{name}.formula",
            f"{problem}. About {100 * len(problems) / _TRIAL_POINTS:.2g}% of the runs could not be "
            "made. Narrow or truncate those inputs, bound a term with min or max, or rule such "
            "values out in [constraints].",
        )


def undefined_inputs(inputs: Inputs, x: Floats) -> dict[int, tuple[str, str]]:
    """Find the rows of x in which a formula has no finite value.

    For each, return the first such input's name, and words that say for which inputs it has none.
    """
    found: dict[int, tuple[str, str]] = {}
    variables = inputs.variables(x)
    for name in in_order(inputs.formulas, inputs.formulas):
        causes = sources(inputs.formulas, name)
        for row in np.flatnonzero(~np.isfinite(variables[name].values)).tolist():
            if row not in found:
                values = values_in_words(variables, causes, row)
                values += f" in case {inputs.case}" * bool(inputs.case)
                found[row] = name, f"the formula of {name} has no finite value for {values}"
    return dict(sorted(found.items()))


def quantiles_of(inputs: Inputs, name: str, probabilities: list[float]) -> Floats:
    """Return an input's quantiles. For a derived or constrained one, they have about two digits."""
    if name not in inputs.formulas and not inputs.is_constrained[inputs.names.index(name)]:
        return inputs.all[name].quantile(np.array(probabilities))
    if name in inputs.formulas:
        values = inputs.variables(_trial_points(inputs))[name].values
    else:
        values = inputs.constrained_values(inputs.names.index(name))
    return np.quantile(values, probabilities, method="inverted_cdf")


def central_point(inputs: Inputs) -> Floats:
    """Return the inputs' medians as one row of x, or an allowed point near them if they are not."""
    if not inputs.constraints:
        return inputs.x(inputs.middle)
    x = _trial_points(inputs)
    medians = np.column_stack([quantiles_of(inputs, name, [0.5]) for name in inputs.names])
    if inputs.allows(medians).all():
        return medians
    offsets = (inputs.unit(x) - inputs.unit(medians))[:, inputs.is_constrained]
    return np.where(inputs.is_constrained, x[(offsets**2).sum(axis=1).argmin()], medians)


def _trial_points(inputs: Inputs) -> Floats:
    """Return points that spread over the inputs' distribution, as x.

    They are the multiples of the primes' square roots, modulo 1. Unlike random numbers, those are
    the same with any version of NumPy, so a study that has been accepted once always will be.
    """
    unit = np.outer(np.arange(1.0, _TRIAL_POINTS + 1), np.sqrt(primes(inputs.d))) % 1.0
    x = inputs.x(inputs.dependent(inside_cube(unit)))
    return x[inputs.allows(x)]
