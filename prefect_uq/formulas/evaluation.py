"""Working out a formula's tree with NumPy, for many runs at once.

A condition is worked out as a margin, which is positive where it holds. For a comparison, that is
the difference of its sides. `and` takes the least of the margins, and `or` the greatest. A test of
coordinates alone has an infinite margin, so that it only masks elements.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from prefect_uq.arrays import TINY
from prefect_uq.formulas import functions, kinds, nodes
from prefect_uq.formulas.nodes import Node
from prefect_uq.formulas.scope import COORDINATE_TOLERANCE, Dimensions, coordinates_of
from prefect_uq.formulas.subscripts import select
from prefect_uq.formulas.variables import Array, Variable, aligned


@dataclass(frozen=True)
class Evaluator:
    """Evaluates nodes whose names have been checked. Callers turn NumPy's warnings off.

    With `breaks_ties`, a comparison by <= or >= whose sides are equal has a tiny positive margin,
    so that a condition holds exactly where its margin is above 0.
    """

    variables: Mapping[str, Variable]
    dimensions: Dimensions
    breaks_ties: bool = False

    def value(self, node: Node) -> Array:
        """Return the numbers, dates or categories that a node stands for."""
        match node:
            case nodes.Number(number):
                return Array(np.array([number]))
            case nodes.Text(text):
                return Array(np.array([text], object))
            case nodes.Name(name) if name in self.dimensions:
                return coordinates_of(name, self.dimensions[name])
            case nodes.Name(name):
                return Array.of(self.variables[name])
            case nodes.Subscript(whole, _):
                return select(self.value(whole), node, _mask)
            case nodes.Negative(operand):
                return self._apply(np.negative, [self.numbers(operand)], node)
            case nodes.Arithmetic(operands, operators):
                result = self.numbers(operands[0])
                for sign, operand in zip(operators, operands[1:], strict=True):
                    pair = [result, self.numbers(operand)]
                    result = self._apply(functions.ARITHMETIC[sign], pair, node)
                return result
            case nodes.Call(name, (argument,)) if name in functions.REDUCTIONS:
                array = self.numbers(argument)
                return Array(functions.REDUCTIONS[name](array.values, axis=array.element_axes))
            case nodes.Call(name, arguments):
                function = (functions.OF_ONE | functions.OF_TWO | functions.OF_SEVERAL)[name]
                return self._apply(function, [self.numbers(item) for item in arguments], node)
        raise TypeError(f"{node} has no value")

    def numbers(self, node: Node) -> Array:
        return kinds.as_numbers(self.value(node), node)

    def margin(self, node: Node) -> Array:
        """Return each element's margin, for a condition that has no `not` in it."""
        match node:
            case nodes.Compare():
                return self.compare(node)
            case nodes.Joined(word, parts):
                margins = [self.margin(part) for part in parts]
                values, dimensions = aligned(
                    margins, node, self.variables.values(), may_shift=False
                )
                return Array(reduce(_both if word == "and" else _either, values), dimensions)
            case nodes.Quantified(word, operand):
                array = self.margin(operand)
                extreme = np.max if word == "any" else np.min
                return Array(extreme(array.values, axis=array.element_axes))
        raise TypeError(f"{node} has no margin")

    def is_mask(self, node: Node) -> bool:
        """Tell whether a node is the same in every run, because it names only dimensions."""
        return nodes.names_in(node) <= self.dimensions.keys()

    def compare(self, node: nodes.Compare) -> Array:
        sides = kinds.comparable(node, self.value(node.left), self.value(node.right))
        (left, right), dimensions = aligned(sides, node, self.variables.values())
        is_mask, is_equal = self.is_mask(node), np.asarray(left == right, bool)
        if is_mask and left.dtype != object:
            is_equal |= np.isclose(left, right, rtol=COORDINATE_TOLERANCE, atol=0)
        if node.operator in ("==", "!="):
            margin = np.where(is_equal == (node.operator == "=="), 1.0, -1.0)
            # Only NaN differs from itself.
            margin[(left != left) | (right != right)] = np.nan
        else:
            is_tie_positive = node.operator in ("<=", ">=") and (self.breaks_ties or is_mask)
            difference = left - right if node.operator in (">", ">=") else right - left
            margin = np.where(is_equal, TINY if is_tie_positive else 0.0, difference)
        return Array(np.where(margin > 0, np.inf, -np.inf) if is_mask else margin, dimensions)

    def _apply(self, function: Callable[..., Any], arrays: Sequence[Array], node: Node) -> Array:
        values, dimensions = aligned(arrays, node, self.variables.values())
        return Array(function(*values), dimensions)


def _mask(condition: Node, array: Array) -> Array:
    """Tell for which of an array's coordinates a condition holds."""
    dimensions = {dimension.name: [dimension] for dimension in array.dimensions}
    margin = Evaluator({}, dimensions).margin(nodes.without_not(condition))
    return Array(margin.values > 0, margin.dimensions)


def _both(first: Any, second: Any) -> Any:
    """Return the margin of `and`. An element that is masked out is so even if it holds NaN."""
    return np.where((first == -np.inf) | (second == -np.inf), -np.inf, np.minimum(first, second))


def _either(first: Any, second: Any) -> Any:
    return np.where((first == np.inf) | (second == np.inf), np.inf, np.maximum(first, second))
