"""The two kinds of formula: one that gives a number, and one that is true or false."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from prefect_uq import limits
from prefect_uq.errors import InputError
from prefect_uq.formulas import nodes, scope
from prefect_uq.formulas.contradictions import refuse_contradictions
from prefect_uq.formulas.domains import domain_of
from prefect_uq.formulas.evaluation import Evaluator
from prefect_uq.formulas.logic import Logic
from prefect_uq.formulas.parsing import parse_condition, parse_number
from prefect_uq.formulas.splitting import split
from prefect_uq.formulas.variables import Variable, run_count


@dataclass(frozen=True)
class _Parsed:
    text: str = field(compare=False)
    _tree: nodes.Node = field(repr=False)

    @property
    def names(self) -> frozenset[str]:
        """Every name in the text. Only the variables can tell which of them are dimensions."""
        return nodes.names_in(self._tree)

    @property
    def domain(self) -> list[str]:
        """The conditions under which its roots, logarithms and arcs have a value."""
        return domain_of(self._tree)

    def __str__(self) -> str:
        """Write it in a standard way, which spacing and needless parentheses do not change."""
        return nodes.written(self._tree)

    def _assuming(
        self, variables: Mapping[str, Variable], unshaped: Collection[str] | None
    ) -> tuple[Mapping[str, Variable], Collection[str]]:
        """Return the arguments of `check`, with a variable made up for each unlisted output."""
        if unshaped is None:
            scope.check_quotes(self._tree, variables, known := scope.known_names(variables))
            unshaped = self.names.difference(known)
            variables = {**variables, **{name: Variable(np.zeros(0)) for name in sorted(unshaped)}}
        return variables, unshaped


class Formula(_Parsed):
    """A formula that gives a number, or an array of numbers. A mistake raises `InputError`.

    >>> y = Variable(np.array([[1.0, 5.0, 2.0]]), ("time",), {"time": np.array([0, 10, 20])})
    >>> Formula.parse("2 * max(y[time > 10])").evaluate({"y": y}).values
    array([4.])
    """

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(text, parse_number(text))

    def is_whole(self, whole_names: Collection[str]) -> bool:
        """Tell whether its form makes it an integer, given the names that are integers."""
        return _is_whole(self._tree, whole_names)

    def evaluate(self, variables: Mapping[str, Variable]) -> Variable:
        """Return the value in each run. It is NaN or infinite where the arithmetic makes it so."""
        evaluator = Evaluator(variables, scope.dimensions_named(self._tree, variables))
        with np.errstate(all="ignore"):
            array = evaluator.numbers(self._tree)
        shape = (run_count(variables), *array.values.shape[1:])
        coordinates = {
            dimension.name: dimension.coordinates
            for dimension in array.dimensions
            if dimension.coordinates is not None
        }
        return Variable(np.array(np.broadcast_to(array.values, shape)), array.dims, coordinates)

    def check(
        self, variables: Mapping[str, Variable], unshaped: Collection[str] | None
    ) -> Variable | None:
        """Raise `InputError` as `Condition.check` does. Return the value, if it can be told."""
        variables, unshaped = self._assuming(variables, unshaped)
        scope.dimensions_named(self._tree, variables)
        return self.evaluate(variables) if _subscripted(self._tree).isdisjoint(unshaped) else None


class Condition(_Parsed):
    """A formula that is true or false in each run. A mistake raises `InputError`.

    >>> f = Variable(np.array([950.0, 1000.0]))
    >>> parts = Condition.parse("not 960 <= f <= 1040").split({"f": f}).parts
    >>> [(part.text, part.margin({"f": f}).tolist()) for part in parts]
    [('f < 960', [10.0, -40.0]), ('f > 1040', [-90.0, -40.0])]
    """

    @classmethod
    def parse(cls, text: str) -> Self:
        tree = parse_condition(text)
        if (found := len(nodes.comparisons_in(tree))) > limits.COMPARISONS:
            raise InputError(
                f"the condition has {found:,} comparisons, and the limit is {limits.COMPARISONS}. "
                "Divide it into several, or compare the min or max of several values."
            )
        return cls(text, tree)

    @classmethod
    def comparing(cls, name: str, operator: str, level: float) -> Self:
        """Return the comparison of one variable with a number, whatever its name looks like."""
        number: nodes.Node = nodes.Number(abs(level), repr(abs(level)).removesuffix(".0"))
        number = nodes.Negative(number) if level < 0 else number
        tree = nodes.Compare(nodes.Name(name), operator, number)
        return cls(nodes.written(tree), tree)

    def split(self, variables: Mapping[str, Variable]) -> Logic:
        """Divide the condition into comparisons. The variables need not hold any runs."""
        return split(self._tree, variables)

    def check(self, variables: Mapping[str, Variable], unshaped: Collection[str] | None) -> None:
        """Raise `InputError` for any mistake that shows before all the variables are known.

        `unshaped` names the variables whose shapes are only made up, so that their subscripts
        cannot be checked. If it is None, any unknown name is taken to be such a variable.
        """
        refuse_contradictions(self._tree)
        variables, unshaped = self._assuming(variables, unshaped)
        evaluator = Evaluator(variables, scope.dimensions_named(self._tree, variables))
        comparisons = nodes.comparisons_in(self._tree)
        certain = [node for node in comparisons if _subscripted(node).isdisjoint(unshaped)]
        if certain == comparisons:
            self.split(variables)
            return
        with np.errstate(all="ignore"):
            for comparison in certain:
                evaluator.compare(comparison)


def _is_whole(node: nodes.Node, whole_names: Collection[str]) -> bool:
    match node:
        case nodes.Number(_, written):
            return written.isdecimal()
        case nodes.Name(name):
            return name in whole_names
        case nodes.Call("round" | "floor" | "ceil" | "sign", _):
            return True
        case nodes.Arithmetic((base, nodes.Number() as exponent), ("**",)):
            return _is_whole(base, whole_names) and _is_whole(exponent, whole_names)
        case nodes.Arithmetic(_, operators) if not set(operators) <= {"+", "-", "*"}:
            return False
        case nodes.Arithmetic() | nodes.Negative() | nodes.Call("abs" | "min" | "max" | "sum", _):
            return all(_is_whole(child, whole_names) for child in nodes.children(node))
    return False


def _subscripted(tree: nodes.Node) -> set[str]:
    """Return the names that stand before or within a subscript."""
    subscripts = [node for node in nodes.walk(tree) if isinstance(node, nodes.Subscript)]
    return {name for node in subscripts for name in nodes.names_in(node)}
