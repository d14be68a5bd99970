"""The conditions under which a formula's roots, logarithms and arcs have a value."""

from prefect_uq.formulas import nodes


def domain_of(tree: nodes.Node) -> list[str]:
    """Return those conditions as text. One on an array holds if it does for every element."""
    outside = []
    for node in nodes.walk(tree):
        match node:
            case nodes.Call("sqrt" | "log" | "log2" | "log10", (argument,)):
                outside.append(f"{nodes.written(argument)} < 0")
            case nodes.Arithmetic((base, exponent), ("**",)) if not _is_integer(exponent):
                outside.append(f"{nodes.written(base)} < 0")
            case nodes.Call("asin" | "acos", (argument,)):
                outside += [f"{nodes.written(argument)} {side}" for side in ("< -1", "> 1")]
    return [f"not {text}" for text in outside]


def _is_integer(node: nodes.Node) -> bool:
    number = node.operand if isinstance(node, nodes.Negative) else node
    return isinstance(number, nodes.Number) and number.value % 1 == 0
