"""Choosing the one table that an output can mean, or saying why there is none or several."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from prefect_uq.errors import InputError, choices
from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.breaks import FirstColumn
from prefect_uq.files.listings.columns import split_columns
from prefect_uq.files.listings.finding import find_tables
from prefect_uq.files.listings.headers import column_names, is_named_in_header, place_of
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import is_named_row
from prefect_uq.files.listings.sections import Section, heading_lines, sections_of, title_numbers
from prefect_uq.files.listings.table import NotInListing, Table

# A message lists at most this many of a file's tables.
_MAX_TABLES_SHOWN = 4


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
    # Whether a default applies. A row must then have exactly its name, not merely start with it.
    has_default: bool = False

    @property
    def column_names(self) -> list[str]:
        return [name for name in (self.column, self.coordinate_column) if isinstance(name, str)]


@dataclass
class Choice:
    """The tables whose rows are read, in order, and what the user should know of the choice."""

    tables: list[Table]
    notes: list[str] = field(default_factory=list)


def choose(lines: list[Line], query: Query) -> Choice:
    """Return the table that `query` means, or the tables if the solver prints one at each step."""
    titled = _below_headings(lines, query) if query.headings else _without_heading(lines, query)
    if len(titled) == 1:
        return Choice([titled[0][0]])
    tables = [table for table, _ in titled]
    if _are_repeats(titled):
        is_history = all(len(table.rows) == 1 for table in tables) or isinstance(query.row, str)
        carries_on = all(a.rows and b.rows and _carries_on(a, b) for a, b in pairwise(tables))
        if not query.all_rows and (query.row in (None, -1) or isinstance(query.row, str)):
            return Choice(tables[-1:], [f"it is printed {len(tables):,} times; took the last"])
        if is_history or carries_on:
            return Choice(tables, [f"joined from {len(tables):,} tables with the same heading"])
    wanted = f"row {query.row!r}" if isinstance(query.row, str) else f"column {query.column!r}"
    everything = [table for table, _ in titled] if query.headings else _numbered(lines)
    raise InputError(
        f'has {len(tables)} tables with {wanted}. Choose one with heading = "text above it", '
        f"or by number with table.{_described(everything, tables)}"
    )


def rows_named(name: str, table: Table, *, exactly: bool = False) -> list[Line]:
    """Return the rows whose whole name is `name`, or else those that start with its words."""
    words = r"\s+".join(map(re.escape, name.split()))
    whole = r'"?(?:\s*(?:\.{2,}|\. \.|[:=,;|\t])|  |\s+[-+(]?(?:\.?\d\S*|\*+|nan|inf)(?!\S))'
    rows = sorted(table.rows + table.summaries, key=lambda row: row.number)
    partial = [] if exactly else [r"\s"]
    if exactly and len({row.words for row in rows}) == 1:
        # Every row has as many words, so the first is a name and the others are columns.
        partial = [r"\s"] if len(name.split()) == 1 and not table.rows[0].has_wide_gaps else []
    for flags in (re.NOFLAG, re.IGNORECASE):
        for ending in (whole, *partial):
            pattern = re.compile(rf'[\s|"]*{words}(?:{ending}|\s*$)', flags)
            if found := [row for row in rows if pattern.match(row.raw)]:
                # "Tank 2" starts with "Tank", but is another row if one is named "Tank" alone.
                apart = re.compile(rf'[\s|"]*{words}(?! \d+  )', flags)
                return [row for row in found if apart.match(row.raw)] or found
    return []


def _without_heading(lines: list[Line], query: Query) -> list[tuple[Table, str]]:
    """Return each table that could be meant, with the wording of its title."""
    tables = _joined(find_tables(lines))
    numbered = [table for table in tables if table.is_certain] or tables
    if query.table is not None:
        return [(_by_number(numbered, query.table), "")]
    fitting = [table for table in tables if _fits(table, query)]
    if not (query.column_names or isinstance(query.row, str)):
        fitting = [table for table in fitting if table.is_certain] or _lone_pairs(
            fitting, tables, lines
        )
    elif isinstance(query.row, str):
        fitting = _with_row(fitting, query)
    else:
        fitting = _with_exact_names(fitting, query)
        fitting += _headerless_continuations(fitting, tables)
    if not fitting:
        if len(numbered) == 1 and numbered[0].is_certain:
            return [(numbered[0], "")]
        raise NotInListing(_nothing_fits(query, numbered))
    return [(table, table.title.wording if table.title else "") for table in fitting]


def _below_headings(lines: list[Line], query: Query) -> list[tuple[Table, str]]:
    """Return the table below each line that has the heading, with that line's wording."""
    headings = heading_lines(lines, query.headings)
    tables = find_tables(lines, title_numbers(lines, headings))
    sections = sections_of(headings, lines, tables, query.column_names)
    own = [(section, _own_table(section, query)) for section in sections]
    filled = [section for section, table in own if table]
    if not filled:
        raise NotInListing(_nothing_below(sections[-1]))
    titled: dict[Table, str] = {}
    wordings = {section.heading.wording for section in filled}
    for section, table in own:
        if table:
            # A heading that is repeated on each page leads to the same table several times.
            titled.setdefault(table, section.heading.wording)
        elif section.heading.wording in wordings and not _is_followed_at_once(section):
            if not titled and query.table is None:
                # A heading before the first table may be an echo of the input.
                continue
            # This step printed no table, so the table of an earlier step must not stand in for it.
            titled[Table(lines[section.heading.number - 1 : section.heading.number])] = (
                section.heading.wording
            )
    if query.table is not None:
        return [(_by_number(list(titled), query.table), "")]
    for table, following in pairwise(tables):
        if table in titled and following.may_continue and following not in titled:
            raise InputError(
                f"line {following.text_above[0].number}: cannot tell whether "
                f"{str(following.text_above[0])!r} starts another table, or only interrupts the "
                f"one below {query.headings[-1]!r}. Add table = 1 to read the rows above it alone"
            )
    fitting = [table for table in titled if _fits(table, query) or not table.rows]
    if isinstance(query.row, str) and len(set(titled.values())) > 1:
        fitting = _with_row(fitting, query)
    return [(table, titled[table]) for table in fitting or list(titled)[-1:]]


