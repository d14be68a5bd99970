"""Names that formulas define in terms of each other."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from prefect_uq.errors import InputError
from prefect_uq.formulas.formula import Formula


class CircularDefinition(InputError):
    """Some formulas need each other. `name` is one of those that they define."""

    def __init__(self, circle: list[str]) -> None:
        steps = ", which needs ".join(circle[1:])
        super().__init__(f"goes in a circle: {circle[0]} needs {steps}. Define one without that.")
        self.name = circle[0]


def in_order(formulas: Mapping[str, Formula], wanted: Iterable[str]) -> dict[str, Formula]:
    """Return the formulas that the `wanted` names rest on, each after those that it needs."""
    needs: dict[str, list[str]] = {}
    waiting = [name for name in wanted if name in formulas]
    for name in waiting:
        if name not in needs:
            needs[name] = sorted(formulas[name].names & formulas.keys())
            waiting += needs[name]
    try:
        return {name: formulas[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        raise CircularDefinition(error.args[1][::-1]) from None


def sources(formulas: Mapping[str, Formula], name: str) -> set[str]:
    """Return the names that a formula rests on, and that no formula defines."""
    needed = in_order(formulas, [name]).values()
    return {source for formula in needed for source in formula.names} - formulas.keys()
