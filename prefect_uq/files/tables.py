"""Reading a table of runs: CSV in any regional form, or columns split by white space."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from prefect_uq.errors import InputError, listing
from prefect_uq.files.cells import ERROR_CELL, Row, TextTable, is_blank, name_key
from prefect_uq.files.numbers import is_value
from prefect_uq.files.text import decode, read_bytes, unicode_encoding_of
from prefect_uq.files.units import split_heading
from prefect_uq.files.workbooks import is_workbook, read_sheets

# The separators in the order that they are tried. None stands for any run of white space.
_SEPARATORS = (";", "\t", ",", "|", None)
# The header is looked for in this many lines.
_HEADER_SEARCH = 500
# A message quotes at most this many characters of a header.
_MAX_QUOTED = 200
# A unit does not start with a digit, except as in 1/s.
_UNIT = re.compile(r"(?![-+.]?\d).*|1/\D.*")
# One of the headings that white space separates, with any unit in brackets that follows it.
_SPACED_HEADING = re.compile(r'"[^"]*"|\S+(?: ?[(\[][^)\]]*[)\]])?')
# The apostrophe that `write_csv` puts before text that a spreadsheet would take for a formula.
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")
# A whole row in one quoted cell, as a spreadsheet saves a CSV file that it opened as one column.
_WRAPPED_ROW = re.compile(r'"((?:[^"]|"")*+)"[;,\t ]*')
# A cell of a line that is only drawn across the table, as under a header in Markdown.
_RULE = re.compile(r"[-=:+_* ]{3,}|")
# What colours a text in a terminal, and stays in it when it is copied or piped to a file.
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
# The note for a file whose encoding was neither named nor recognised.
_ASSUMED_WESTERN = (
    "The file is not Unicode, and is read as Western text (Windows-1252). If its names look wrong, "
    "name its encoding with --encoding."
)
# Reduces a column's name to the form in which names are compared.
_Key = Callable[[str], str]


class _NoHeader(InputError):
    """No line of the file names the wanted columns."""


def read_table(
    path: Path,
    names: Sequence[str],
    *alternatives: Sequence[str],
    encoding: str | None = None,
    usual_encoding: str | None = None,
    with_units: bool = False,
) -> TextTable:
    """Read the table whose header holds `names`, or else one of the `alternatives`.

    An `encoding` is used as given, while `usual_encoding` applies only if the file is not Unicode.
    `with_units` lets a heading such as "Q (m3/s)" count as Q, for a caller that heeds the unit.
    Without any `names`, the table starts at the first row of numbers, and need have no header.
    """
    key = _key_without_unit if with_units else name_key
    headers, notes = [names, *alternatives], []
    if is_workbook(path):
        sheets = read_sheets(path)
        sheet = _sheet_with(path, sheets, headers, key)
        text = sheets[sheet]
        if sum(bool(other.strip()) for other in sheets.values()) > 1:
            notes.append(f"The sheet {sheet!r} is read. For another, name it: '{path.name}#NAME'.")
    else:
        data = read_bytes(path)
        if encoding is None and unicode_encoding_of(data) is None:
            encoding = usual_encoding
            notes += [] if encoding else [_ASSUMED_WESTERN]
        text = _COLOUR_CODE.sub("", decode(data, path, encoding=encoding))
    lines, errors = list(enumerate(text.split("\n"), start=1)), []
    for header in headers:
        try:
            table = _parse(path, lines, header, key)
        except InputError as error:
            errors.append(error)
        else:
            return replace(table, notes=notes + table.notes)
    # A header that was found, with a bad row below it, says more than one that was not found.
    clearest = next((e for e in errors if not isinstance(e, _NoHeader)), errors[0])
    raise InputError(" ".join([str(clearest), *notes]))


def _key_without_unit(heading: str) -> str:
    return name_key(split_heading(heading)[0])


def _sheet_with(
    path: Path, sheets: dict[str, str], headers: Sequence[Sequence[str]], key: _Key
) -> str:
    """Return the name of the one sheet that has these columns, or else of the longest."""
    fitting = [
        sheet
        for sheet, text in sheets.items()
        if any(
            _names_columns(line, names, key)
            for line in text.split("\n")[:_HEADER_SEARCH]
            for names in headers
        )
    ]
    if len(fitting) > 1:
        raise InputError(
            f"{path}: the sheets {listing(map(repr, fitting))} all have these columns. "
            f"Name one, as in '{path.name}#{fitting[0]}'."
        )
    return fitting[0] if fitting else max(sheets, key=lambda sheet: sheets[sheet].count("\n"))


def _names_columns(text: str, names: Sequence[str], key: _Key) -> bool:
    """Tell whether a line could be the header of a table with these columns."""
    wanted = set(map(key, names))
    headers = (_header_cells(text, separator, wanted, key) for separator in _SEPARATORS)
    return bool(text) and any(wanted <= set(map(key, header)) for header in headers)


def _parse(path: Path, lines: list[tuple[int, str]], names: Sequence[str], key: _Key) -> TextTable:
    """Read numbered lines as the table whose header holds `names`."""
    start, separator, header = (
        _find_header(path, lines, names, key) if names else _find_rows(path, lines)
    )
    body = [(line, _unwrapped(text, separator, len(header))) for line, text in lines[start + 1 :]]
    rows, comments, notes, units = [], [], [], list[str]()
    for line, cells in _split(path, body, separator):
        if cells[0][:1] == "#" and not _is_data(cells, len(header)):
            comments.append(line)
        elif cells != header and not all(map(_RULE.fullmatch, cells)):
            rows.append((line, cells))
    if comments:
        notes.append(f"Line {listing(comments)} starts with #, and is passed over as a comment.")
    if len(rows) > 1 and _are_units(rows[0][1], rows[1][1]):
        line, units = rows.pop(0)
        notes.append(f"Line {line} has no number, and is passed over as a row of units.")
    if separator in (None, "\t") and _has_row_names(rows, len(header)):
        header = ["", *header]
    for line, cells in rows:
        if any(cells[len(header) :]) or (separator is None and len(cells) < len(header)):
            hint = " If its numbers have decimal commas, separate cells by semicolons."
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header has {len(header)}."
                + hint * (separator == ",")
            )
    return TextTable(path, header, rows, separator, names, notes, units)


def _unwrapped(text: str, separator: str | None, width: int | None = None) -> str:
    """Remove the quotes around a whole row, if it then has `width` cells, or by default several."""
    if not (match := _WRAPPED_ROW.fullmatch(text)):
        return text
    inner = match[1].replace('""', '"')
    found = len(next(_split(Path(), [(0, inner)], separator))[1])
    return inner if found > 1 and width in (None, found) else text


def _is_data(cells: list[str], width: int) -> bool:
    """Tell a row whose first cell starts with #, such as #12 or #DIV/0!, from a comment."""
    if ERROR_CELL.fullmatch(cells[0]):
        return any(map(is_value, cells))
    return len(cells) == width and _numeric(cells)


