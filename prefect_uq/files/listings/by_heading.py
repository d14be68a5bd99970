"""The tables that an output can mean if it gives a heading."""

from itertools import pairwise

from prefect_uq.errors import InputError
from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.finding import find_tables
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.query import (
    Candidate,
    Query,
    has_columns,
    is_plausible,
    table_by_number,
    tables_with_row,
)
from prefect_uq.files.listings.sections import Section, heading_lines, sections_of, title_numbers
from prefect_uq.files.listings.table import NotInListing, Table, described


def tables_below_headings(lines: list[Line], query: Query) -> list[Candidate]:
    """Return the table below each line that has the heading, if it has what is asked for."""
    headings = heading_lines(lines, query.headings)
    tables = find_tables(lines, title_numbers(lines, headings))
    titles = _titled_tables(sections_of(headings, lines, tables, query.column_names), query)
    if query.table is not None:
        return [Candidate(table_by_number(list(titles), query.table), "")]
    for table, following in pairwise(
        t for t in tables if t in titles or t.may_continue or t.is_certain
    ):
        if table in titles and following.may_continue and following not in titles:
            between = following.text_above[0]
            raise InputError(
                f"line {between.number}: cannot tell whether {str(between)!r} starts another "
                f"table, or only interrupts the one below {query.headings[-1]!r}. "
                "Add table = 1 to read the rows above it alone"
            )
    fitting = [table for table in titles if has_columns(table, query) or not table.rows]
    if isinstance(query.row, str) and len(set(titles.values())) > 1:
        fitting = tables_with_row(fitting, query)
    # If none fits, reading the last one will say what it lacks.
    return [Candidate(table, titles[table]) for table in fitting or list(titles)[-1:]]


def _titled_tables(sections: list[Section], query: Query) -> dict[Table, str]:
    """Return each section's table, with the wording of its heading.

    A step that printed the heading and no table gets an empty one, so that the table of an earlier
    step cannot stand in for it.
    """
    own = [(section, _own_table(section, query)) for section in sections]
    wordings = {section.heading.wording for section, table in own if table}
    if not wordings:
        raise NotInListing(_nothing_below(sections[-1]))
    titles: dict[Table, str] = {}
    for section, table in own:
        wording = section.heading.wording
        # A heading before the first table may be only an echo of the input.
        may_be_echo = not titles and query.table is None
        if table:
            # A heading that is repeated on each page leads to the same table several times.
            titles.setdefault(table, wording)
        elif wording in wordings and not (may_be_echo or _is_followed_at_once(section)):
            titles[Table([section.heading])] = wording
    return titles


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
        with_row = tables_with_row(tables, query)
        if len(with_row) > 1:
            raise InputError(_two_tables(section, with_row))
        return next(reversed(with_row or tables), None)
    certain = [table for table in tables if table.is_certain or table.may_continue]
    others = [table for table in tables if table not in certain and is_plausible(table)]
    fitting = [table for table in others if has_columns(table, query)]
    if certain and fitting:
        title, last = certain[0].title, fitting[-1]
        is_preamble = all(map(_is_setting, fitting)) and (title is None or title.number <= last.end)
        if not is_preamble and has_columns(certain[0], query):
            raise InputError(_two_tables(section, [last, certain[0]]))
        return certain[0] if is_preamble else last
    if len(fitting) > 1:
        raise InputError(_two_tables(section, fitting))
    return next(iter(certain or fitting or others), None)


def _is_setting(table: Table) -> bool:
    """Tell lines such as "Step 1" or "Time 0.5" from a table of names with a value each."""
    first = table.rows[0]
    is_counter = len(table.rows) == 1 and "." not in first.text
    return all(row.numbers == 1 for row in table.rows) and (is_counter or not first.has_wide_gaps)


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
        f"heading, or name the row.{described([], tables)}"
    )
