"""Turning a formula's tokens into a tree of nodes.

Python's `ast` settles which operator applies to what. It sees none of the user's text: each name,
number and quoted text is replaced by a placeholder, which leaves only operators and brackets.
"""

import ast

from prefect_uq import limits
from prefect_uq.errors import InputError, choices, count
from prefect_uq.formulas import functions, nodes
from prefect_uq.formulas.nodes import ConditionNode, Node, quoted
from prefect_uq.formulas.tokens import Token, tokens_of

_SIGNS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}
# What to write in place of functions that other languages have.
_FUNCTION_FIXES = {
    "ln": "Write log, which is the natural logarithm.",
    "pow": "Write a ** b.",
    "power": "Write a ** b.",
    "avg": "Write mean.",
    "average": "Write mean.",
    "not": "Write not in small letters.",
    "and": "Write and in small letters, between the conditions.",
    "or": "Write or in small letters, between the conditions.",
}
_TOO_DEEP = (
    f"the formula nests more than {limits.FORMULA_DEPTH} levels deep, or has thousands of terms in "
    "a row. Simplify it, or let the simulator work part of it out."
)


def parse_number(text: str) -> Node:
    """Parse a formula that gives a number, or an array of numbers."""
    return _as_number(_Parser(text).tree())


def parse_condition(text: str) -> Node:
    """Parse a formula that is true or false."""
    return _as_condition(_Parser(text).tree())


def _as_condition(node: Node) -> Node:
    if not isinstance(node, ConditionNode):
        what = "text" if isinstance(node, nodes.Text) else "a number"
        raise InputError(
            f"{quoted(node)} is {what}, but a condition is needed there. Compare two things with "
            "<, <=, >, >=, == or !=, on each side of any and or or."
        )
    return node


def _as_operand(node: Node) -> Node:
    if isinstance(node, ConditionNode):
        raise InputError(
            f"{quoted(node)} is a condition, but a number is needed there. Remove the comparison, "
            "or check the parentheses."
        )
    return node


def _as_number(node: Node) -> Node:
    if isinstance(node, nodes.Text):
        raise InputError(
            f"{quoted(node)} is text, but a number is needed there. Remove the quotes. A name with "
            "spaces stands in `backticks`."
        )
    return _as_operand(node)


