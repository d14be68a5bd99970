"""Finding every table in a listing."""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise

from prefect_uq.files.listings.breaks import Break, FirstColumn, classify_break
from prefect_uq.files.listings.fields import Kind
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import (
    could_be_row,
    has_like_name,
    is_aligned,
    is_named_row,
    is_next_row,
    is_numeric_row,
    is_summary,
)
from prefect_uq.files.listings.table import Table

# At most this many lines above a table are kept as its possible title and header.
_MAX_LINES_ABOVE = 200


def find_tables(lines: list[Line], titles: Collection[int] = ()) -> list[Table]:
    """Return the tables in the order of the listing, also those that are not `is_certain`.

    `titles` has the numbers of lines that are known to be no rows, although they may hold numbers.
    The search starts at the first of them.
    """
    tables: list[Table] = []
    # The last certain table, and any uncertain one after it. Later rows may continue either.
    open_tables: list[Table] = []
    for rows in _runs_of_rows(lines, titles):
        for table in open_tables:
            following = Table(_between(lines, table.end, rows[0].number), rows)
            verdict = _verdict(table, following)
            if verdict == Break.INTERRUPTION:
                _extend(table, following)
                while tables[-1] is not table:
                    tables.pop()
                open_tables = [table] if table.is_certain else open_tables
                break
            if verdict == Break.UNCLEAR:
                following.may_continue = True
                tables.append(following)
                open_tables = [following]
                break
        else:
            certain = [table for table in open_tables[:1] if table.may_continue or table.is_certain]
            table = Table(_between(lines, certain[0].end if certain else 0, rows[0].number), rows)
            _drop_numbered_header(table)
            tables.append(table)
            if table.is_certain:
                open_tables = [table]
            elif not rows[0].is_message:
                open_tables = [*certain, table]
    for table in tables:
        _sort_named_rows(table)
    return sorted(tables + _empty_tables(lines, tables), key=lambda table: table.start)


def _between(lines: list[Line], after: int, before: int) -> list[Line]:
    """Return the lines whose numbers lie strictly between two numbers."""
    return lines[max(after, before - 1 - _MAX_LINES_ABOVE) : before - 1]


def _verdict(table: Table, following: Table) -> Break:
    """Classify a break. Lines that may be no table at all only join across blanks and messages."""
    verdict = classify_break(table, following)
    is_table = table.may_continue or table.is_certain
    if not is_table and table.rows[-1].is_named != following.rows[0].is_named:
        return Break.NEW_TABLE
    first, last = following.rows[0], table.rows[-1]
    is_like_row = has_like_name(first, last) or (first.numbers > 1 and is_aligned(first, last))
    if verdict == Break.UNCLEAR and not (is_table and (following.is_certain or is_like_row)):
        return Break.NEW_TABLE
    return verdict


def _extend(table: Table, following: Table) -> None:
    """Add later rows to a table. A named row that a rule sets apart sums up those above it."""
    is_ruled_off = any(line.is_rule for line in following.above) and not following.text_above
    has_rule_under_every_row = len(table.rows) > 1 and table.rows[1].number > table.start + 1
    is_footer = is_ruled_off and not has_rule_under_every_row and len(following.rows) == 1
    row = following.rows[0]
    if is_footer and row.is_named and not has_like_name(row, table.rows[-1]):
        if len(table.rows) > 1 or is_summary(row):
            table.summaries.append(row)
            return
        if not row.delimiter:
            table.doubtful_rows.append(row)
    table.rows += following.rows


def _runs_of_rows(lines: list[Line], titles: Collection[int]) -> Iterator[list[Line]]:
    """Yield each run of consecutive lines that are rows of one table."""
    run: list[Line] = []
    for line in lines[min(titles, default=0) :]:
        if run and line.number not in titles and _extends_run(line, run, lines):
            run.append(line)
            continue
        if run and not _numbers_the_columns(run, lines):
            yield _without_count(run)
        run = [line] if could_be_row(line) and line.number not in titles else []
    if run:
        yield _without_count(run)


def _extends_run(line: Line, run: list[Line], lines: list[Line]) -> bool:
    last = run[-1]
    if line.shape == last.shape and not line.words and line.numbers and not line.is_comment:
        return True
    if line.is_rule:
        return _is_overflowed_row(line, run, lines)
    # A closing remark such as "100 steps were made" does not carry the first column on.
    is_sentence = is_numeric_row(last) and line.words > max(line.numbers, last.words + 1)
    if is_sentence and FirstColumn(Table([], run), Table([], [line])).falls_back:
        return False
    if last.is_named and last.numbers > 1 and line.has_wide_gaps and is_named_row(line):
        # Between two rows of one table, even a line with other columns is a row of it.
        after = lines[min(line.number, len(lines) - 1)]
        if after.shape == last.shape and is_aligned(after, last):
            return True
    if last.is_named and _has_words_for_values(line, last):
        # That is a row such as "outlet   dry", unless it is the header again.
        return all(other.text != line.text for other in _between(lines, 0, run[0].number))
    # A damaged row says little about the layout, so the first row is asked as well.
    return is_next_row(line, last) or (last.shape != run[0].shape and is_next_row(line, run[0]))


