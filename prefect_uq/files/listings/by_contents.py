"""The tables that an output can mean if it gives no heading."""

import re

from prefect_uq.errors import InputError, choices
from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.columns import split_columns
from prefect_uq.files.listings.finding import find_tables
from prefect_uq.files.listings.headers import column_names
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.query import (
    Candidate,
    Query,
    has_columns,
    is_plausible,
    table_by_number,
    tables_with_row,
)
from prefect_uq.files.listings.table import NotInListing, Table, described


def tables_by_contents(lines: list[Line], query: Query) -> list[Candidate]:
    """Return each table that has the columns and the row that are asked for."""
    tables = _joined(find_tables(lines))
    numbered = [table for table in tables if table.is_certain] or tables
    if query.table is not None:
        return [Candidate(table_by_number(numbered, query.table), "")]
    fitting = [table for table in tables if has_columns(table, query)]
    if isinstance(query.row, str):
        fitting = tables_with_row(fitting, query)
    elif query.column_names:
        fitting = _with_exact_names(fitting, query)
        fitting += _headerless_continuations(fitting, tables)
    elif any(table.is_certain for table in tables):
        fitting = [table for table in fitting if table.is_certain]
    else:
        fitting = _names_with_values(fitting, lines)
    if fitting:
        return [Candidate(table, table.title.wording if table.title else "") for table in fitting]
    if len(numbered) == 1 and numbered[0].is_certain:
        # Reading the file's only table will say what it lacks.
        return [Candidate(numbered[0], "")]
    # A column whose name stands in the file is not absent, so that no default may hide the problem.
    words = set(name_key(" ".join(line.text for line in lines if line.words)).split())
    is_mentioned = any(set(name_key(name).split()) <= words for name in query.column_names)
    error = InputError if is_mentioned and not isinstance(query.row, str) else NotInListing
    raise error(_nothing_fits(query, numbered))


def numbered_tables(lines: list[Line]) -> list[Table]:
    """Return the tables that the key `table` counts."""
    tables = _joined(find_tables(lines))
    return [table for table in tables if table.is_certain] or tables


def _joined(tables: list[Table]) -> list[Table]:
    """Join each table that may be a continuation to the last certain table before it."""
    joined: list[Table] = []
    last_certain = None
    for table in tables:
        if table.may_continue and last_certain is not None:
            del joined[last_certain + 1 :]
            joined[-1].rows += table.rows
            joined[-1].summaries += table.summaries
            joined[-1].doubtful_rows += table.doubtful_rows
        else:
            last_certain = len(joined) if table.is_certain else last_certain
            joined.append(table)
    return joined


def _names_with_values(tables: list[Table], lines: list[Line]) -> list[Table]:
    """Return lines such as "lift 0.5" as tables, for a file that has no certain one.

    They do not count if a line of words follows, which may be the header of a table with no rows.
    """
    plausible = [
        table
        for table in tables
        if is_plausible(table) or all(2 * row.words <= len(row.shape) for row in table.sample)
    ]
    rest = lines[plausible[-1].end :] if plausible else []
    return [] if any(line.words > 1 and not line.numbers for line in rest) else plausible


def _with_exact_names(tables: list[Table], query: Query) -> list[Table]:
    """Prefer the tables that have the names in the same letter case: a column t is not T."""

    def has_names(table: Table) -> bool:
        words = set(re.findall(r"\w+", " ".join(line.text for line in table.header)))
        return all(set(re.findall(r"\w+", name)) <= words for name in query.column_names)

    certain = [table for table in tables if table.is_certain] or tables
    return [table for table in certain if has_names(table)] or certain


def _headerless_continuations(fitting: list[Table], tables: list[Table]) -> list[Table]:
    """Return later tables of the same width and with no header, which may be more of the first."""
    later = tables[tables.index(fitting[0]) + 1 :] if fitting else []
    known = set(fitting)
    return [
        table
        for table in later
        if table.is_certain
        and table.rows
        and fitting[0].rows
        and table.width == fitting[0].width
        and table.rows[0].is_named == fitting[0].rows[0].is_named
        and not table.header
        and table not in known
    ]


def _nothing_fits(query: Query, tables: list[Table]) -> str:
    """Say what the file lacks, and what it has instead."""
    if isinstance(query.row, str):
        column = f" and column {query.column!r}" * (query.column is not None)
        return f"has no table with the row {query.row!r}{column}.{described(tables, tables)}"
    if not any(table.is_certain for table in tables):
        hint = '. For a value beside a name, use row = "the name" or a regex' * bool(tables)
        return f"has no table with rows of numbers{hint}"
    hint = ""
    if isinstance(query.column, str):
        grids = [(t, split_columns(t.sample, t.header, query.widths)) for t in tables if t.rows]
        names = [" ".join(parts) for t, grid in grids for parts in column_names(t, grid) if parts]
        hint = f" {choices(query.column, dict.fromkeys(names), 'columns')}" if names else ""
    return f"has no table with column {query.column!r}.{hint}{described(tables, tables)}"
