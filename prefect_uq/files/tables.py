"""Reading a table of results: CSV in any regional form, or columns split by white space."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.files.numbers import grouped, is_number, is_value, parse_number
from prefect_uq.files.text import read_text
from prefect_uq.files.workbooks import is_workbook, read_sheets

_SEPARATORS = (";", "\t", ",", "|", None)
# How many lines are searched for the header, and how many of the last ones choose the separator.
_HEADER_SEARCH, _SEPARATOR_SEARCH = 500, 200
_NO_VALUE = {"", "n/a", "na", "#n/a", "null", "none", "fail", "failed"}
# A spreadsheet's error, in any language: #DIV/0!, #N/A, #WERT!, or LibreOffice's Err:502.
_ERROR_CELL = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/._0]*[!?]?|Err:\d{3}")
# A unit does not start with a digit, except as in 1/s.
_UNIT = re.compile(r"(?![-+.]?\d).*|1/\D.*")
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ".,"}
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")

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
    # Names that mean something to the reader: a column "r" must not stand in for a missing "R".
    known: Collection[str] = ()

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(name_key(name), []).append(place)
        return places

    def _matches(self, column: str) -> list[int]:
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
        places = self._matches(column)
        if not places:
            hint = choices(column, self.header, "columns")
            raise InputError(f"{self.path}: has no column {column!r}. {hint}")
        if len(places) > 1:
            raise InputError(f"{self.path}: has {len(places)} columns named {column!r}. Keep one.")
        return places[0]

    def is_text(self, column: str | int) -> bool:
        """Tell a column of words from one of numbers, in which a stray word is a slip."""
        cells = [cell for cell in self.texts(column) if cell][:_SEPARATOR_SEARCH]
        return 2 * sum(is_value(cell) or bool(_ERROR_CELL.fullmatch(cell)) for cell in cells) < len(
            cells
        )

    def numbers(self, column: str | int) -> Floats:
        """Return a column's numbers, with NaN for an empty cell or N/A."""
        values = np.full(len(self.rows), np.nan)
        for k, text in enumerate(self.texts(column)):
            if not _is_blank(text):
                try:
                    values[k] = self._number(text)
                except ValueError as error:
                    place = f"{self.path}, line {self.rows[k][0]}, column {column!r}"
                    raise InputError(f"{place}: {error}.") from None
        return values

    def _number(self, text: str) -> float:
        if match := grouped(text):
            mark = match[1]
            is_either = mark in ".," and _THOUSANDS[mark].fullmatch(text)
            if not is_either or self._marks_thousands(mark, text):
                return parse_number(text.replace(mark, "").replace(",", "."))
        if "," in text and not is_number(text.replace(",", ".")):
            raise ValueError(f"{text[:40]!r} is not a plain number; drop any unit or stray mark")
        return parse_number(text.replace(",", "."))

    def _marks_thousands(self, mark: str, text: str) -> bool:
        """1,234 is a thousand in one country and about one in the next, so ask the other cells."""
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
        """The marks that some cell can only be using for decimals, and only for thousands."""
        decimal, grouping = set[str](), set[str]()
        for cell in (cell for _, cells in self.rows for cell in cells):
            marks = [mark for mark in ".," if mark in cell]
            if len(marks) == 1 and marks[0] in decimal and cell.count(marks[0]) == 1:
                continue
            if not marks or _THOUSANDS[marks[0]].fullmatch(cell):
                continue
            if match := grouped(cell):
                grouping.add(match[1])
                decimal.update(filter(None, [match[2]]))
            elif is_number(cell.replace(",", ".")):
                decimal.update(marks)
        return decimal, grouping


def _is_blank(cell: str) -> bool:
    return cell.casefold() in _NO_VALUE or bool(_ERROR_CELL.fullmatch(cell))


def read_table(path: Path, names: Sequence[str] = ()) -> TextTable:
    """Read the table whose header holds `names`, from a text file or from a workbook's sheet."""
    if not is_workbook(path):
        return parse_table(path, list(enumerate(read_text(path).split("\n"), start=1)), names)
    sheets = {k: list(enumerate(v.split("\n"), start=1)) for k, v in read_sheets(path).items()}
    fitting = [
        name
        for name, lines in sheets.items()
        if any(names_columns(text, names) for _, text in lines[:_HEADER_SEARCH])
    ]
    if len(fitting) > 1:
        raise InputError(
            f"{path}: the sheets {listing(map(repr, fitting))} all have these columns. "
            f"Name one, as in '{path.name}#{fitting[0]}'."
        )
    return parse_table(
        path, sheets[fitting[0]] if fitting else max(sheets.values(), key=len), names
    )


def names_columns(text: str, names: Sequence[str]) -> bool:
    """Tell whether a line could be the header of a table with these columns."""
    wanted = set(map(name_key, names))
    headers = (_header_cells(text, separator, wanted) for separator in _SEPARATORS)
    return any(wanted <= set(map(name_key, header)) for header in headers)


