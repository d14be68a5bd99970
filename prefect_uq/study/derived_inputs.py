"""Checks of the inputs that are formulas of others."""

from collections.abc import Collection

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.formulas.definitions import CircularDefinition, in_order, sources
from prefect_uq.samplers.primes import primes
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.variables import input_variables, refuse_seeds, values_in_words
from prefect_uq.surrogates.space import inside_cube

# The formulas are tried at this many points of the inputs' distribution.
_TRIAL_POINTS = 1024


def check_derived_inputs(inputs: Inputs, outputs: Collection[str]) -> None:
    """Raise `KeyProblem` for a circle, a wrong name, or a formula that often has no value."""
    try:
        ordered = in_order(inputs.formulas, inputs.formulas)
    except CircularDefinition as error:
        raise KeyProblem(f"inputs.{error.name}.formula", str(error)) from None
    given = {name: item for name, item in inputs.all.items() if name not in ordered}
    variables = input_variables(given, np.zeros((0, inputs.d)))
    for name, formula in ordered.items():
        try:
            refuse_seeds(formula.names, inputs.all)
            if output := min(formula.names.intersection(outputs), default=None):
                raise InputError(
                    f"{output!r} is an output, which is only known after the run. Move {name} to "
                    "[simulator.outputs]."
                )
            variables[name] = formula.evaluate(variables)
        except InputError as error:
            raise KeyProblem(f"inputs.{name}.formula", str(error)) from None
    if problems := undefined_inputs(inputs, _trial_points(inputs)) if ordered else {}:
        name, problem = next(iter(problems.values()))
        raise KeyProblem(
            f"inputs.{name}.formula",
            f"{problem}. About {100 * len(problems) / _TRIAL_POINTS:.2g}% of the runs could not be "
            "made. Narrow or truncate those inputs, or bound a term with min or max.",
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
                found[row] = name, f"the formula of {name} has no finite value for {values}"
    return dict(sorted(found.items()))


def quantiles_of(inputs: Inputs, name: str, probabilities: list[float]) -> Floats:
    """Return an input's quantiles. Those of a derived input are estimates, to about two digits."""
    if name not in inputs.formulas:
        return inputs.all[name].quantile(np.array(probabilities))
    values = inputs.variables(_trial_points(inputs))[name].values
    return np.quantile(values, probabilities, method="inverted_cdf")


def _trial_points(inputs: Inputs) -> Floats:
    """Return points that spread over the inputs' distribution, as x.

    They are the multiples of the primes' square roots, modulo 1. Unlike random numbers, those are
    the same with any version of NumPy, so a study that has been accepted once always will be.
    """
    unit = np.outer(np.arange(1.0, _TRIAL_POINTS + 1), np.sqrt(primes(inputs.d))) % 1.0
    return inputs.x(inputs.dependent(inside_cube(unit)))