def _is_followed_at_once(section: Section) -> bool:
    """Tell whether a heading is only printed twice in a row, as at the top of a new page."""
    title = section.next_title
    return (
        title is not None
        and name_key(title.text) == name_key(section.heading.text)
        and (title.number - section.heading.number < 3)
    )


def _own_table(section: Section, query: Query) -> Table | None:
    """Return the table of a section, where lines such as "Step 1" may come before the real one."""
    tables = section.tables
    if isinstance(query.row, str):
        with_row = _with_row(tables, query)
        if len(with_row) > 1:
            raise InputError(_two_tables(section, with_row))
        return next(reversed(with_row or tables), None)
    certain = [table for table in tables if table.is_certain or table.may_continue]
    others = [table for table in tables if table not in certain and _is_plausible(table)]
    fitting = [table for table in others if _fits(table, query)]
    if certain and fitting:
        title, last = certain[0].title, fitting[-1]
        is_setting = all(row.numbers == 1 for row in last.rows) and (
            len(last.rows) == 1 or not last.rows[0].has_wide_gaps
        )
        is_preamble = is_setting and (title is None or title.number <= last.end)
        if not is_preamble and _fits(certain[0], query):
            raise InputError(_two_tables(section, [last, certain[0]]))
        return certain[0] if is_preamble else last
    if len(fitting) > 1:
        raise InputError(_two_tables(section, fitting))
    return next(iter(certain or fitting or others), None)


def _is_plausible(table: Table) -> bool:
    """Tell whether some uncertain lines could be a table, unlike a sentence or a setting."""
    is_numbered = len(table.rows) > 1 and not table.rows[0].is_named
    return is_numbered or table.is_uniform or all(map(is_named_row, table.sample))


def _lone_pairs(fitting: list[Table], tables: list[Table], lines: list[Line]) -> list[Table]:
    """Return lines such as "lift 0.5" as a table, if the file has nothing better.

    They are refused if a line of names follows them: that is the header of a table with no rows.
    """
    if any(table.is_certain for table in tables):
        return []
    plausible = [
        table
        for table in fitting
        if _is_plausible(table) or all(2 * row.words <= len(row.shape) for row in table.sample)
    ]
    rest = lines[plausible[-1].end :] if plausible else []
    return [] if any(line.words > 1 and not line.numbers for line in rest) else plausible


def _joined(tables: list[Table]) -> list[Table]:
    """Join each table to the previous one if it may be its continuation."""
    joined: list[Table] = []
    for table in tables:
        earlier = next((k for k in reversed(range(len(joined))) if joined[k].is_certain), None)
        if table.may_continue and earlier is not None:
            first = joined[earlier]
            joined[earlier:] = [
                replace(
                    first,
                    rows=first.rows + table.rows,
                    summaries=first.summaries + table.summaries,
                    doubtful_rows=first.doubtful_rows + table.doubtful_rows,
                )
            ]
        else:
            joined.append(table)
    return joined


