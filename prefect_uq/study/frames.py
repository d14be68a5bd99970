"""The inputs' values, taken from a user's DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.errors import InputError, choices, count, listing
from prefect_uq.files.columns import category_key, is_missing_category
from prefect_uq.files.numbers import SAVED_PRECISION, is_number, parse_number
from prefect_uq.store.cases import CASE
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.one_input import Input

# A categorical input may stand for several columns that together describe one item. Its name then
# joins theirs with this sign, as in "width+height".
JOINED_NAMES = "+"
# Each of its categories joins the columns' values with this, as in "100 | 200".
JOINED_VALUES = " | "


def column(frame: pd.DataFrame, name: str, noun: str) -> pd.Series:
    """Return the one column with this name. `noun` says what it is for, in an error message."""
    found = [k for k, label in enumerate(frame) if str(label) == name]
    if len(found) > 1:
        raise InputError(f"there are {len(found)} columns for the {noun} {name!r}. Keep one.")
    if not found:
        hint = choices(name, list(map(str, frame)), "columns")
        raise InputError(f"there is no column for the {noun} {name!r}. {hint}")
    return frame.iloc[:, found[0]]


def case_positions(frame: pd.DataFrame, inputs: Inputs) -> Ints:
    """Return each row's case by its position: from the column `case`, or else from its values.

    A row that names one case and has the values of another is refused.
    """
    if not inputs.cases:
        return np.zeros(len(frame), np.int64)
    names, values = list(inputs.cases), inputs.case_values
    # For each row and case, whether nothing in the row contradicts that case.
    fits = np.ones((len(frame), len(names)), bool)
    for name in (name for name in values if name in frame):
        stated = [own[name].spec["value"] for own in inputs.cases.values()]
        cells = column(frame, name, "input").tolist()
        known = {cell: [same_value(cell, value) for value in stated] for cell in set(cells)}
        fits &= np.array([known[cell] for cell in cells], bool).reshape(fits.shape)
    if CASE not in frame:
        for row in np.flatnonzero(fits.sum(axis=1) != 1)[:1]:
            raise InputError(
                f"row {frame.index[row]}: its values tell no one case, and there is no column "
                f"{CASE!r}. Add that column, with {listing(names)}."
            )
        return fits.argmax(axis=1)
    as_input = Input({"distribution": "categorical", "values": names})
    positions = _x(column(frame, CASE, "case"), CASE, as_input).astype(np.int64)
    for row in np.flatnonzero(~fits[np.arange(len(frame)), positions])[:1]:
        own = inputs.cases[names[positions[row]]]
        stated_values = listing(f"{name} = {own[name].spec['value']!r}" for name in values)
        raise InputError(
            f"row {frame.index[row]}: has other values than its case {names[positions[row]]}, "
            f"where {stated_values}. Correct the row, or remove it if the case has been edited."
        )
    return positions


def in_every_case(points: pd.DataFrame, inputs: Inputs) -> pd.DataFrame:
    """Repeat each point for every case, unless a column tells the cases, by name or by a value."""
    if not inputs.cases or any(name in points for name in (CASE, *inputs.case_values)):
        return points
    repeated = points.iloc[np.repeat(np.arange(len(points)), len(inputs.cases))]
    return repeated.assign(**{CASE: list(inputs.cases) * len(points)})


def parts_of(name: str, item: Input) -> list[str]:
    """Return the columns that together may give an input in place of a column of its own."""
    is_joined = item.categories and all(JOINED_VALUES in str(text) for text in item.categories)
    return name.split(JOINED_NAMES) if is_joined else [name]


def joined(parts: pd.DataFrame) -> pd.Series:
    """Join several columns into one of categories. A row with a missing part is missing."""
    texts = parts.map(lambda cell: f"{cell:.12g}" if isinstance(cell, float) else str(cell))
    values = pd.Series([JOINED_VALUES.join(row) for row in texts.to_numpy()], parts.index, object)
    return values.mask(parts.isna().any(axis=1).to_numpy())


def input_values(frame: pd.DataFrame, inputs: Inputs) -> Floats:
    """Return the sampled inputs' columns as x (n, d). Raises InputError for any unusable cell."""
    items = inputs.sampled.items()
    return np.column_stack([_x(_given(frame, name, item), name, item) for name, item in items])


def missing_inputs(frame: pd.DataFrame, inputs: Inputs) -> dict[str, Bools]:
    """Tell for each sampled input which rows have no value for it."""
    missing = {}
    for name, item in inputs.sampled.items():
        values = _given(frame, name, item)
        missing[name] = np.array(
            [
                (is_missing_category(value) or value == "NA") and value not in item.categories
                for value in values.astype(object).where(values.notna(), None)
            ]
            if item.categories
            else values.isna(),
            bool,
        )
    return missing


def between_levels_warning(rows: pd.Index, x: Floats, inputs: Inputs) -> str:
    """Return a warning about points between the levels of a discrete input, or "" if none is."""
    between = inputs.between_levels(x)
    if not between.any():
        return ""
    names = listing(name for name, some in zip(inputs.names, between.T, strict=True) if some.any())
    return (
        f"{between.any(axis=1).sum():,} of {count(len(x), 'point')} lie between the levels of "
        f"{names}. The prediction interpolates, and its interval was measured only at the levels: "
        f"row {listing(rows[between.any(axis=1)])}."
    )


def _given(frame: pd.DataFrame, name: str, item: Input) -> pd.Series:
    """Return an input's own column, or else the joined columns of its parts."""
    parts = parts_of(name, item)
    if name in frame or len(parts) == 1 or not all(part in frame for part in parts):
        return column(frame, name, "input")
    return joined(frame[parts])


def _x(values: pd.Series, name: str, item: Input) -> Floats:
    """Return one input's x: its numbers, or the positions of its categories."""
    if item.categories:
        codes = {value: _code(value, item.categories) for value in values.unique()}
        numbers = np.array([codes.get(value, np.nan) for value in values], float)
    else:
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        at = int(np.isfinite(numbers).argmin())
        wanted = f"one of {listing(item.categories)}" if item.categories else "a finite number"
        raise InputError(
            f"row {values.index[at]}: {name} must be {wanted}, but is {values.tolist()[at]!r}."
        )
    for level in item.listed_numbers or ():
        # A level may have lost its last digits in a saved table.
        is_rounded = np.isclose(numbers, level, rtol=SAVED_PRECISION, atol=0)
        numbers = np.where(is_rounded & ~np.isin(numbers, item.spec["values"]), level, numbers)
    return numbers


def _code(value: Any, categories: list[Any]) -> float:
    """Return the position of the one category that a value means, or else NaN."""
    exact = [k for k, category in enumerate(categories) if str(category) == str(value)]
    close = exact or [k for k, category in enumerate(categories) if same_value(value, category)]
    return close[0] if len(close) == 1 else np.nan


def same_value(a: Any, b: Any) -> bool:
    """Compare values that may have been through a spreadsheet or a Dakota table."""
    parts = [str(value).split(JOINED_VALUES) for value in (a, b)]
    if len(parts[0]) == len(parts[1]) > 1:
        return all(map(same_value, *parts))
    numbers = [str(value).replace(",", ".") for value in (a, b)]
    if all(map(is_number, numbers)):
        first, second = map(parse_number, numbers)
        return bool(np.isclose(first, second, rtol=SAVED_PRECISION, atol=0))
    # Dakota's tables have underscores in place of spaces.
    return category_key(str(a).replace("_", " ")) == category_key(str(b).replace("_", " "))
