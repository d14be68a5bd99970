"""Conditions in a study with cases, where one holds if it holds in any case.

A variable that depends on the case has `case` as its first dimension. A formula never sees that
dimension, since it is always worked out in one case at a time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.formulas import AnyOf, Comparison, Condition, Logic, Variable
from prefect_uq.store.cases import CASE


def over_cases(by_case: Mapping[str, Variable]) -> Variable:
    """Join one input's values in each case into a variable over `case`."""
    values = np.stack([variable.values for variable in by_case.values()], axis=1)
    return Variable(values, (CASE,), {CASE: np.array(list(by_case), object)})


def variables_in_case(variables: Mapping[str, Variable], position: int) -> dict[str, Variable]:
    return {
        name: replace(item, values=item.values[:, position], dims=item.dims[1:])
        if item.dims[:1] == (CASE,)
        else item
        for name, item in variables.items()
    }


@dataclass(frozen=True)
class _ComparisonInCase(Comparison):
    position: int

    def margin(self, variables: Mapping[str, Variable]) -> Floats:
        return super().margin(variables_in_case(variables, self.position))


def in_any_case(
    condition: Condition, variables: Mapping[str, Variable], cases: Sequence[str]
) -> Logic:
    """Divide a condition into comparisons as `Condition.split` does, with each case's apart."""
    if not cases:
        return condition.split(variables)
    logic = condition.split(variables_in_case(variables, 0))
    ways = logic.parts if isinstance(logic, AnyOf) else (logic,)
    each = (_in_case(way, variables, cases, k) for k in range(len(cases)) for way in ways)
    parts = tuple(dict.fromkeys(each))
    return AnyOf(parts) if len(parts) > 1 else parts[0]


def in_case_of(
    other: Comparison, condition: Condition, variables: Mapping[str, Variable], cases: Sequence[str]
) -> Logic:
    """Divide a condition into comparisons in the case of one that `in_any_case` has given."""
    if not isinstance(other, _ComparisonInCase):
        return condition.split(variables)
    logic = condition.split(variables_in_case(variables, other.position))
    return _in_case(logic, variables, cases, other.position)


def _in_case(
    logic: Logic, variables: Mapping[str, Variable], cases: Sequence[str], position: int
) -> Logic:
    if not isinstance(logic, Comparison):
        return type(logic)(tuple(_in_case(p, variables, cases, position) for p in logic.parts))
    if all(variables[name].dims[:1] != (CASE,) for name in logic.names & variables.keys()):
        return logic
    text = f"{logic.text}, in {cases[position]}"
    return _ComparisonInCase(**vars(replace(logic, text=text)), position=position)
