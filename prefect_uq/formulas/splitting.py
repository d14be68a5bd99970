"""Dividing a condition into comparisons that can each be given a surrogate.

A comparison of arrays holds if it holds for any element. Parts that are joined by `and` and share a
dimension must hold at the same element, so they stay together as one comparison. Parts that are
joined by `or` need not, and are divided.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from prefect_uq import limits
from prefect_uq.errors import InputError, listing
from prefect_uq.formulas import nodes
from prefect_uq.formulas.evaluation import Evaluator
from prefect_uq.formulas.logic import AllOf, AnyOf, Comparison, Logic
from prefect_uq.formulas.nodes import Compare, Joined, Node, Quantified, quoted, without_not
from prefect_uq.formulas.scope import dimensions_named
from prefect_uq.formulas.subscripts import nothing_selected
from prefect_uq.formulas.variables import Array, Variable

_MASK_FIX = (
    "For an array y over t, write y > 1 and t < 5 to mean at some such t, or all(y[t < 5] > 1) to "
    "mean at every one."
)


def split(tree: Node, variables: Mapping[str, Variable]) -> Logic:
    """Divide a condition. Only the variables' dimensions and kinds are used, not their values."""
    no_runs = {name: replace(item, values=item.values[:0]) for name, item in variables.items()}
    probe = _Probe(no_runs, dimensions_named(tree, no_runs))
    with np.errstate(all="ignore"):
        try:
            return _Splitter(probe, splits_kinks=True).statement(tree, negate=False)
        except _TooManyComparisons:
            return _Splitter(probe, splits_kinks=False).statement(tree, negate=False)


class _TooManyComparisons(Exception):
    """Dividing at min, max and abs would give more comparisons than the limit allows."""


class _Probe(Evaluator):
    """Gives each comparison that depends on the run a margin of 0, to show what the masks do."""

    def compare(self, node: Compare) -> Array:
        margin = super().compare(node)
        if self.is_mask(node):
            return margin
        return Array(np.zeros((1, *margin.values.shape[1:])), margin.dimensions)


