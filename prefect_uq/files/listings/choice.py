"""Choosing the one table that an output means, or saying why there are several."""

from dataclasses import dataclass, field
from itertools import pairwise

from prefect_uq.errors import InputError
from prefect_uq.files.listings.breaks import FirstColumn
from prefect_uq.files.listings.by_contents import numbered_tables, tables_by_contents
from prefect_uq.files.listings.by_heading import tables_below_headings
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.query import Candidate, Query
from prefect_uq.files.listings.table import Table, described


@dataclass
class Choice:
    """The tables whose rows are read, in order, and what the user should know of the choice."""

    tables: list[Table]
    notes: list[str] = field(default_factory=list)


def choose(lines: list[Line], query: Query) -> Choice:
    """Return the table that `query` means, or the tables if the solver prints one at each step."""
    candidates = (
        tables_below_headings(lines, query) if query.headings else tables_by_contents(lines, query)
    )
    if len(candidates) == 1:
        return Choice([candidates[0].table])
    tables = [table for table, _ in candidates]
    if _are_repeats(candidates):
        is_history = all(len(table.rows) == 1 for table in tables) or isinstance(query.row, str)
        carries_on = all(a.rows and b.rows and _carries_on(a, b) for a, b in pairwise(tables))
        if not query.all_rows and (query.row in (None, -1) or isinstance(query.row, str)):
            return Choice(tables[-1:], [f"it is printed {len(tables):,} times; took the last"])
        if is_history or carries_on:
            return Choice(tables, [f"joined from {len(tables):,} tables with the same heading"])
    wanted = f"row {query.row!r}" if isinstance(query.row, str) else f"column {query.column!r}"
    everything = tables if query.headings else numbered_tables(lines)
    raise InputError(
        f'has {len(tables)} tables with {wanted}. Choose one with heading = "text above it", '
        f"or by number with table.{described(everything, tables)}"
    )


def _are_repeats(candidates: list[Candidate]) -> bool:
    """Tell whether the tables are one table that the solver printed at several steps."""
    headers = {
        tuple(line.wording for line in table.header) for table, _ in candidates if table.rows
    }
    titles = {title for _, title in candidates if title}
    if headers == {()}:
        if len({table.width for table, _ in candidates if table.rows}) > 1:
            return False
        # With no header to go by, the rows must have the same names, or else a title.
        names = {table.rows[0].wording for table, _ in candidates if table.rows}
        if len(names) > 1 and len({title for _, title in candidates}) > 1:
            return False
        if not (titles or any(names)):
            return False
    return len(headers) <= 1 and len(titles) <= 1


def _carries_on(table: Table, following: Table) -> bool:
    """Tell whether the first column goes on rising from one table to the next."""
    column = FirstColumn(table, following)
    return column.goes_on and (column.was_rising or len(table.rows) == 1)