def _has_words_for_values(line: Line, row: Line) -> bool:
    """Tell whether a line is laid out like a named row, with lower-case words for its values."""
    if (
        line.numbers
        or line.is_comment
        or (len(line.shape), line.indent) != (len(row.shape), row.indent)
    ):
        return False
    is_spaced_alike = line.has_wide_gaps and row.has_wide_gaps and is_named_row(row)
    return is_spaced_alike and all(cell.islower() for cell in line.cells[1:])


def _is_overflowed_row(line: Line, run: list[Line], lines: list[Line]) -> bool:
    """Tell a row whose every field is stars from a rule, which would also stand above the table."""
    if set(line.shape) != {Kind.STARS} or not (is_numeric_row(run[-1]) or run[-1].has_wide_gaps):
        return False
    above = _between(lines, 0, run[0].number)
    is_like_row = len(line.text) == len(run[-1].text) or len(line.shape) == len(run[-1].shape)
    return is_like_row and all(other.text != line.text for other in above)


def _numbers_the_columns(run: list[Line], lines: list[Line]) -> bool:
    """Tell whether a run is one line such as 1 2 3, underlined, above wider rows of a matrix."""
    below = lines[run[0].number : run[0].number + 2]
    if len(run) > 1 or len(below) < 2 or not all(cell.isdigit() for cell in run[0].cells):
        return False
    return below[0].is_rule and is_numeric_row(below[1]) and len(below[1].shape) > len(run[0].shape)


def _without_count(run: list[Line]) -> list[Line]:
    """Drop a short first line of whole numbers, by which many file formats count the rows."""
    first, rest = run[0], run[1:]
    is_count = bool(rest) and all(cell.isdigit() for cell in first.cells)
    are_wider = all(len(row.shape) > len(first.shape) and "." in row.text for row in rest[:3])
    return rest if is_count and are_wider else run


def _drop_numbered_header(table: Table) -> None:
    """Take a first row such as "Node 2020 2021" for the header, or note that it may be one."""
    if len(table.rows) < 2 or not table.rows[0].is_named or table.header:
        return
    first, second = table.rows[:2]
    if not any(row.is_named for row in table.sample[1:]):
        table.above.append(table.rows.pop(0))
        return
    has_other_numbers = "." not in first.text and all("." in row.text for row in table.sample[1:])
    if has_other_numbers and first.numbers > 1 and not has_like_name(first, second):
        table.doubtful_rows.append(first)


def _sort_named_rows(table: Table) -> None:
    """Set apart the named rows that sum up the others, and note those that may be remarks."""
    numbered = [row for row in table.rows if not row.is_named]
    # Names may stand among identifiers such as 10 and 11, but not among times or dates.
    has_identifiers = all(re.fullmatch(r"[\d-]+", row.cells[0]) for row in numbered[:50])
    has_data = 2 * sum(map(is_summary, table.sample)) <= len(table.sample)
    summaries = set(table.summaries)
    for row in (row for row in table.rows if row.is_named):
        is_trailing = bool(numbered) and row.number > numbered[-1].number
        if (has_data and is_summary(row)) or (is_trailing and not has_identifiers):
            summaries.add(row)
        elif is_trailing and not row.delimiter and not is_aligned(row, numbered[-1]):
            table.doubtful_rows.append(row)
    table.rows = [row for row in table.rows if row not in summaries]
    table.summaries = sorted(summaries, key=lambda row: row.number)
    *others, last = table.rows[-3:]
    if others and _could_be_closing_remark(last, others):
        table.doubtful_rows.append(last)


def _could_be_closing_remark(last: Line, others: list[Line]) -> bool:
    """Tell a line such as "Iterations 12", which has a row's shape but differs from those above."""
    if not last.is_named or last.numbers != 1 or last.has_wide_gaps or last.delimiter:
        return False
    if any(has_like_name(last, row) for row in others):
        return False
    is_apart = last.number > others[-1].number + 1 or last.indent != others[-1].indent
    have_like_names = len(others) > 1 and has_like_name(others[0], others[1])
    return is_apart or have_like_names or any(row.has_wide_gaps or row.delimiter for row in others)


def _empty_tables(lines: list[Line], tables: list[Table]) -> list[Table]:
    """Return a table for each header that has no rows below it.

    Such a header is known by a dash under each name, or by being the header of another table.
    """
    certain = [table for table in tables if table.is_certain]
    headers = {header[-1].text for table in certain if (header := table.header)}
    used: set[int] = set()
    for table in tables:
        first = (table.header or table.rows)[0].number
        used.update(range(first, table.end + 1))
    found = []
    for line, below in pairwise([*lines, lines[-1]]):
        if line.number in used or line.numbers or line.words < 2:
            continue
        is_underlined = below.is_rule and len(below.text.split()) == len(line.text.split())
        if is_underlined or line.text in headers:
            following = next((other for other in lines[line.number :] if other.is_text), line)
            if following.numbers > 1 and could_be_row(following):
                continue
            after = max((table.end for table in certain if table.end < line.number), default=0)
            found.append(Table(_between(lines, after, line.number + 1)))
    return found
