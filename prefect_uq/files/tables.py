"""Reading a table of results: CSV in any regional form, or columns split by white space."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from prefect_uq.errors import InputError, listing
from prefect_uq.files.cells import ERROR_CELL, Row, TextTable, is_blank, name_key
from prefect_uq.files.numbers import is_value
from prefect_uq.files.text import read_text
from prefect_uq.files.workbooks import is_workbook, read_sheets

_SEPARATORS = (";", "\t", ",", "|", None)
# How many lines are searched for the header, and how many of the last ones choose the separator.
_HEADER_SEARCH, _SEPARATOR_SEARCH = 500, 200
# A unit does not start with a digit, except as in 1/s.
_UNIT = re.compile(r"(?![-+.]?\d).*|1/\D.*")
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")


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
    return _numeric(cells) or bool(ERROR_CELL.fullmatch(cells[0]) and any(map(is_value, cells)))


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Tell a row of units under the header: it has no number, and words where numbers follow."""
    pairs = zip(cells, below, strict=False)
    has_words = any(not is_blank(cell) and is_value(number) for cell, number in pairs)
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
