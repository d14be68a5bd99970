"""A condition as comparisons joined by "any of" and "all of"."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from prefect_uq.arrays import Bools, Floats
from prefect_uq.formulas.domains import domain_of
from prefect_uq.formulas.evaluation import Evaluator
from prefect_uq.formulas.nodes import Node
from prefect_uq.formulas.scope import Dimensions
from prefect_uq.formulas.variables import Variable, run_count


@dataclass(frozen=True)
class Comparison:
    """A part of a condition that is decided by one number in each run, its margin.

    `names` are the inputs and outputs that it reads. `is_inclusive` says whether it holds at a
    margin of exactly 0. Two comparisons are equal if they compare the same things in the same way.
    """

    text: str = field(compare=False)
    names: frozenset[str] = field(repr=False)
    is_inclusive: bool = field(repr=False)
    _test: Node = field(repr=False)
    _dimensions: Dimensions = field(compare=False, repr=False)

    @property
    def domain(self) -> list[str]:
        """The conditions under which its roots, logarithms and arcs have a value."""
        return domain_of(self._test)

    def margin(self, variables: Mapping[str, Variable]) -> Floats:
        """Return how far beyond its threshold each run is, at the worst element of an array.

        The margin is NaN where an operand is. For == and !=, it is 1 or -1.
        """
        evaluator = Evaluator(variables, self._dimensions, breaks_ties=not self.is_inclusive)
        with np.errstate(all="ignore"):
            margins = evaluator.margin(self._test).values
        return np.array(np.broadcast_to(margins, run_count(variables)))

    def holds(self, variables: Mapping[str, Variable]) -> Bools:
        """Tell in which runs the comparison holds. It does not where its margin is NaN."""
        margins = self.margin(variables)
        return margins >= 0 if self.is_inclusive else margins > 0


@dataclass(frozen=True)
class AnyOf:
    """Holds if at least one of its parts does. No part is itself an `AnyOf`."""

    parts: tuple["Logic", ...]

    def holds(self, variables: Mapping[str, Variable]) -> Bools:
        return np.logical_or.reduce([part.holds(variables) for part in self.parts])


@dataclass(frozen=True)
class AllOf:
    """Holds if every one of its parts does. No part is itself an `AllOf`."""

    parts: tuple["Logic", ...]

    def holds(self, variables: Mapping[str, Variable]) -> Bools:
        return np.logical_and.reduce([part.holds(variables) for part in self.parts])


Logic = Comparison | AnyOf | AllOf


def names_read(logic: Logic) -> frozenset[str]:
    """Return the inputs and outputs that any of the comparisons reads."""
    if isinstance(logic, Comparison):
        return logic.names
    return frozenset().union(*map(names_read, logic.parts))