def _has_row_names(rows: list[Row], width: int) -> bool:
    """Tell whether each row starts with a name or its number that has no heading, as R writes."""
    if not rows or any(len(cells) != width + 1 or not cells[-1] for _, cells in rows):
        return False
    names = [cells[0] for _, cells in rows]
    return names == [str(k + 1) for k in range(len(rows))] or not any(map(is_value, names))


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Tell a row of units under the header: it has no number, and words where numbers follow."""
    pairs = zip(cells, below, strict=False)
    has_words = any(not is_blank(cell) and is_value(number) for cell, number in pairs)
    return has_words and all(_UNIT.fullmatch(cell) and not is_value(cell) for cell in cells)


def _find_rows(path: Path, lines: list[tuple[int, str]]) -> tuple[int, str | None, list[str]]:
    """Return what `_find_header` does, from the first line of numbers. A heading may be ""."""
    for at, line in enumerate(lines[:_HEADER_SEARCH]):
        splits = ((mark, next(_split(path, [line], mark))[1]) for mark in _SEPARATORS)
        separator, cells = next(pair for pair in splits if len(pair[1]) > 1 or pair[0] is None)
        if _numeric(cells) and (
            separator or all(cell[-1].isdigit() or is_value(cell) for cell in cells)
        ):
            above = _header_cells(lines[at - 1][1], separator, set(), name_key) if at else []
            return at - 1, separator, above if len(above) == len(cells) else [""] * len(cells)
    raise InputError(f"{path}: has no row of numbers in its first {_HEADER_SEARCH} lines.")


def _find_header(
    path: Path, lines: list[tuple[int, str]], names: Sequence[str], key: _Key
) -> tuple[int, str | None, list[str]]:
    """Return the header's position among the lines, its separator and its cells.

    It is the last line with all the names before the rows begin, since a title may have them too.
    """
    wanted = set(map(key, names))
    words = {name.split()[0].split('"')[0] for name in wanted}
    found: tuple[int, str | None, list[str]] | None = None
    nearest: list[str] = []
    for at, line in enumerate(lines[:_HEADER_SEARCH]):
        if found:
            cells = next(_split(path, [line], found[1]))[1]
            if len(cells) == len(found[2]) and _numeric(cells):
                break
        if not any(word in name_key(line[1]) for word in words):
            continue
        for separator in _SEPARATORS:
            header = _header_cells(line[1], separator, wanted, key)
            # A line that this separator does not split is a header only of a one-column table.
            if separator and len(header) == 1:
                continue
            if wanted <= set(map(key, header)):
                found = at, separator, header
                break
            nearest = max(nearest, header, key=lambda h: (len(wanted & {*map(key, h)}), len(h)))
    if found:
        return found
    missing = [name for name in names if key(name) not in map(key, nearest)] or names
    hint = f" The nearest line has: {listing(nearest)}." if nearest else _heading_hint(lines)
    raise _NoHeader(f"{path}: no header line names the column {listing(map(repr, missing))}.{hint}")


def _heading_hint(lines: Sequence[tuple[int, str]]) -> str:
    """Quote the last line before the numbers, which most likely names the columns."""
    for (_, text), (_, following) in pairwise(lines[:_HEADER_SEARCH]):
        if following.lstrip(' \t"+-.')[:1].isdecimal() and any(map(str.isalpha, text)):
            return f" The line above its numbers is {text.strip()[:_MAX_QUOTED]!r}."
    return ""


def _header_cells(text: str, separator: str | None, wanted: set[str], key: _Key) -> list[str]:
    """Split a line as a header. A line that is one of the `wanted` names is not split at all."""
    if name_key(text.strip(' "')) in wanted:
        return [text.strip(' "')]
    cells = next(_split(Path(), [(0, _unwrapped(text, separator))], separator))[1]
    if separator is None and key is _key_without_unit:
        cells = [cell.strip('"') for cell in _SPACED_HEADING.findall(text)] or [""]
    if key(cells[0]) not in wanted:
        # Gnuplot, NumPy and Dakota write the header as a comment.
        cells[0] = cells[0].lstrip("#%! ")
        if separator is None and not cells[0]:
            del cells[0]
    return cells


def _numeric(cells: list[str]) -> bool:
    """Tell a row of data from a line of text, which may have a number in it too."""
    flags = [is_value(cell) for cell in cells if cell]
    return any(flags) and (flags[0] or 2 * sum(flags) >= len(flags))


def _split(path: Path, lines: list[tuple[int, str]], separator: str | None) -> Iterator[Row]:
    """Split numbered lines into cells. A quoted cell may run over several lines."""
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
