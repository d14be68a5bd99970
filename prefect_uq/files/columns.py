"""Deciding whether a table's column holds numbers or categories, and reading it as such.

This takes two steps, because rows that are no runs must be removed in between. `cells_of` reads
each cell by itself and refuses nothing. `read_column` then judges the column as a whole.
"""

import math
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from prefect_uq.errors import InputError, listing
from prefect_uq.files.cells import ERROR_CELL, TextTable, is_blank
from prefect_uq.files.numbers import is_value
from prefect_uq.files.units import conversion_factor, is_known, split_unit

# Among numbers, these signs also stand for a missing value.
_DASHES = {"-", "--", "–", "\u2014", "?", "."}
# Among categories, only these mean a missing value. "none" or "failed" may well be a category.
_NO_CATEGORY = {"", "n/a", "nan", "<na>"}
# Texts such as 3fa2 that start with digits are labels if they have more endings than this.
_MAX_UNITS = 4
# Converted numbers keep this many digits, so that 0.07 m and 70 mm become the same float.
_CONVERTED_DIGITS = 14


class NumberCell(str):
    """The text of a cell that looks like a number, with its `value` and `unit`.

    If the number is ambiguous, `value` is NaN and `problem` says why.
    """

    value: float = math.nan
    unit: str = ""
    problem: str = ""

    @classmethod
    def read(cls, text: str, table: TextTable) -> Self | None:
        """Read a cell in the regional form of its table. Return None if it holds no number."""
        parts = (text, "") if is_value(text) else split_unit(text)
        if parts is None or not is_value(parts[0]):
            return None
        cell = cls(text)
        cell.unit = parts[1]
        try:
            cell.value = table.number(parts[0])
        except ValueError as error:
            cell.problem = str(error)
        return cell


@dataclass(frozen=True)
class Column:
    """A column's floats or texts, with NaN for a missing one, and what was assumed to read it."""

    values: pd.Series
    unit: str = ""
    notes: list[str] = field(default_factory=list)


def cells_of(table: TextTable, place: int) -> Any:
    """Return a column as floats if it has only plain numbers, and else as texts and `NumberCell`s.

    `place` counts the columns from 0.
    """
    texts = table.texts(place + 1)
    try:
        return np.array([table.number(text) if text else math.nan for text in texts])
    except ValueError:
        cells = {text: NumberCell.read(text, table) or text or None for text in set(texts)}
        return np.array([cells[text] for text in texts], object)


def cells_of_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Read the texts in a DataFrame as `cells_of` reads those in a file."""
    frame = frame.copy()
    for place in range(frame.shape[1]):
        values = frame.iloc[:, place]
        if isinstance(values.dtype, pd.CategoricalDtype):
            # The user has declared these to be categories, even if they are numbers.
            cells = [None if pd.isna(value) else str(value) for value in values]
        elif values.dtype.kind in "iuf":
            frame.isetitem(place, values.to_numpy(float, na_value=math.nan))
            continue
        elif values.dtype.kind in "OSU" and all(map(pd.api.types.is_scalar, values)):
            rows = [(0, ["" if pd.isna(value) else str(value).strip()]) for value in values]
            cells = cells_of(TextTable(Path(), [""], rows, ","), 0)
        else:
            continue
        frame.isetitem(place, pd.Series(cells, frame.index, getattr(cells, "dtype", object)))
    return frame


def read_column(name: str, cells: pd.Series, unit: str | None = None) -> Column:
    """Read a column of `cells_of` as numbers in one unit, or else as categories.

    Given a `unit`, which may be "" for any, the column must hold numbers. Errors name a row by its
    index.
    """
    if cells.dtype != object or not all(map(pd.api.types.is_scalar, cells)):
        return Column(cells)
    filled = Counter(cell for cell in cells if not is_missing_number(cell))
    if unit is None and _holds_categories(filled):
        return _categories(name, cells)
    for row, cell in cells.items():
        if not is_missing_number(cell) and (not isinstance(cell, NumberCell) or cell.problem):
            problem = getattr(cell, "problem", f"{cell[:40]!r} is not a number")
            raise InputError(f"row {row}, column {name!r}: {problem}. Correct or empty that cell.")
    return _in_one_unit(name, cells, unit or _commonest_unit(filled))


def category_key(text: str) -> str:
    """Return what is left of a category once letter case, spacing and Unicode form are ignored."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    return "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf")


def is_missing_category(cell: Any) -> bool:
    """Tell whether a cell in a column of categories is empty, or says that it has no value."""
    if not isinstance(cell, str):
        return bool(pd.isna(cell))
    return cell.strip().casefold() in _NO_CATEGORY or bool(ERROR_CELL.fullmatch(cell))


