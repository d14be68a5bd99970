"""Reading the numbers of the chosen table, with an account of what was decided on the way."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices, count, listing
from prefect_uq.files.cells import TextTable
from prefect_uq.files.listings.choice import choose
from prefect_uq.files.listings.columns import split_columns
from prefect_uq.files.listings.fields import Field, Kind
from prefect_uq.files.listings.headers import column_names, places_of, unfilled_names
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.query import Query, rows_named
from prefect_uq.files.listings.table import NotInListing, Table, word_splits

# An account of a table shows at most this many of the lines that were passed over.
_MAX_LINES_SHOWN = 5


@dataclass
class Column:
    """The numbers that were asked for, each with its line, and notes on how they were found.

    `coordinates` has the numbers of the coordinate column, or its texts if it holds dates or times.
    """

    values: Floats
    lines: list[Line]
    coordinates: Floats | list[str] | None
    notes: list[str]


def read_column(path: Path, lines: list[Line], query: Query) -> Column:
    """Return one number, or with `query.all_rows` all of them.

    Raises NotInListing if the file lacks them, and InputError if they cannot be read for certain.
    """
    try:
        choice = choose(lines, query)
        parts = [_TableReader(path, table, query) for table in choice.tables]
        found = [part.read() for part in parts]
    except InputError as error:
        text = str(error).removeprefix(f"{path}, ")
        joint = "," if text.startswith("line ") else ""
        raise type(error)(f"{path}{joint} {text}") from None
    values = np.concatenate([column.values for column in found])
    rows = [line for column in found for line in column.lines]
    coordinates: Floats | list[str] | None = None
    if query.coordinate_column is not None:
        given = [value for column in found for value in column.coordinates]  # type: ignore[union-attr]
        coordinates = given if isinstance(given[0], str) else np.array(given)
    notes = _account(choice.tables, lines) + choice.notes + found[-1].notes
    if query.all_rows:
        used = list(range(len(rows)))
    else:
        row = query.row if isinstance(query.row, int) else -1
        if abs(row) > len(rows):
            raise NotInListing(f"{path} has {count(len(rows), 'value')}, too few for row {row}")
        used = [row - (row > 0)]
    blank = {row for part in parts for row in part.blank_rows}
    for k in (k for k in used if not np.isfinite(values[k])):
        place = f"{path}, line {rows[k].number}"
        if rows[k] not in blank:
            raise InputError(f"{place}: has NaN or infinity in column {query.column!r}: {rows[k]}")
        if query.default is None or not query.all_rows:
            raise NotInListing(f"{place}: column {query.column!r} is blank: {rows[k]}")
        values[k] = query.default
    if filled := [rows[k].number for k in used if rows[k] in blank]:
        notes.append(f"the default fills the blank cell in line {listing(filled)}")
    return Column(values[used], [rows[k] for k in used], coordinates, notes)


class _TableReader:
    """Reads the rows of one table that a query needs."""

    def __init__(self, path: Path, table: Table, query: Query) -> None:
        if not table.rows:
            raise NotInListing(
                f"line {table.start - 1}: the table has no rows: {table.text_above[-1]}"
            )
        self._path, self._table, self._query = path, table, query
        self._wanted = self._wanted_rows()
        summaries = [row for row in self._wanted if row in table.summaries]
        self._grid = split_columns(
            table.rows + summaries, table.header, query.widths, has_long_name=" " in str(query.row)
        )
        self._fields = dict(zip(self._grid.rows, self._grid.fields, strict=True))
        # The rows that have nothing in the wanted column, once `read` has been called.
        self.blank_rows: set[Line] = set()

    def read(self) -> Column:
        for row in self._wanted:
            if problem := self._grid.problems.get(row.number):
                raise InputError(f"line {row.number}: {problem}: {row}")
        query, coordinates = self._query, None
        place = self._only_number() if query.column is None else self._place(query.column)
        if query.coordinate_column is not None:
            coordinates = self._coordinates(self._place(query.coordinate_column))
        values = self._numbers(place)
        self.blank_rows = {
            row for row in self._wanted if self._field(row, place).kind == Kind.EMPTY
        }
        name = " ".join(column_names(self._table, self._grid)[place])
        notes = [f"column {place + 1} of {self._grid.width}" + f", named {name!r}" * bool(name)]
        return Column(values, self._wanted, coordinates, notes)

    def _wanted_rows(self) -> list[Line]:
        """Return the rows that must be read: those with the name asked for, or else all."""
        table, query = self._table, self._query
        if isinstance(query.row, str):
            return self._named_rows(query.row)
        is_last = not query.all_rows and query.row in (None, -1)
        for row in table.doubtful_rows:
            if not is_last or row is table.rows[-1]:
                raise InputError(
                    f"line {row.number}: cannot tell whether this is a row of the table: {row}. "
                    "Name the row that you want, or use a regex"
                )
        ends_in_summary = table.summaries and table.summaries[-1].number == table.end
        # Among named rows, a total looks like one more row, so it is what "the last row" means.
        if is_last and ends_in_summary and table.rows[-1].is_named:
            return table.rows + table.summaries[-1:]
        return table.rows

    def _named_rows(self, name: str) -> list[Line]:
        table = self._table
        rows = rows_named(name, table, exactly=self._query.needs_whole_name)
        if not rows:
            names = dict.fromkeys(row.cells[0] for row in table.rows + table.summaries)
            raise NotInListing(
                f"line {table.start}: the table has no row {name!r}. {choices(name, names, 'rows')}"
            )
        is_history = len(rows) == len(table.rows) and len({row.wording for row in rows}) == 1
        if len(rows) > 1 and not (self._query.all_rows or is_history):
            raise InputError(
                f"line {rows[0].number}: several rows start with {name!r}, also at line "
                f"{listing(row.number for row in rows[1:])}. Give more of the name, or add reduce"
            )
        return rows

    def _only_number(self) -> int:
        """Return the place of the named row's value, where the study names no column."""
        row = self._wanted[-1]
        kinds = (Kind.NUMBER, Kind.JUMBLE, Kind.STARS)
        name_end = len(row.text) - len(row.text.lstrip(' |"')) + len(str(self._query.row))
        places = [
            k for k, f in enumerate(self._fields[row]) if f.kind in kinds and f.start >= name_end
        ]
        if len(places) != 1:
            raise InputError(
                f"line {row.number}: has {len(places)} values. Add column: {self._shown(row)}"
            )
        return places[0]

    def _place(self, column: str | int) -> int:
        """Return a column's place, from 0, once it is sure that the rows' fields count it right."""
        table, grid = self._table, self._grid
        if isinstance(column, str):
            place = self._place_of_name(column)
        else:
            place = column - 1
            if place >= grid.width:
                row = self._wanted[0]
                raise InputError(
                    f"line {row.number}: ends before column {column}: {self._shown(row)}"
                )
        for name, is_over_column in unfilled_names(table, grid, place):
            if isinstance(column, int) or is_over_column:
                raise InputError(
                    f"line {table.start}: no field stands by itself below {name!r}, so the columns "
                    "cannot be counted. Name the column, or give widths"
                )
        self._check_count(place)
        return place

    def _place_of_name(self, name: str) -> int:
        table, grid = self._table, self._grid
        places, names = places_of(name, table, grid), list(map(" ".join, column_names(table, grid)))
        if len(places) > 1:
            raise InputError(
                f"line {table.start}: several columns are named {name!r}: "
                f"{listing(f'{k + 1} ({names[k]})' for k in places)}. "
                "Give more of the name, or the column's number"
            )
        if not places:
            known = [text for text in names if text]
            hint = choices(name, known, "columns") if known else "Give the column's number."
            raise InputError(f"line {table.start}: the table has no column {name!r}. {hint}")
        return places[0]

    def _check_count(self, place: int) -> None:
        """Refuse a column if stars or a jumble before it could be several fields in every row."""
        grid, unsure = self._grid, (Kind.STARS, Kind.JUMBLE)
        if grid.is_given or grid.delimiter:
            return
        starts = {
            fields[: place + 1]: row
            for row, fields in self._fields.items()
            if row.number not in grid.problems
        }
        has_sound_row = any(all(field.kind not in unsure for field in each) for each in starts)
        # Beside a row that starts with 1-118, one that starts with 21346 may be 2 and 1346.
        has_hidden_seam = any(
            field.kind == Kind.JUMBLE and re.fullmatch(r"-?\d+(-\d+)+", row.cell(field))
            for each, row in starts.items()
            for field in each
        )
        if has_sound_row and not has_hidden_seam:
            return
        # A header can confirm the count, unless it is a title with no gaps above padded rows.
        header = [
            x for x in self._table.header[-1:] if x.has_wide_gaps or not grid.rows[0].is_padded
        ]
        if grid.width not in map(len, word_splits("".join(x.text.lstrip(" #%!") for x in header))):
            row = self._wanted[0]
            raise InputError(
                f"line {row.number}: has fields that have overflowed or run together, so its "
                f"columns cannot be counted. If they have fixed widths, give widths: {row}"
            )

    def _field(self, row: Line, place: int) -> Field:
        fields = self._fields[row]
        if place >= len(fields):
            raise InputError(
                f"line {row.number}: ends before column {place + 1}: {self._shown(row)}"
            )
        return fields[place]

    def _numbers(self, place: int) -> Floats:
        """Return a column's numbers. Other cells show what a comma in them means."""
        cells = []
        for row in self._wanted:
            field = self._field(row, place)
            if field.kind == Kind.STARS:
                raise InputError(f"line {row.number}: the number has overflowed into stars: {row}")
            if field.kind in (Kind.WORD, Kind.DATE) and not row.delimiter:
                raise InputError(
                    f"line {row.number}: column {place + 1} is not a number: {self._shown(row)}"
                )
            text = "" if field.kind == Kind.EMPTY else row.cell(field)
            is_doubtful = "," in text or self._grid.delimiter == ";"
            others = list(map(row.cell, self._fields[row])) if is_doubtful else []
            cells.append((row.number, [text, *others]))
        name = str(self._query.column)
        return TextTable(self._path, [name], cells, self._grid.delimiter).numbers(name)

    def _coordinates(self, place: int) -> Floats | list[str]:
        """Return the coordinate column's numbers, or each date with the time that follows it."""
        if self._field(self._wanted[0], place).kind != Kind.DATE:
            return self._numbers(place)
        texts = []
        for row in self._wanted:
            pair = self._fields[row][place : place + 2]
            has_time = len(pair) == 2 and pair[1].kind == Kind.DATE and ":" in row.cell(pair[1])
            is_whole = ":" in row.cell(pair[0]) or not has_time
            texts.append(" ".join(map(row.cell, pair[:1] if is_whole else pair)))
        return texts

    def _shown(self, row: Line) -> str:
        """Show a row with the number of each column."""
        cells = (row.cell(field)[:20] or "(blank)" for field in self._fields[row])
        shown = listing((f"[{k}] {cell}" for k, cell in enumerate(cells, start=1)), most=16)
        return shown + ". If fields touch, give widths" * (Kind.JUMBLE in row.shape)


def _account(tables: list[Table], lines: list[Line]) -> list[str]:
    """Say where the table starts and ends, and which lines in it or just after it are not rows."""
    rows = [row for table in tables for row in table.rows]
    first, last = rows[0], rows[-1]
    notes = [f"table of {count(len(rows), 'row')}, first at line {first.number}: {first}"]
    if last is not first:
        notes.append(f"last at line {last.number}: {last}")
    taken = set(rows)
    inside = [line for table in tables for line in lines[table.start - 1 : table.end + 1]]
    passed = [line for line in inside if line.is_text and line not in taken]
    notes += [f"passed over line {line.number}: {line}" for line in passed[:_MAX_LINES_SHOWN]]
    if len(passed) > _MAX_LINES_SHOWN:
        notes.append(f"passed over {count(len(passed) - _MAX_LINES_SHOWN, 'more line')}")
    return notes
