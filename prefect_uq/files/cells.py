"""A table's cells as text, and the numbers that they stand for in any regional form."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices
from prefect_uq.files.numbers import grouped, is_number, is_value, parse_number
from prefect_uq.files.units import split_unit

# What people and programs write where a number is missing, in lower case.
_NO_VALUE = {"", "n/a", "na", "#n/a", "null", "none", "fail", "failed"}
# A spreadsheet's error, in any language: #DIV/0!, #N/A, #WERT!, or LibreOffice's Err:502.
ERROR_CELL = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/._0]*[!?]?|Err:\d{3}")
# For each mark, the numbers such as 1,234 in which it may separate either thousands or decimals.
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ".,"}
# A line number, and the cells on that line.
Row = tuple[int, list[str]]


def name_key(name: str) -> str:
    """Return what is left of a name once case and spacing are ignored."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


@dataclass
class TextTable:
    """Cells as text, each row with its line number. Columns go by name, or by number from 1."""

    path: Path
    header: list[str]
    rows: list[Row]
    separator: str | None
    # Names that the caller uses. If both "r" and "R" are, a column "r" is never taken for "R".
    known: Collection[str] = ()
    # Sentences for the user on what was assumed or passed over in reading the file.
    notes: list[str] = field(default_factory=list)
    # The cells of a row of units under the header, if there is one.
    units: list[str] = field(default_factory=list)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(name_key(name), []).append(place)
        return places

    def _matches(self, column: str) -> list[int]:
        """Return the places of the columns with exactly this name, or else with a like one."""
        places = self._places.get(name_key(column), [])
        exact = [place for place in places if self.header[place] == column]
        return exact or [place for place in places if self.header[place] not in self.known]

    def has(self, column: str) -> bool:
        return bool(self._matches(column))

    def texts(self, column: str | int) -> list[str]:
        place = column - 1 if isinstance(column, int) else self.place(column)
        for line, cells in self.rows:
            if place >= len(cells):
                raise InputError(f"{self.path}, line {line}: ends before column {column!r}.")
        return [cells[place] for _, cells in self.rows]

    def place(self, column: str) -> int:
        """Return the position, from 0, of the one column with this name."""
        places = self._matches(column)
        if not places:
            hint = choices(column, self.header, "columns")
            raise InputError(f"{self.path}: has no column {column!r}. {hint}")
        if len(places) > 1:
            raise InputError(f"{self.path}: has {len(places)} columns named {column!r}. Keep one.")
        return places[0]

    def numbers(self, column: str | int) -> Floats:
        """Return a column's numbers, with NaN for an empty cell or N/A."""
        values = np.full(len(self.rows), np.nan)
        for k, text in enumerate(self.texts(column)):
            if not is_blank(text):
                try:
                    values[k] = self.number(text)
                except ValueError as error:
                    place = f"{self.path}, line {self.rows[k][0]}, column {column!r}"
                    raise InputError(f"{place}: {error}.") from None
        return values

    def number(self, text: str) -> float:
        """Read a number in this table's regional form. Raises ValueError if that is ambiguous."""
        if match := grouped(text):
            mark = match[1]
            is_either = mark in ".," and _THOUSANDS[mark].fullmatch(text)
            if not is_either or self._marks_thousands(mark, text):
                return parse_number(text.replace(mark, "").replace(",", "."))
        if "," in text and not is_number(text.replace(",", ".")):
            raise ValueError(f"{text[:40]!r} is not a plain number; drop any unit or stray mark")
        return parse_number(text.replace(",", "."))

    def _marks_thousands(self, mark: str, text: str) -> bool:
        """Tell whether the mark in a number such as 1,234 separates thousands, not decimals.

        The table's other cells and its separator decide. If they cannot, this raises ValueError.
        """
        (decimal, grouping), other = self._marks, ".,".replace(mark, "")
        # Programs write decimal points among decimal commas by mistake, but never the reverse.
        is_shown = mark in grouping or (mark == "," and other in decimal and self.separator != ";")
        if is_shown and mark not in decimal:
            return True
        is_usual = mark == ("," if self.separator == ";" else ".")
        if not is_shown and other not in decimal and (is_usual or mark in decimal):
            return False
        raise ValueError(
            f"the {mark!r} in {text!r} could mark decimals or thousands; "
            "save the file with commas between cells, decimal points and no grouping"
        )

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The marks that some cell unmistakably uses for decimals, and those for thousands."""
        decimal, grouping = set[str](), set[str]()
        for cell in (cell for _, cells in self.rows for cell in cells):
            marks = [mark for mark in ".," if mark in cell]
            if len(marks) == 1 and marks[0] in decimal and cell.count(marks[0]) == 1:
                continue
            if marks and (quantity := split_unit(cell)) and not is_value(cell):
                cell = quantity[0]
                marks = [mark for mark in ".," if mark in cell]
            if not marks or _THOUSANDS[marks[0]].fullmatch(cell):
                continue
            if match := grouped(cell):
                grouping.add(match[1])
                decimal.update(filter(None, [match[2]]))
            elif is_number(cell.replace(",", ".")):
                decimal.update(marks)
        return decimal, grouping


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or says that its number is missing."""
    return cell.casefold() in _NO_VALUE or bool(ERROR_CELL.fullmatch(cell))