def is_missing_number(cell: Any) -> bool:
    """Tell whether a cell in a column of numbers is empty, or says that it has no value."""
    return not isinstance(cell, str) or is_blank(cell) or cell in _DASHES


def _holds_categories(filled: Counter[str]) -> bool:
    """Tell a column of words from one of numbers, in which a stray word is a mistake.

    `filled` counts each text of the column's non-empty cells.
    """
    numbers = [cell for cell in filled if isinstance(cell, NumberCell)]
    words = [filled[cell] for cell in filled if not isinstance(cell, NumberCell)]
    is_repetitive = 2 * len(filled) <= filled.total()
    units = {cell.unit for cell in numbers}
    odd_endings = [unit for unit in units if unit and not is_known(unit)]
    if 2 * sum(words) > filled.total() or not numbers or len(odd_endings) > _MAX_UNITS:
        return True
    if words:
        # A setting such as 1, 2 or "auto" repeats its word, which a typing error does not.
        # A column of run numbers may name a run instead, such as "base".
        is_numbering = units == {""} and max(filled.values()) == 1 and _are_consecutive(numbers)
        return is_numbering or (is_repetitive and min(words) > 1)
    unit = _commonest_unit(filled)
    if all(_factor(cell, unit) for cell in numbers):
        return False
    # The endings of names such as 316L, 2nd or 4b look like units that cannot be converted.
    if all(map(is_known, units)):
        return False
    are_codes = all(cell.isalnum() and len(cell.unit) <= 2 for cell in numbers)
    return is_repetitive or (bool(odd_endings) and are_codes)


def _are_consecutive(numbers: list[NumberCell]) -> bool:
    """Tell whether the cells count up from 0, 1 or 2 without a gap."""
    values = np.sort([cell.value for cell in numbers])
    return values[0] in (0, 1, 2) and bool((np.diff(values) == 1).all())


def _commonest_unit(filled: Counter[str]) -> str:
    """Return the unit of most cells. A plain zero fits any unit, and does not count."""
    units: Counter[str] = Counter()
    for cell, times in filled.items():
        if isinstance(cell, NumberCell) and (cell.unit or cell.value != 0):
            units[cell.unit] += times
    return _commonest(units)


def _commonest(counts: Counter[str]) -> str:
    """Return the most frequent text. Ties go by alphabet, so the rows' order plays no part."""
    return min(counts, key=lambda text: (-counts[text], text), default="")


def _factor(cell: NumberCell, unit: str) -> float | None:
    """Return the factor that converts a cell into `unit`, or None if there is none."""
    is_plain_zero = not cell.unit and not (cell.value > 0 or cell.value < 0)
    return 1.0 if is_plain_zero else conversion_factor(cell.unit, unit)


def _in_one_unit(name: str, cells: pd.Series, unit: str) -> Column:
    """Convert every number to `unit`, and refuse the first that cannot be."""
    values, converted = np.full(len(cells), math.nan), set()
    for place, (row, cell) in enumerate(cells.items()):
        if not isinstance(cell, NumberCell):
            continue
        if (factor := _factor(cell, unit)) is None:
            others = f"is in {unit}" if unit else "has plain numbers"
            raise InputError(
                f"row {row}, column {name!r}: the unit of {str(cell)!r} cannot be converted, and "
                f"the column {others}. Write all of its cells in the same unit."
            )
        values[place] = cell.value
        if factor != 1:
            values[place] = float(f"{cell.value * factor:.{_CONVERTED_DIGITS}g}")
            converted.add(cell.unit)
    note = f"{name} is read as numbers in the unit {unit}"
    if converted:
        note += f", to which its cells in {listing(sorted(converted))} are converted"
    return Column(pd.Series(values, cells.index), unit, [note + "."] * bool(unit))


def _categories(name: str, cells: pd.Series) -> Column:
    """Merge categories that differ in case, spacing or Unicode form, by the commonest spelling."""
    counts = Counter(str(cell) for cell in cells if not is_missing_category(cell))
    # R writes a missing value as NA, but among codes such as EU and US it is one more code.
    if not all(text.isupper() and len(text) > 1 for text in counts):
        counts.pop("NA", None)
    spellings: dict[str, Counter[str]] = {}
    for text, times in counts.items():
        spellings.setdefault(category_key(text), Counter())[text] = times
    chosen = {text: _commonest(alike) for alike in spellings.values() for text in alike}
    merged = sorted(f"{text!a} as {usual!a}" for text, usual in chosen.items() if text != usual)
    note = (
        f"{name} has categories that differ only in letter case, spacing or Unicode form, and they "
        f"are merged: {listing(merged, 4)}. If they are different things, rename one in the table."
    )
    values = pd.Series([chosen.get(cell) for cell in cells], cells.index, object)
    return Column(values, notes=[note] * bool(merged))
