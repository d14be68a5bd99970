"""Selecting part of an array by position, by label, or by a mask on its coordinates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.errors import InputError, count, listing
from prefect_uq.formulas import kinds
from prefect_uq.formulas.nodes import Node, Span, Subscript, Text, names_in, quoted
from prefect_uq.formulas.variables import Array, Dimension


def select(array: Array, node: Subscript, mask_of: Callable[[Node, Array], Array]) -> Array:
    """Return the part of `array` that a subscript selects.

    A mask applies to the dimension that it names, and the other indices to the remaining
    dimensions in order. `mask_of` evaluates a mask on an array's coordinates.
    """
    if len(node.indices) > len(array.dims):
        has = count(len(array.dims), "dimension") if array.dims else "no elements to select"
        raise InputError(
            f"{quoted(node)} has too many subscripts, since {quoted(node.array)} has {has}. "
            "Remove the extra ones."
        )
    chosen: dict[str, int | Ints] = {}
    others: list[int | Span | Text] = []
    for index in node.indices:
        if isinstance(index, int | Span | Text):
            others.append(index)
            continue
        name = _masked_dimension(array, index, node)
        if name in chosen:
            raise InputError(f"{quoted(node)} has two masks on {name!r}. Join them with and.")
        mask = mask_of(index, array)
        dimension = array.dimensions[array.dims.index(name)]
        if mask.values.shape != (1, dimension.size):
            raise InputError(f"{quoted(index)} does not test each {name!r}. Use the name alone.")
        chosen[name] = np.flatnonzero(mask.values)
        if not mask.values.any():
            raise nothing_selected(index, mask)
    remaining = [dimension for dimension in array.dimensions if dimension.name not in chosen]
    for dimension, index in zip(remaining, others, strict=False):
        chosen[dimension.name] = _positions(dimension, index, node)
    values = array.values
    kept: list[Dimension] = []
    for dimension in array.dimensions:
        if (positions := chosen.get(dimension.name)) is not None:
            values = values.take(positions, axis=1 + len(kept))
            if isinstance(positions, int):
                continue
            dimension = replace(dimension, positions=dimension.positions[positions])
        kept.append(dimension)
    return Array(values, tuple(kept), array.categories)


def nothing_selected(mask: Node, result: Array) -> InputError:
    """Return the error for a mask that no element passes, with the coordinates that there are."""
    extents = "".join(_extent(dimension) for dimension in result.dimensions)
    return InputError(f"{quoted(mask)} selects no element.{extents} Change the condition.")


def _extent(dimension: Dimension) -> str:
    if (coordinates := dimension.coordinates) is None:
        return ""
    if coordinates.dtype.kind in "OUT":
        return f" The labels of {dimension.name!r} are: {listing(coordinates)}."
    ends = np.array([coordinates.min(), coordinates.max()])
    is_date = ends.dtype.kind == "M"
    low, high = np.datetime_as_string(ends, "auto") if is_date else (f"{end:g}" for end in ends)
    return f" The coordinates of {dimension.name!r} go from {low} to {high}."


def _masked_dimension(array: Array, mask: Node, node: Subscript) -> str:
    names = sorted(names_in(mask))
    if foreign := [name for name in names if name not in array.dims]:
        raise InputError(
            f"the mask in {quoted(node)} can test only the array's coordinates "
            f"({listing(array.dims)}), but it names {foreign[0]!r}. Join such a test to the "
            "comparison with and."
        )
    if len(names) > 1:
        raise InputError(
            f"the mask in {quoted(node)} tests several dimensions. Give each a mask of its own, "
            "with commas between them."
        )
    return names[0]


def _positions(dimension: Dimension, index: int | Span | Text, node: Subscript) -> int | Ints:
    if isinstance(index, Text):
        return _labelled(dimension, index, node)
    size = dimension.size
    if isinstance(index, int):
        if -size <= index < size:
            return index
    # Python would cut a span short in silence, but one that is too long was meant as coordinates.
    elif all(abs(end or 0) <= size for end in (index.start, index.stop, index.step)):
        if len(positions := np.arange(size)[index.start : index.stop : index.step]):
            return positions
        raise InputError(f"{quoted(node)} selects no element. A span stops before its second end.")
    raise InputError(
        f"{quoted(node)} is out of range, since positions along {dimension.name!r} go from 0 to "
        f"{size - 1}. To select by coordinate, write a condition on {dimension.name!r} there."
    )


def _labelled(dimension: Dimension, label: Text, node: Subscript) -> int:
    coordinates = dimension.coordinates
    if coordinates is None or coordinates.dtype.kind not in "MOUT":
        raise InputError(
            f"{quoted(node)} needs labels or dates along {dimension.name!r}, which has none. "
            "Write a position, or a condition on the coordinates."
        )
    if coordinates.dtype.kind == "M":
        matches = kinds.seconds_since_1970(coordinates) == kinds.date_in_seconds(label)
        fix = _extent(dimension).strip()
    else:
        matches = coordinates.astype(object) == label.value
        fix = "" if matches.any() else kinds.suggestion(label.value, coordinates.tolist(), "labels")
    if not matches.any():
        raise InputError(f"{quoted(node)} selects no element. {fix}")
    if matches.sum() > 1:
        raise InputError(f"{quoted(node)} matches several elements. Write a position.")
    return int(matches.argmax())