class _Parser:
    def __init__(self, text: str) -> None:
        self._source = ""
        # Each token, by the column at which it starts in the source that Python parses.
        self._tokens: dict[int, Token] = {}
        for token in tokens_of(text):
            self._tokens[len(self._source)] = token
            self._source += (token.written if token.kind == "symbol" else "x") + " "
        self._depth = 0

    def tree(self) -> Node:
        try:
            parsed = ast.parse(self._source, mode="eval")
        except (RecursionError, MemoryError):
            raise InputError(_TOO_DEEP) from None
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise InputError(_TOO_DEEP) from None
            raise self._misplaced((error.offset or 1) - 1) from None
        return self._node(parsed.body)

    def _misplaced(self, column: int) -> InputError:
        token = self._tokens[max(start for start in self._tokens if start <= max(column, 0))]
        return InputError(
            f"the formula cannot be read from {token.place}. Check the operators and brackets."
        )

    def _node(self, given: ast.expr) -> Node:
        self._depth += 1
        if self._depth > limits.FORMULA_DEPTH:
            raise InputError(_TOO_DEEP)
        node = self._converted(given)
        self._depth -= 1
        return node

    def _number(self, given: ast.expr) -> Node:
        return _as_number(self._node(given))

    def _converted(self, given: ast.expr) -> Node:
        match given:
            case ast.Name():
                return _operand(self._tokens[given.col_offset])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._number(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return nodes.Negative(self._number(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return nodes.Not(_as_condition(self._node(operand)))
            case ast.BinOp():
                return self._arithmetic(given)
            case ast.BoolOp(word, parts):
                conditions = [_as_condition(self._node(part)) for part in parts]
                return nodes.joined(_SIGNS[type(word)], conditions)
            case ast.Compare(first, operators, others):
                sides = [_as_operand(self._node(side)) for side in (first, *others)]
                signs = [_SIGNS[type(operator)] for operator in operators]
                return nodes.joined("and", list(map(_compare, sides, signs, sides[1:])))
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(self._tokens[function.col_offset], arguments)
            case ast.Subscript(array, inside):
                indices = inside.elts if isinstance(inside, ast.Tuple) else [inside]
                return nodes.Subscript(self._number(array), tuple(map(self._index, indices)))
        raise self._misplaced(given.col_offset)

    def _arithmetic(self, given: ast.BinOp) -> Node:
        """Gather a row such as a + b - c in a loop, so that a long sum does not count as deep."""
        operators, operands, left = [_SIGNS[type(given.op)]], [given.right], given.left
        while isinstance(left, ast.BinOp) and operators[0] != "**":
            sign = _SIGNS[type(left.op)]
            if nodes.PRECEDENCE[sign] != nodes.PRECEDENCE[operators[0]]:
                break
            operators.append(sign)
            operands.append(left.right)
            left = left.left
        in_order = [left, *reversed(operands)]
        return nodes.Arithmetic(tuple(map(self._number, in_order)), tuple(reversed(operators)))

    def _call(self, token: Token, arguments: list[ast.expr]) -> Node:
        name = token.written
        if name not in functions.FUNCTIONS:
            fix = _FUNCTION_FIXES.get(name.lower()) or (
                choices(name.rpartition(".")[2], functions.FUNCTIONS, "functions")
                + " To multiply, write *, and for an element of an array, use [square brackets]."
            )
            raise InputError(f"{token.place} is not a function. {fix}")
        needed = 2 if name in functions.OF_TWO else 1
        if name not in functions.OF_SEVERAL and len(arguments) != needed:
            raise InputError(
                f"{token.place} takes {count(needed, 'argument')}, but has {len(arguments)}. "
                "Check the commas."
            )
        if name in functions.QUANTIFIERS:
            return nodes.Quantified(name, _as_condition(self._node(arguments[0])))
        return nodes.Call(name, tuple(map(self._number, arguments)))

    def _index(self, given: ast.expr) -> int | nodes.Span | Node:
        if isinstance(given, ast.Slice):
            ends = (given.lower, given.upper, given.step)
            span = nodes.Span(*(_position(self._node(end)) if end else None for end in ends))
            if span.step == 0:
                raise InputError(f"{quoted(span)} has a step of 0. Remove it.")
            return span
        node = self._node(given)
        if not isinstance(node, ConditionNode):
            return node if isinstance(node, nodes.Text) else _position(node)
        # A chained comparison holds its middle twice, so masks within masks could double the work
        # at every level.
        for part in nodes.walk(node):
            if isinstance(part, nodes.Subscript) and any(
                isinstance(index, ConditionNode) for index in part.indices
            ):
                raise InputError(f"{quoted(part)} is a mask within a mask. Join the two with and.")
        return node


def _operand(token: Token) -> Node:
    if token.kind == "number":
        return nodes.Number(float(token.written), token.written)
    if token.kind == "text":
        return nodes.Text(token.content)
    if token.written in functions.CONSTANTS:
        return nodes.Number(functions.CONSTANTS[token.written], token.written)
    return nodes.Name(token.content)


def _compare(left: Node, operator: str, right: Node) -> Node:
    if not nodes.names_in(node := nodes.compared(left, operator, right)):
        raise InputError(
            f"{quoted(node)} names no input or output. Name one, without quotes. A name with "
            "spaces stands in `backticks`."
        )
    return node


def _position(node: Node) -> int:
    sign, number = (-1, node.operand) if isinstance(node, nodes.Negative) else (1, node)
    if not (isinstance(number, nodes.Number) and number.value.is_integer()):
        raise InputError(
            f"{quoted(node)} is not a position in an array. Write a whole number, a label in "
            "quotes, or a condition on the coordinates such as time <= 2.5."
        )
    return sign * int(number.value)
