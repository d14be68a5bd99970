"""A study's [cases]: their checks, and the inputs that the simulator gets in each.

In one case, its values are constants like any other. So each case is an ordinary study without
cases, and all of them share the uncertain inputs.
"""

from collections.abc import Collection, Mapping
from typing import Any

from prefect_uq.errors import InputError, guess, listing
from prefect_uq.files.cells import name_key
from prefect_uq.formulas import Condition, Formula
from prefect_uq.formulas.definitions import sources
from prefect_uq.store.cases import CASE
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input, is_finite_number
from prefect_uq.study.outputs import Output
from prefect_uq.study.section import KeyProblem, check_names
from prefect_uq.study.variables import input_formulas

# Each case's values, by the case's name and then by the value's.
Cases = Mapping[str, Mapping[str, Any]]


def value_names(cases: Cases) -> list[str]:
    """Return the names to which the cases give values."""
    return list(dict.fromkeys(name for values in cases.values() for name in values))


def inputs_in_case(inputs: Mapping[str, Input], cases: Cases, case: str) -> dict[str, Input]:
    """Return the study's inputs, followed by one case's values as constants."""
    return dict(inputs) | {
        name: parse_input({"distribution": "constant", "value": cases[case][name]})
        for name in value_names(cases)
    }


def inputs_to_check(inputs: Mapping[str, Input], cases: Cases) -> dict[str, Input]:
    """Return the inputs against which formulas are checked.

    The cases' texts are the categories of one input, so that a comparison with another is refused.
    """
    found = inputs_in_case(inputs, cases, next(iter(cases))) if cases else dict(inputs)
    for name in value_names(cases):
        if isinstance(found[name].spec["value"], str):
            texts = list(dict.fromkeys(values[name] for values in cases.values()))
            found[name] = Input({"distribution": "categorical", "values": texts})
    return found


def differing_names(inputs: Mapping[str, Input], cases: Cases) -> set[str]:
    """Return the cases' values, and the derived inputs that rest on any of them."""
    given, formulas = set(value_names(cases)), input_formulas(inputs) if cases else {}
    return given | {name for name in formulas if sources(formulas, name) & given}


def require_table(values: Any) -> Any:
    if not isinstance(values, dict):
        raise ValueError(
            f"must be a table of one case's values, but is {values!r:.60}. Give each case a "
            "line under [cases], as in cold = { T = 280 } and hot = { T = 350 }."
        )
    return values


def check_cases(cases: Cases, inputs: Collection[str], outputs: Mapping[str, Output]) -> None:
    """Raise `KeyProblem` unless every case gives the same names a value, and differs in one."""
    check_names(cases, "cases")
    names, seen = value_names(cases), dict[tuple[Any, ...], str]()
    for case, values in cases.items():
        if not values:
            raise KeyProblem(f"cases.{case}", "is empty. Give its values, as in { T = 280 }.")
        check_names(values, f"cases.{case}")
        for name, value in values.items():
            _check_value(f"cases.{case}.{name}", name, value, inputs, outputs)
    for case, values in cases.items():
        for name in names:
            other = next(other for other in cases if name in cases[other])
            if name not in values:
                hint = guess(name, values.keys() - cases[other].keys())
                raise KeyProblem(
                    f"cases.{case}",
                    f"has no {name}, which {other} gives. Give it in every case.{hint}",
                )
            if isinstance(values[name], str) != isinstance(cases[other][name], str):
                raise KeyProblem(
                    f"cases.{case}.{name}",
                    f"is {values[name]!r:.40}, but is {cases[other][name]!r:.40} in {other}. Make "
                    "it a number in every case, or text in every case.",
                )
        if (twin := seen.setdefault(tuple(values[name] for name in names), case)) != case:
            raise KeyProblem(
                f"cases.{case}", f"has the same values as {twin}, and so the same runs. Remove one."
            )
    if cases:
        refuse_reserved_name(inputs, "inputs")
        refuse_reserved_name(names, "cases")
        refuse_reserved_name(outputs, "simulator.outputs")
        for name, output in outputs.items():
            refuse_reserved_name(output.dimension, f"simulator.outputs.{name}.dimension")


def _check_value(
    place: str, name: str, value: Any, inputs: Collection[str], outputs: Collection[str]
) -> None:
    if name in inputs:
        raise KeyProblem(
            place, f"{name} is in [inputs] too. Remove it there, or give the cases another name."
        )
    if name in outputs:
        raise KeyProblem(place, f"{name} is an output too. Rename one.")
    if not (is_finite_number(value) or isinstance(value, str | bool)):
        raise KeyProblem(
            place,
            f"must be a finite number, text, true or false, but is {value!r:.60}. For an "
            "uncertain value, make an input a formula of the case's value and an uncertain input.",
        )
    if isinstance(value, str) and _is_formula_of(value, inputs):
        raise KeyProblem(
            place,
            f"is {value!r:.60}, but a case's value is never worked out as a formula. Give the case "
            'a number, such as k = 2, and define an input with it: { formula = "k * a" }.',
        )


def _is_formula_of(text: str, inputs: Collection[str]) -> bool:
    """Tell whether a text is arithmetic on inputs. A word, or words with hyphens, is a label."""
    try:
        names = Formula.parse(text).names
    except InputError:
        return False
    return bool(names) and names <= set(inputs) and any(sign in text for sign in "*/+( ")


def refuse_reserved_name(names: Collection[str], place: str) -> None:
    for name in names:
        if name_key(name) == CASE:
            raise KeyProblem(place, f"the name {name!r} is kept for a run's case. Rename it.")


def refuse_constraints_on_cases(texts: Mapping[str, str], differing: Collection[str]) -> None:
    for name, text in texts.items():
        try:
            read = sorted(Condition.parse(text).names.intersection(differing))
        except InputError as error:
            raise KeyProblem(f"constraints.{name}", str(error)) from None
        if read:
            raise KeyProblem(
                f"constraints.{name}",
                f"reads {listing(read)}, which depends on the case. All cases share the same "
                "samples, so write the constraint with the strictest case's numbers.",
            )
