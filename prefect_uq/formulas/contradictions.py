"""Finding bounds that no value can meet together, as when `and` is written for `or`."""

from itertools import product

from prefect_uq.errors import InputError
from prefect_uq.formulas import nodes


def refuse_contradictions(tree: nodes.Node) -> None:
    """Raise `InputError` if an `and` puts something below one number and above a higher one."""
    for node in nodes.walk(tree):
        if not isinstance(node, nodes.Joined) or node.word != "and":
            continue
        bounds = [part for part in node.parts if isinstance(part, nodes.Compare)]
        uppers = [part for part in bounds if part.operator.startswith("<")]
        lowers = [part for part in bounds if part.operator.startswith(">")]
        for upper, lower in product(uppers, lowers):
            most, least = _number(upper.right), _number(lower.right)
            if upper.left == lower.left and most is not None and least is not None and most < least:
                raise InputError(
                    f"{nodes.quoted(upper)} and {nodes.quoted(lower)} cannot both hold. For a "
                    "value outside a range, join them with `or`."
                )


def _number(node: nodes.Node) -> float | None:
    if isinstance(node, nodes.Negative) and isinstance(node.operand, nodes.Number):
        return -node.operand.value
    return node.value if isinstance(node, nodes.Number) else None
