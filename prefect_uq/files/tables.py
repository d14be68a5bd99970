"""Reading a table of results: CSV in any regional form, or columns split by white space."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.files.numbers import is_number, parse_number
from prefect_uq.files.text import read_text

_SEPARATORS = (";", "\t", ",", "|", None)
_HEADER_SEARCH = 500
_NO_VALUE = {"", "n/a", "na", "#n/a", "null", "none", "fail", "failed"}
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ".,"}
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")

Row = tuple[int, list[str]]


def name_key(name: str) -> str:
    """Return what is left of a name once case and spacing are ignored."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


@dataclass
class Table:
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
        place = column - 1 if isinstance(column, int) else self._place(column)
        for line, cells in self.rows:
            if place >= len(cells):
                raise InputError(f"{self.path}, line {line}: ends before column {column!r}.")
        return [cells[place] for _, cells in self.rows]

    def _place(self, column: str) -> int:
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
            if text.casefold() not in _NO_VALUE:
                try:
                    values[k] = self._number(text)
                except ValueError as error:
                    place = f"{self.path}, line {self.rows[k][0]}, column {column!r}"
                    raise InputError(f"{place}: {error}.") from None
        return values

    def _number(self, text: str) -> float:
        if "," not in text and not (self.separator == ";" or "," in self._decimal_marks):
            return parse_number(text)
        if not is_number(text.replace(",", ".")):
            raise ValueError(f"{text[:40]!r} is not a plain number; drop any unit or grouping mark")
        for mark, other in (".,", ",."):
            # 1,234 is a thousand in one country and about one in the next.
            usual = mark == ("," if self.separator == ";" else ".")
            settled = other not in self._decimal_marks and (usual or mark in self._decimal_marks)
            if _THOUSANDS[mark].fullmatch(text) and not settled:
                raise ValueError(
                    f"the {mark!r} in {text!r} could mark decimals or thousands; "
                    "save the file with commas between cells, decimal points and no grouping"
                )
        return parse_number(text.replace(",", "."))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell uses in a way that can only be decimal."""
        marks: set[str] = set()
        for _, cells in self.rows:
            for cell in cells:
                for mark in ".,":
                    if (
                        mark not in marks
                        and mark in cell
                        and not _THOUSANDS[mark].fullmatch(cell)
                        and is_number(cell.replace(",", "."))
                    ):
                        marks.add(mark)
        return marks


def read_table(path: Path, names: Sequence[str] = (), *, lenient: bool = False) -> Table:
    """Read the table whose header holds `names`; with none, the file's rows of numbers.

    A `lenient` read is for a solver's listing: lines of text between the rows are passed over.
    """
    lines = list(enumerate(read_text(path, lenient=lenient).split("\n"), start=1))
    if not names:
        return _numeric_rows(path, lines)
    start, separator, header = _find_header(path, lines, names, lenient)
    rows = []
    for line, cells in _split(path, lines[start + 1 :], separator):
        if not any(cells) or cells == header or (cells[0][:1] == "#" and not _numeric(cells)):
            continue
        if lenient and not _numeric(cells):
            continue
        if any(cells[len(header) :]) or (separator is None and len(cells) < len(header)):
            hint = " If its numbers have decimal commas, separate cells by semicolons."
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header has {len(header)}."
                + hint * (separator == ",")
            )
        rows.append((line, cells))
    return Table(path, header, rows, separator, names)


def _find_header(
    path: Path, lines: list[tuple[int, str]], names: Sequence[str], lenient: bool
) -> tuple[int, str | None, list[str]]:
    wanted = {name_key(name): name for name in names}
    words = {key.split()[0].split('"')[0] for key in wanted}
    nearest: list[str] = []
    for at, (_, text) in enumerate(lines if lenient else lines[:_HEADER_SEARCH]):
        if not any(word in name_key(text) for word in words):
            continue
        for separator in _SEPARATORS:
            header = _header_cells(text, separator, wanted)
            # A line that this separator does not split is a header only of a one-column table.
            if separator and len(header) == 1:
                continue
            if wanted.keys() <= set(map(name_key, header)) and (
                separator or _heads_numbers(lines[at + 1 : at + 30], len(header))
            ):
                return at, separator, header
            nearest = max(
                nearest, header, key=lambda h: (len(wanted.keys() & map(name_key, h)), len(h))
            )
    missing = [name for key, name in wanted.items() if key not in map(name_key, nearest)] or names
    found = f" The nearest line has: {listing(nearest)}." if nearest else ""
    raise InputError(
        f"{path}: no header line names the column {listing(map(repr, missing))}.{found}"
    )


def _heads_numbers(following: list[tuple[int, str]], width: int) -> bool:
    """Tell a header from a title that happens to hold a column's name."""
    for _, text in following:
        cells = text.split()
        if any(character.isalnum() for character in text):
            return _numeric(cells) or (len(cells) == width and text.lstrip()[0] in "([")
    return True


def _header_cells(text: str, separator: str | None, wanted: dict[str, str]) -> list[str]:
    if name_key(text.strip(' "')) in wanted:
        return [text.strip(' "')]
    cells = next(_split(Path(), [(0, text)], separator))[1]
    if name_key(cells[0]) not in wanted:
        # Gnuplot, NumPy and Dakota write the header as a comment.
        cells[0] = cells[0].lstrip("#%! ")
        if separator is None and not cells[0]:
            del cells[0]
    return cells


def _numeric(cells: list[str], test: Callable = any) -> bool:
    """Tell a row of data from a line of text, which may have a number in it too."""
    flags = [is_number(cell.replace(",", ".")) or set(cell) == {"*"} for cell in cells if cell]
    return bool(flags) and test(flags) and (flags[0] or 2 * sum(flags) >= len(flags))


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


def _numeric_rows(path: Path, lines: list[tuple[int, str]]) -> Table:
    for separator in (";", "\t", None, ","):
        rows = [row for row in _split(path, lines, separator) if _numeric(row[1], all)]
        width = max((len(cells) for _, cells in rows), default=0)
        if width > 1:
            # A page or step number on a line of its own is not a row.
            return Table(path, [], [row for row in rows if len(row[1]) > 1], separator)
    if not rows:
        raise InputError(f"{path}: has no row of numbers.")
    return Table(path, [], rows, separator)