class _Splitter:
    def __init__(self, probe: _Probe, splits_kinks: bool) -> None:
        self._probe, self._splits_kinks = probe, splits_kinks
        self._comparisons = 0

    def statement(self, node: Node, negate: bool) -> Logic:
        """Return the logic of "`node` holds for some element", or with `negate` of its opposite."""
        match node:
            case nodes.Not(operand):
                return self.statement(operand, not negate)
            case Quantified("any", operand):
                return self.statement(without_not(operand), negate)
            case Quantified("all", operand):
                return self.statement(without_not(operand, negate=True), not negate)
            case Joined("or", parts):
                logic = [self.statement(part, negate) for part in parts]
                return _combined(AllOf if negate else AnyOf, logic)
            case Joined("and", parts):
                logic = [
                    self.statement(group[0], negate)
                    if len(group) == 1
                    else self._comparison(without_not(Joined("and", group)), negate)
                    for group in self._sharing_dimensions(parts)
                ]
                return _combined(AnyOf if negate else AllOf, logic)
            case Compare() if self._splits_kinks and (branches := self._branches(node)):
                return self.statement(branches, negate)
        return self._comparison(node, negate)

    def _dims(self, node: Node) -> set[str]:
        """Return the dimensions along which a condition has elements."""
        if isinstance(node, Compare):
            return set(self._probe.compare(node).dims)
        if isinstance(node, Quantified):
            return set()
        return set().union(*map(self._dims, nodes.children(node)))

    def _sharing_dimensions(self, parts: tuple[Node, ...]) -> list[tuple[Node, ...]]:
        """Group the parts that are linked by their dimensions, keeping their order."""
        groups: list[tuple[list[int], set[str]]] = []
        for position, part in enumerate(parts):
            members, dims = [position], self._dims(part)
            for linked in [group for group in groups if group[1] & dims]:
                groups.remove(linked)
                members, dims = linked[0] + members, linked[1] | dims
            groups.append((sorted(members), dims))
        return [tuple(parts[k] for k in members) for members in sorted(m for m, _ in groups)]

    def _branches(self, node: Compare) -> Node | None:
        """Rewrite a comparison of one number with min, max or abs as comparisons of its branches.

        Each branch is as smooth as its operands, while the whole has a kink where they meet.
        """
        if node.operator in ("==", "!=") or self._dims(node) or self._probe.is_mask(node):
            return None
        mirrored = nodes.MIRRORED[node.operator]
        for side, operator, other in (
            (node.left, node.operator, node.right),
            (node.right, mirrored, node.left),
        ):
            is_above = operator in (">", ">=")
            if self._probe.is_mask(side):
                continue
            match side:
                case nodes.Call("abs", (inner,)):
                    is_union = is_above
                    branches = [
                        Compare(inner, operator, other),
                        Compare(inner, nodes.MIRRORED[operator], _negative(other)),
                    ]
                case nodes.Call("min" | "max" as function, arguments) if len(arguments) > 1:
                    is_union = is_above == (function == "max")
                    branches = [nodes.compared(item, operator, other) for item in arguments]
                case _:
                    continue
            # A fixed branch, such as the 0 in max(a, 0) > 3, drops out unless it decides the whole.
            fixed = [branch for branch in branches if self._probe.is_mask(branch)]
            if all((self._probe.compare(branch).values[0] > 0) != is_union for branch in fixed):
                varying: list[Node] = [b for b in branches if not self._probe.is_mask(b)]
                if len(varying) > limits.COMPARISONS:
                    raise _TooManyComparisons
                return nodes.joined("or" if is_union else "and", varying)
        return None

    def _comparison(self, node: Node, negate: bool) -> Comparison:
        """Return a condition without `not` as one comparison."""
        self._comparisons += 1
        if self._splits_kinks and self._comparisons > limits.COMPARISONS:
            raise _TooManyComparisons
        self._check_masks(node)
        shown = test = without_not(node, negate)
        if self._dims(node):
            test = Quantified("all" if negate else "any", test)
            if negate:
                shown = test if isinstance(node, Compare) else nodes.Not(node)
        operators = {
            part.operator for part in nodes.comparisons_in(test) if not self._probe.is_mask(part)
        }
        is_inclusive = bool(operators & {"<=", ">="}) and not operators & {"<", ">"}
        dimensions = self._probe.dimensions
        names = nodes.names_in(node).difference(dimensions)
        return Comparison(nodes.written(shown), names, is_inclusive, test, dimensions)

    def _check_masks(self, node: Node) -> None:
        """Refuse a condition that the coordinates decide, whatever happens in a run."""
        if self._probe.is_mask(node):
            raise InputError(
                f"a test of {listing(map(repr, sorted(nodes.names_in(node))))} selects no array's "
                "elements, so it is the same in every run. " + _MASK_FIX
            )
        for part in nodes.walk(node):
            if isinstance(part, Joined) and part.word == "and":
                masks = [item for item in part.parts if self._probe.is_mask(item)]
                if masks and not self._probe.is_mask(part):
                    mask = nodes.joined("and", masks)
                    if not ((margin := self._probe.margin(mask)).values > 0).any():
                        raise nothing_selected(mask, margin)
        if np.isinf(self._probe.margin(node).values.max()):
            raise InputError(
                f"the coordinates alone decide {quoted(node)}, so it is the same in every run. "
                + _MASK_FIX
            )


def _negative(node: Node) -> Node:
    return node.operand if isinstance(node, nodes.Negative) else nodes.Negative(node)


def _combined(kind: type[AnyOf] | type[AllOf], parts: list[Logic]) -> Logic:
    """Combine parts, without nesting a kind within itself or holding a part twice."""
    flat = [item for part in parts for item in (part.parts if isinstance(part, kind) else [part])]
    distinct = tuple(dict.fromkeys(flat))
    return distinct[0] if len(distinct) == 1 else kind(distinct)
