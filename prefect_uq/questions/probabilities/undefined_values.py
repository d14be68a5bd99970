"""Applying the rule that a comparison with an undefined value does not hold.

A surrogate of such a comparison learns from the runs in which it has a value, and would go on into
the region where it has none. So it is joined with the conditions that bound that region, each of
which has a smooth margin in every run.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from prefect_uq.arrays import Bools
from prefect_uq.errors import InputError
from prefect_uq.formulas import AllOf, Comparison, Condition, Logic
from prefect_uq.formulas.definitions import in_order
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.study.case_variables import in_case_of
from prefect_uq.study.derived_outputs import output_formulas


def where_defined(logic: Logic, runs: LimitRuns) -> Logic:
    """Join each comparison that is undefined in some run with the conditions that fail there."""
    if isinstance(logic, Comparison):
        bounds = tuple(dict.fromkeys(_bounds(logic, runs)))
        return AllOf((logic, *bounds)) if bounds else logic
    return type(logic)(tuple(where_defined(part, runs) for part in logic.parts))


def _bounds(comparison: Comparison, runs: LimitRuns) -> Iterator[Logic]:
    variables, cases = runs.variables, list(runs.inputs.cases)
    if not (is_undefined := np.isnan(comparison.margin(variables))).any():
        return
    formulas = in_order(output_formulas(runs.outputs), comparison.names).values()
    for text in comparison.domain + [text for formula in formulas for text in formula.domain]:
        # A condition that is the same in every run is refused, and bounds nothing.
        with suppress(InputError):
            bound = in_case_of(comparison, Condition.parse(text), variables, cases)
            fails = _fails(bound, runs)
            # A mask may leave out the elements at which the condition fails.
            if fails.any() and is_undefined[fails].all():
                yield bound


def _fails(logic: Logic, runs: LimitRuns) -> Bools:
    """Tell where a condition is false. It is not where a run lacks an output that it reads."""
    if isinstance(logic, Comparison):
        return logic.margin(runs.variables) < 0
    join = np.logical_or if isinstance(logic, AllOf) else np.logical_and
    return join.reduce([_fails(part, runs) for part in logic.parts])