def _numbered(lines: list[Line]) -> list[Table]:
    """Return the tables that the key `table` counts."""
    tables = _joined(find_tables(lines))
    return [table for table in tables if table.is_certain] or tables


def _by_number(tables: list[Table], number: int) -> Table:
    if abs(number) > len(tables):
        raise NotInListing(f"has no table {number}.{_described(tables, tables)}")
    return tables[number - (number > 0)]


def _fits(table: Table, query: Query) -> bool:
    """Tell whether a table has the columns that are asked for."""
    if not table.rows:
        return all(is_named_in_header(name, table) for name in query.column_names) and (
            not isinstance(query.column, int) or query.column <= table.width
        )
    numbers = [c for c in (query.column, query.coordinate_column) if isinstance(c, int)]
    is_wide_enough = query.widths or max(len(r.shape) for r in table.rows) >= max(
        numbers, default=0
    )
    if not (is_wide_enough and query.column_names):
        return bool(is_wide_enough)
    above = name_key(" ".join(line.text for line in table.above))
    if not all(word in above for name in query.column_names for word in name_key(name).split()):
        return False
    grid = split_columns(table.sample, table.header, query.widths)
    try:
        return all(
            place_of(name, table, grid) is not None or is_named_in_header(name, table)
            for name in query.column_names
        )
    except InputError:
        return True


def _with_row(tables: list[Table], query: Query) -> list[Table]:
    """Return the tables that have the row that is asked for, and later prints that have lost it."""
    assert isinstance(query.row, str)
    for exactly in (True, query.has_default):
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
    return [
        table
        for table in later
        if table.is_certain
        and table.rows
        and fitting[0].rows
        and table.width == fitting[0].width
        and table.rows[0].is_named == fitting[0].rows[0].is_named
        and not table.header
        and table not in fitting
    ]


def _are_repeats(titled: list[tuple[Table, str]]) -> bool:
    """Tell whether the tables are one table that the solver printed at several steps."""
    headers = {tuple(line.wording for line in table.header) for table, _ in titled if table.rows}
    titles = {title for _, title in titled if title}
    if headers == {()}:
        # With no header to go by, the rows must have the same names, or else a title.
        names = {table.rows[0].wording for table, _ in titled if table.rows}
        if len(names) > 1 and len({title for _, title in titled}) > 1:
            return False
        if not (titles or any(names)):
            return False
    return len(headers) <= 1 and len(titles) <= 1


def _carries_on(table: Table, following: Table) -> bool:
    column = FirstColumn(table, following)
    return column.goes_on and (column.was_rising or len(table.rows) == 1)


def _nothing_fits(query: Query, tables: list[Table]) -> str:
    if isinstance(query.row, str):
        return f"has no table with the row {query.row!r}{_described(tables, tables)}"
    if not any(table.is_certain for table in tables):
        hint = '. For a value beside a name, use row = "the name" or a regex' * bool(tables)
        return f"has no table with rows of numbers{hint}"
    hint = ""
    if isinstance(query.column, str):
        grids = [
            (t, split_columns(t.sample, t.header, query.widths)) for t in tables[:50] if t.rows
        ]
        names = [" ".join(parts) for t, grid in grids for parts in column_names(t, grid) if parts]
        hint = f" {choices(query.column, dict.fromkeys(names), 'columns')}" if names else ""
    return f"has no table with column {query.column!r}.{hint}{_described(tables, tables)}"


def _nothing_below(section: Section) -> str:
    text = f"has no table below {str(section.heading)!r} at line {section.heading.number}"
    if (title := section.next_title) is None:
        return text
    return (
        f"{text}, before the next title, {str(title)!r} at line {title.number}. "
        "(To go on past a subtitle, give heading as a list of both.)"
    )


def _two_tables(section: Section, tables: list[Table]) -> str:
    return (
        f"has {len(tables)} tables that could belong to {str(section.heading)!r}. Use a nearer "
        "heading, or name the row."
        + "".join(f"\n  at {table}" for table in tables[:_MAX_TABLES_SHOWN])
    )


def _described(numbered: list[Table], some: list[Table]) -> str:
    """List some tables, each with its number among `numbered` if it has one."""
    numbers = {table.start: k for k, table in enumerate(numbered, start=1)}
    text = "".join(
        f"\n  {f'table = {numbers[table.start]}, ' if table.start in numbers else ''}at {table}"
        for table in some[:_MAX_TABLES_SHOWN]
    )
    return text + f"\n  and {len(some) - _MAX_TABLES_SHOWN:,} more" * (
        len(some) > _MAX_TABLES_SHOWN
    )
