"""The tree of a parsed formula, and how it is written as text again.

Two trees are equal if they differ only in spacing, redundant parentheses or how a number is spelt.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import assert_never

from prefect_uq.formulas.functions import CONSTANTS
from prefect_uq.formulas.tokens import is_bare_name

# For each comparison, the one that holds when it does not.
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
# For each comparison, the one that says the same when its sides are swapped.
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# How tightly each operator binds, as in Python. A leading minus is "negative".
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    "comparison": 4,
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "negative": 7,
    "**": 8,
    "operand": 9,
}
# The most characters of a formula that a message quotes.
_QUOTED_LENGTH = 120


@dataclass(frozen=True)
class Number:
    value: float
    written: str = field(compare=False)


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Negative:
    operand: "Node"


@dataclass(frozen=True)
class Arithmetic:
    """Operands with operators of one precedence between them, worked out from left to right."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Span:
    """Positions from `start` up to, but not including, `stop`."""

    start: int | None
    stop: int | None
    step: int | None


@dataclass(frozen=True)
class Subscript:
    """Part of an array. Each index is a position, a span, a label, or a condition as a mask."""

    array: "Node"
    indices: tuple["int | Span | Node", ...]


@dataclass(frozen=True)
class Compare:
    left: "Node"
    operator: str
    right: "Node"


@dataclass(frozen=True)
class Not:
    operand: "Node"


@dataclass(frozen=True)
class Joined:
    """Conditions joined by one `word`, which is "and" or "or"."""

    word: str
    parts: tuple["Node", ...]


@dataclass(frozen=True)
class Quantified:
    """A condition that holds for "any" or for "all" of the elements, as `word` says."""

    word: str
    operand: "Node"


ConditionNode = Compare | Not | Joined | Quantified
Node = Number | Text | Name | Negative | Arithmetic | Call | Subscript | ConditionNode


def joined(word: str, parts: list[Node]) -> Node:
    """Join conditions with "and" or "or", merging those that the same word joins already."""
    flat: list[Node] = []
    for part in parts:
        flat += part.parts if isinstance(part, Joined) and part.word == word else [part]
    return flat[0] if len(flat) == 1 else Joined(word, tuple(flat))


def compared(left: Node, operator: str, right: Node) -> Compare:
    """Return a comparison with any fixed value on its right, so that 3 < a is the same as a > 3."""
    if names_in(right) and not names_in(left):
        return Compare(right, MIRRORED[operator], left)
    return Compare(left, operator, right)


def without_not(node: Node, negate: bool = False) -> Node:
    """Return a condition, or its opposite, with each `not` moved into the comparisons.

    This follows De Morgan's laws, so `not` is taken element by element.
    """
    match node:
        case Not(operand):
            return without_not(operand, not negate)
        case Joined(word, parts):
            word = {"and": "or", "or": "and"}[word] if negate else word
            return joined(word, [without_not(part, negate) for part in parts])
        case Quantified(word, operand):
            word = {"any": "all", "all": "any"}[word] if negate else word
            return Quantified(word, without_not(operand, negate))
        case Compare(left, operator, right) if negate:
            return Compare(left, _OPPOSITE[operator], right)
    return node


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Negative(operand) | Not(operand) | Quantified(_, operand):
            return (operand,)
        case Arithmetic(parts, _) | Call(_, parts) | Joined(_, parts):
            return parts
        case Subscript(array, indices):
            return (array, *(index for index in indices if not isinstance(index, int | Span)))
        case Compare(left, _, right):
            return (left, right)
    return ()


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all those below it, in the order in which they are written."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(children(node))


def names_in(node: Node) -> frozenset[str]:
    return frozenset(part.name for part in walk(node) if isinstance(part, Name))


def comparisons_in(node: Node) -> list[Compare]:
    """Return the comparisons that make up a condition, without those in its arrays' masks."""
    if isinstance(node, Compare):
        return [node]
    return [found for child in children(node) for found in comparisons_in(child)]


def written(node: "int | Span | Node", precedence: int = 0) -> str:
    """Write a node as text, in parentheses if it binds less tightly than `precedence`."""
    own = PRECEDENCE["operand"]
    match node:
        case int():
            text = str(node)
        case Span(start, stop, step):
            ends = [start, stop] if step is None else [start, stop, step]
            text = ":".join("" if end is None else str(end) for end in ends)
        case Number(_, text):
            pass
        case Text(value):
            text = '"' + value.replace('"', '""') + '"'
        case Name(name):
            is_bare = is_bare_name(name) and name not in CONSTANTS
            text = name if is_bare else "`" + name.replace("`", "``") + "`"
        case Negative(operand):
            own = PRECEDENCE["negative"]
            text = "-" + written(operand, own)
        case Arithmetic(operands, operators):
            own = PRECEDENCE[operators[0]]
            text = written(operands[0], own + 1)
            for operator, operand in zip(operators, operands[1:], strict=True):
                text += f" {operator} {written(operand, min(own + 1, PRECEDENCE['negative']))}"
        case Call(function, arguments):
            text = f"{function}({', '.join(map(written, arguments))})"
        case Subscript(array, indices):
            text = f"{written(array, own)}[{', '.join(map(written, indices))}]"
        case Compare(left, operator, right):
            own = PRECEDENCE["comparison"]
            text = f"{written(left)} {operator} {written(right)}"
        case Not(operand):
            own = PRECEDENCE["not"]
            text = "not " + written(operand, own)
        case Joined(word, parts):
            own = PRECEDENCE[word]
            text = f" {word} ".join(written(part, own + 1) for part in parts)
        case Quantified(word, operand):
            text = f"{word}({written(operand)})"
        case _:
            assert_never(node)
    return f"({text})" if own < precedence else text


def quoted(node: "int | Span | Node") -> str:
    """Write a node for a message: on one line, in quotes, and shortened if it is long."""
    text = re.sub(r"\s", " ", written(node))
    return repr(text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "...")
