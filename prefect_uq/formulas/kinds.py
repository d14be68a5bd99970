"""Numbers, dates and categories: which of them can be calculated with, and compared with what."""

from datetime import UTC, datetime
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, guess, listing
from prefect_uq.formulas.nodes import Compare, Negative, Node, Number, Text, quoted, written
from prefect_uq.formulas.variables import Array


def is_date(array: Array) -> bool:
    return array.values.dtype.kind == "M"


def is_category(array: Array) -> bool:
    """Tell whether the values are those of a category, labels, or quoted text."""
    return array.values.dtype.kind in "OUT" or array.categories is not None


def as_numbers(array: Array, node: Node) -> Array:
    """Return the array as floats. A category will do if all its values are numbers."""
    if is_date(array):
        raise InputError(
            f"{quoted(node)} holds dates, which can only be compared with a date in quotes, "
            'such as "2020-06-01".'
        )
    if is_category(array):
        values = array.values.flat if array.categories is None else array.categories
        if not all(isinstance(value, Real) for value in values):
            raise InputError(
                f"{quoted(node)} is text, which has no size or order. Compare a category with "
                "== or !=, and write numbers and names without quotes."
            )
    return Array(array.values.astype(float, copy=False), array.dimensions)


def comparable(node: Compare, left: Array, right: Array) -> tuple[Array, Array]:
    """Return a comparison's sides, both as floats or, for categories, both as objects."""
    if is_date(left) or is_date(right):
        return _seconds(left, node.left, node), _seconds(right, node.right, node)
    if node.operator not in ("==", "!=") or not (is_category(left) or is_category(right)):
        return as_numbers(left, node.left), as_numbers(right, node.right)
    if isinstance(node.right, Text) and not is_category(left):
        raise InputError(
            f"{quoted(node)} compares a number with text. Remove the quotes. A name with spaces "
            "stands in `backticks`."
        )
    value = _fixed_value(node.right)
    if value is None and not (is_category(left) and is_category(right)):
        return as_numbers(left, node.left), as_numbers(right, node.right)
    if value is not None and left.categories is not None and value not in left.categories:
        raise InputError(
            f"{written(node.right)[:110]} is not a category of {quoted(node.left)}. "
            + suggestion(value, list(left.categories), "categories")
        )
    return (
        Array(left.values.astype(object), left.dimensions),
        Array(right.values.astype(object), right.dimensions),
    )


def _fixed_value(node: Node) -> str | float | None:
    """Return the text or number that a node spells out, or None if it is anything else."""
    match node:
        case Text() | Number():
            return node.value
        case Negative(Number(size)):
            return -size
    return None


def suggestion(value: str | float, known: list[Any], noun: str) -> str:
    """Suggest the `known` value closest to `value`, or else list them, as a formula spells them."""
    spellings = {str(item): _spelling(item) for item in known}
    word = value if isinstance(value, str) else f"{value:g}"
    hint = guess(word, spellings)
    for plain, spelling in spellings.items():
        if hint == f" Did you mean {plain!r}?":
            return f"Did you mean {spelling}?"
    return f"The {noun} are: {listing(spellings.values(), most=30)}."


def _spelling(value: Any) -> str:
    return written(Text(value)) if isinstance(value, str) else str(value).lower()


def _seconds(array: Array, side: Node, node: Compare) -> Array:
    """Return one side of a comparison of dates, in seconds since 1970."""
    if isinstance(side, Text):
        return Array(np.array([date_in_seconds(side)]))
    if not is_date(array):
        raise InputError(
            f"{quoted(node)} compares dates with something else. Write a date in quotes, such as "
            '"2020-06-01".'
        )
    return Array(seconds_since_1970(array.values), array.dimensions)


def seconds_since_1970(dates: NDArray[Any]) -> Floats:
    return np.asarray((dates - np.datetime64(0, "s")) / np.timedelta64(1, "s"), float)


def date_in_seconds(text: Text) -> float:
    """Read a date in ISO form. One with a time zone is taken to UTC, as coordinates are."""
    try:
        moment = datetime.fromisoformat(text.value)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        raise InputError(
            f'{quoted(text)} is not a date. Write "2020-06-01" or "2020-06-01T14:30:00".'
        ) from None
    return float(seconds_since_1970(np.array(moment, "datetime64[us]")))
