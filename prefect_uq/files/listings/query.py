"""What an output asks of a listing, and whether a given table has it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.columns import split_columns
from prefect_uq.files.listings.headers import is_named_in_header, places_of
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import is_named_row
from prefect_uq.files.listings.table import NotInListing, Table, described

# What may follow a row's whole name: dots, a delimiter, a wide gap, or the first value.
_END_OF_NAME = r'"?(?:\s*(?:\.{2,}|\. \.|[:=,;|\t])|  |\s+[-+(]?(?:\.?\d\S*|\*+|nan|inf)(?!\S))'


@dataclass(frozen=True)
class Query:
    """What an output asks of a listing. The fields are the study's keys of the same names."""

    column: str | int | None = None
    row: str | int | None = None
    headings: Sequence[str] = ()
    table: int | None = None
    widths: Sequence[int] | None = None
    coordinate_column: str | int | None = None
    # Whether the output is made of all rows, as an array or a reduction is, and not of one.
    all_rows: bool = False
    default: float | None = None

    @property
    def needs_whole_name(self) -> bool:
        """Whether a row must have exactly its name, since with a default it may well be absent."""
        return self.default is not None

    @property
    def column_names(self) -> list[str]:
        return [name for name in (self.column, self.coordinate_column) if isinstance(name, str)]


class Candidate(NamedTuple):
    """A table that a query could mean, and its title's words without any numbers."""

    table: Table
    title: str


def has_columns(table: Table, query: Query) -> bool:
    """Tell whether a table has the columns that are asked for."""
    names = query.column_names
    numbers = [c for c in (query.column, query.coordinate_column) if isinstance(c, int)]
    width = max((len(row.shape) for row in table.rows), default=0) or table.width
    if not query.widths and width < max(numbers, default=0):
        return False
    if not (names and table.rows):
        return all(is_named_in_header(name, table) for name in names)
    # Most tables are ruled out by this, which is much quicker than splitting their rows.
    above = name_key(" ".join(line.text for line in table.above))
    if not all(word in above for name in names for word in name_key(name).split()):
        return False
    grid = split_columns(table.sample, table.header, query.widths)
    return all(is_named_in_header(name, table) or places_of(name, table, grid) for name in names)


def is_plausible(table: Table) -> bool:
    """Tell whether some uncertain lines could be a table, unlike a sentence or a setting."""
    if table.rows[0].is_message:
        return False
    is_numbered = len(table.rows) > 1 and not table.rows[0].is_named
    return is_numbered or table.is_uniform or all(map(is_named_row, table.sample))


def rows_named(name: str, table: Table, *, exactly: bool = False) -> list[Line]:
    """Return the rows whose whole name is `name`, or else those that start with it.

    With `exactly`, the start of a longer name does not count.
    """
    rows = sorted(table.rows + table.summaries, key=lambda row: row.number)
    start = r'[\s|"]*' + r"\s+".join(map(re.escape, name.split()))
    # Where single spaces part all fields and every row has as many words, each word is a column.
    is_word_a_column = len({row.words for row in rows}) == 1 and not rows[0].has_wide_gaps
    endings = [_END_OF_NAME, r"\s"] if is_word_a_column or not exactly else [_END_OF_NAME]
    for flags in (re.NOFLAG, re.IGNORECASE):
        for ending in endings:
            pattern = re.compile(rf"{start}(?:{ending}|\s*$)", flags)
            if found := [row for row in rows if pattern.match(row.raw)]:
                # "Tank 2" starts with "Tank", but is another row if one is named "Tank" alone.
                numbered = re.compile(rf"{start} \d+  ", flags)
                whole = [row for row in found if not numbered.match(row.raw)]
                return whole if whole or exactly else found
    return []


def tables_with_row(tables: list[Table], query: Query) -> list[Table]:
    """Return the tables that have the named row, and any later print of the last one without it.

    Such a print must count, or an earlier step's value would stand in for one that is absent.
    """
    assert isinstance(query.row, str)
    for exactly in (True, query.needs_whole_name):
        if found := [table for table in tables if rows_named(query.row, table, exactly=exactly)]:
            later = tables[tables.index(found[-1]) + 1 :]
            return found + [table for table in later if _is_reprint(table, found[-1])]
    return []


def _is_reprint(table: Table, earlier: Table) -> bool:
    """Tell whether a table has the same title and header as an earlier one."""
    ours, theirs = (
        [line.wording for line in (each.title, *each.header) if line] for each in (table, earlier)
    )
    return bool(table.header) and ours == theirs


def table_by_number(tables: list[Table], number: int) -> Table:
    """Return a table by its number from 1, or from -1 backwards."""
    if abs(number) > len(tables):
        raise NotInListing(f"has no table {number}.{described(tables, tables)}")
    return tables[number - (number > 0)]