def parse_table(
    path: Path, lines: list[tuple[int, str]], names: Sequence[str], *, lenient: bool = False
) -> TextTable:
    """Read numbered lines as the table whose header holds `names`; with none, as rows of numbers.

    A `lenient` read is for a solver's listing: lines of text between the rows are passed over.
    """
    if not names:
        return _numeric_rows(path, lines)
    start, separator, header = _find_header(path, lines, names, lenient)
    rows = [
        (line, cells)
        for line, cells in _split(path, lines[start + 1 :], separator)
        if any(cells) and cells != header and (cells[0][:1] != "#" or _is_data(cells))
    ]
    if lenient:
        rows = _data_rows(rows, len(header))
    elif len(rows) > 1 and _are_units(rows[0][1], rows[1][1]):
        del rows[0]
    for line, cells in rows:
        if any(cells[len(header) :]) or (separator is None and len(cells) < len(header)):
            hint = " If its numbers have decimal commas, separate cells by semicolons."
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header has {len(header)}."
                + hint * (separator == ",")
            )
    return TextTable(path, header, rows, separator, names)


def _is_data(cells: list[str]) -> bool:
    return _numeric(cells) or bool(_ERROR_CELL.fullmatch(cells[0]) and any(map(is_value, cells)))


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Tell a row of units under the header: it has no number, and words where numbers follow."""
    pairs = zip(cells, below, strict=False)
    has_words = any(not _is_blank(cell) and is_value(number) for cell, number in pairs)
    return has_words and all(_UNIT.fullmatch(cell) and not is_value(cell) for cell in cells)


def _find_header(
    path: Path, lines: list[tuple[int, str]], names: Sequence[str], lenient: bool
) -> tuple[int, str | None, list[str]]:
    """Find the last line with all the names before the rows begin: a title may have them too."""
    wanted = set(map(name_key, names))
    words = {key.split()[0].split('"')[0] for key in wanted}
    found: tuple[int, str | None, list[str]] | None = None
    nearest: list[str] = []
    for at, line in enumerate(lines if lenient else lines[:_HEADER_SEARCH]):
        if found:
            cells = next(_split(path, [line], found[1]))[1]
            if len(cells) == len(found[2]) and _numeric(cells):
                break
        if not any(word in name_key(line[1]) for word in words):
            continue
        for separator in _SEPARATORS:
            header = _header_cells(line[1], separator, wanted)
            # A line that this separator does not split is a header only of a one-column table.
            if separator and len(header) == 1:
                continue
            if wanted <= set(map(name_key, header)):
                found = at, separator, header
                break
            nearest = max(
                nearest, header, key=lambda h: (len(wanted & {*map(name_key, h)}), len(h))
            )
    if found:
        return found
    missing = [name for name in names if name_key(name) not in map(name_key, nearest)] or names
    hint = f" The nearest line has: {listing(nearest)}." if nearest else ""
    raise InputError(
        f"{path}: no header line names the column {listing(map(repr, missing))}.{hint}"
    )


def _header_cells(text: str, separator: str | None, wanted: set[str]) -> list[str]:
    if name_key(text.strip(' "')) in wanted:
        return [text.strip(' "')]
    cells = next(_split(Path(), [(0, text)], separator))[1]
    if name_key(cells[0]) not in wanted:
        # Gnuplot, NumPy and Dakota write the header as a comment.
        cells[0] = cells[0].lstrip("#%! ")
        if separator is None and not cells[0]:
            del cells[0]
    return cells


def _numeric(cells: list[str]) -> bool:
    """Tell a row of data from a line of text, which may have a number in it too."""
    flags = [is_value(cell) for cell in cells if cell]
    return any(flags) and (flags[0] or 2 * sum(flags) >= len(flags))


def _data_rows(rows: list[Row], width: int) -> list[Row]:
    """Keep the rows that start as the first full one does.

    A row that then goes wrong must be an error. Passing it over would make the one before it the
    final value.
    """
    for k, (_, first) in enumerate(rows):
        if len(first) >= width and _numeric(first):
            at = list(map(is_value, first)).index(True)
            return [row for row in rows[k:] if any(map(is_value, row[1][at : at + 1]))]
    return []


def _split(path: Path, lines: list[tuple[int, str]], separator: str | None) -> Iterator[Row]:
    if separator is None:
        for line, text in lines:
            cells = re.findall(r'"[^"]*"|\S+', text) if '"' in text else text.split()
            yield line, [cell.strip('"') for cell in cells] or [""]
        return
    reader = csv.reader((t + "\n" for _, t in lines), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            cleaned = [_FORMULA_GUARD.sub("", cell.strip()) for cell in cells]
            if any("\n" in cell and cell.count(separator) > 1 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield lines[reader.line_num - 1][0], cleaned or [""]
    except csv.Error as error:
        raise InputError(f"{path}, line {lines[reader.line_num - 1][0]}: {error}.") from None


def _numeric_rows(path: Path, lines: list[tuple[int, str]]) -> TextTable:
    def fit(separator: str | None) -> int:
        cells = (cells for _, cells in _split(path, lines[-_SEPARATOR_SEARCH:], separator))
        return sum(len(row) > 1 and all(map(is_value, filter(None, row))) for row in cells)

    separator = max([";", "\t", None, ",", "|"], key=fit) if any(map(fit, _SEPARATORS)) else None
    rows = [row for row in _split(path, lines, separator) if any(row[1])]
    widths = Counter(len(cells) for _, cells in rows if _numeric(cells))
    if not widths:
        raise InputError(f"{path}: has no row of numbers.")
    plain = [k for k, (_, cells) in enumerate(rows) if all(map(is_value, filter(None, cells)))]
    usual = max(widths, key=lambda width: (widths[width], width))
    return TextTable(path, [], _data_rows(rows[min(plain, default=0) :], usual), separator)
