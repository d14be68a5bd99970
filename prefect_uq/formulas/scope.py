"""Finding what each name in a formula stands for: an input, an output or a dimension."""

from collections.abc import Collection, Mapping

import numpy as np

from prefect_uq.errors import InputError, choices
from prefect_uq.formulas.functions import CONSTANTS, FUNCTIONS
from prefect_uq.formulas.nodes import Compare, Name, Node, Number, Text, names_in, walk, written
from prefect_uq.formulas.variables import Array, Dimension, Variable

# A coordinate this close to a number, relative to its size, counts as equal to it. Evenly spaced
# coordinates have rounding errors, which must not decide whether time <= 0.3 includes 0.3.
COORDINATE_TOLERANCE = 1e-13

# For each dimension that a formula names, what each array says of it. They may not all agree.
Dimensions = Mapping[str, list[Dimension]]


def known_names(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names of the variables and of their dimensions."""
    dims = (dim for variable in variables.values() for dim in variable.dims)
    return list(dict.fromkeys([*variables, *dims]))


def _check_names(tree: Node, known: Collection[str]) -> None:
    """Refuse the first name in a formula that is not among the `known` ones."""
    for node in walk(tree):
        if isinstance(node, Name) and node.name not in known:
            raise InputError(
                f"{node.name!r:.110} is not an input, an output or a dimension. "
                + _unknown_name_fix(node.name, known)
            )
        if isinstance(node, Number) and node.written in CONSTANTS and node.written in known:
            raise InputError(
                f"{node.written!r} is both a constant and a name in the study. Write "
                f"`{node.written}` in backticks for the name, or the constant as a number."
            )


def check_quotes(tree: Node, variables: Mapping[str, Variable], known: Collection[str]) -> None:
    """Refuse a category that is written without its quotes, which makes it an unknown name."""
    for node in walk(tree):
        match node:
            case Compare(Name(left), _, Name(right)):
                for name, word in ((left, right), (right, left)):
                    categories = variables[name].categories if name in variables else None
                    if word not in known and word in (categories or ()):
                        raise InputError(
                            f"{word!r} is a category of {name!r}, so it needs quotes. "
                            f"Write {written(Text(word))}."
                        )


def _unknown_name_fix(name: str, known: Collection[str]) -> str:
    if name in FUNCTIONS:
        return f"It is a function, so write {name}(...)."
    if name.lower() in CONSTANTS or name in ("π", "e"):
        constant = {"π": "pi", "e": "exp(1)"}.get(name, name.lower())
        return f"For the constant, write {constant}."
    # A name such as flow-rate or max stress is read in pieces unless it stands in backticks.
    for whole in known:
        spelling = written(Name(whole))
        if spelling != whole and whole.startswith(name) and not whole[len(name) :][:1].isalnum():
            return f"Did you mean {spelling}, in backticks?"
    return choices(name, known, "names")


def dimensions_named(tree: Node, variables: Mapping[str, Variable]) -> Dimensions:
    """Check a formula's names, and return the dimensions among them.

    A dimension is taken from the arrays that the formula reads, or else from the others.
    """
    known = known_names(variables)
    check_quotes(tree, variables, known)
    _check_names(tree, known)
    names, found = names_in(tree), {}
    for name in sorted(names):
        owners = [key for key, variable in variables.items() if name in variable.dims]
        read = [key for key in owners if key in names]
        if name not in variables:
            arrays = [Array.of(variables[key]) for key in read or owners]
            found[name] = [array.dimensions[array.dims.index(name)] for array in arrays]
        elif read:
            raise InputError(
                f"{name!r} is both a dimension of {read[0]!r} and an input or output. "
                "Rename the dimension."
            )
    return found


def coordinates_of(name: str, candidates: list[Dimension]) -> Array:
    """Return the coordinates that a dimension's name stands for."""
    described = [dimension for dimension in candidates if dimension.all_coordinates is not None]
    if not described or (coordinates := described[0].coordinates) is None:
        raise InputError(
            f"the dimension {name!r} has no coordinates. Add coordinates to its output, or select "
            "elements by position, as in y[0:10]."
        )
    if not all(described[0].agrees_with(other) for other in described):
        raise InputError(
            f"the outputs have different coordinates along {name!r}. Give their dimensions "
            "different names."
        )
    if coordinates.dtype.kind in "OUT":
        return Array(coordinates[None], (described[0],), coordinates.tolist())
    # Where evenly spaced coordinates pass through zero, rounding may miss it.
    if coordinates.dtype.kind == "f" and coordinates.min() < 0 < coordinates.max():
        is_zero = np.abs(coordinates) < COORDINATE_TOLERANCE * np.ptp(coordinates)
        coordinates = np.where(is_zero, 0.0, coordinates)
    return Array(coordinates[None], (described[0],))
