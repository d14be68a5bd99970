"""Whether rows that follow a blank line, a message or a title continue the table before them."""

import re
from enum import Enum, auto
from itertools import pairwise

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.fields import Kind
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import has_like_name, is_aligned, is_next_row, is_summary
from prefect_uq.files.listings.table import Table
from prefect_uq.files.numbers import parse_number

# The first column carries on steadily if its next step is within this factor of its last one.
_STEADY_STEP_FACTOR = 2.0
# After more lines of text than this, a table is not taken to go on.
_MAX_INTERRUPTION_LINES = 30
# What a title gains when it is repeated on a later page.
_CONTINUED = re.compile(r"\W*\b(?:continued|cont'?d|cont\.)\W*", re.I)


class Break(Enum):
    """What the lines between two runs of rows mean."""

    INTERRUPTION = auto()  # the same table goes on
    UNCLEAR = auto()
    NEW_TABLE = auto()


class FirstColumn:
    """How the first column goes on from the end of one table to the start of the next rows."""

    def __init__(self, table: Table, following: Table) -> None:
        before, after = _leading_numbers(table.rows[-3:]), _leading_numbers(following.rows[:1])
        steps = [b - a for a, b in pairwise(before)]
        self.was_rising = bool(steps) and min(steps) > 0
        self.goes_on = bool(before and after) and after[0] > before[-1]
        self.falls_back = self.was_rising and bool(after) and not self.goes_on
        ratio = (after[0] - before[-1]) / steps[-1] if self.was_rising and after else 0.0
        self.is_steady = 1 / _STEADY_STEP_FACTOR <= ratio <= _STEADY_STEP_FACTOR
        self.is_fractional = any(number % 1 for number in before)
        first = following.rows[0]
        # A name cannot come twice in one table. A number can, unless the column is in order.
        earlier = table.sample if first.is_named else table.rows[:1]
        can_repeat = bool(after) and not self.was_rising and len(table.rows) > 1
        self.begins_again = not can_repeat and _name(first) in map(_name, earlier)


def classify_break(table: Table, following: Table) -> Break:
    """Say whether `following`, whose `above` has the lines in between, is more of `table`."""
    if not table.rows or not _has_same_layout(table, following):
        return Break.NEW_TABLE
    text = following.text_above
    if sum(not line.is_message for line in text) > _MAX_INTERRUPTION_LINES:
        return Break.NEW_TABLE
    column = FirstColumn(table, following)
    is_set_off = any(not line.is_text for line in following.above[:1] + following.above[-1:])
    if not text:
        is_repeat = following.rows[0].is_named and column.begins_again
        return Break.NEW_TABLE if is_repeat else Break.INTERRUPTION
    if all(line.is_message for line in text):
        return Break.NEW_TABLE if is_set_off and column.begins_again else Break.INTERRUPTION
    if _is_page_break(table, text):
        has_mark = any(line.has_page_number or _CONTINUED.search(line.text) for line in text)
        is_listed_on = column.goes_on and column.was_rising if _is_numbered(table) else True
        goes_on = not column.begins_again and (has_mark or is_listed_on)
        return Break.INTERRUPTION if goes_on else Break.NEW_TABLE
    if _starts_new_table(table, following):
        return Break.NEW_TABLE
    are_log_lines = all(line.numbers and ("." in line.text or table.header) for line in text)
    if are_log_lines and column.goes_on and not is_set_off:
        return Break.INTERRUPTION
    if column.is_steady:
        has_log_line = any(line.is_message or (line.numbers and "." in line.text) for line in text)
        is_remark = not is_set_off or all(line.is_comment for line in text)
        is_remark = is_remark or (has_log_line and bool(table.header))
        return Break.INTERRUPTION if is_remark else Break.UNCLEAR
    if column.begins_again or (column.falls_back and len(table.rows) > 2):
        return Break.NEW_TABLE if table.text_above or column.falls_back else Break.UNCLEAR
    if is_set_off and table.text_above:
        is_later = bool(table.header) and column.goes_on and column.is_fractional
        return Break.UNCLEAR if is_later else Break.NEW_TABLE
    return Break.UNCLEAR


def decoration(line: Line, neighbours: list[Line]) -> str:
    """Return the character that frames or underlines a line, or nothing if none does."""
    if line.frame:
        return line.frame
    below = next((other for other in neighbours if other.number == line.number + 1), None)
    if below is None or not below.is_rule or line.has_wide_gaps or len(below.text.split()) > 1:
        return ""
    return below.text.strip()[0]


def _has_same_layout(table: Table, following: Table) -> bool:
    """Tell whether the rows look alike. Touching or overflowing fields change their count."""
    last, first = table.rows[-1], following.rows[0]
    if not is_next_row(first, last) and not is_next_row(first, table.rows[0]):
        return False
    if first.is_named:
        is_in_line = is_aligned(first, last) and (first.has_wide_gaps or first.words <= last.words)
        is_spaced_alike = (first.indent, first.has_wide_gaps) == (last.indent, last.has_wide_gaps)
        is_alike = first.shape == last.shape and (first.numbers > 1 or is_spaced_alike)
        return is_in_line or is_alike or has_like_name(first, last) or is_summary(first)
    if following.width == table.width or (len(first.text) == len(last.text) and not last.delimiter):
        return True
    is_damaged = Kind.JUMBLE in first.shape or Kind.STARS in first.shape
    is_cut_short = following.width < table.width and len(following.rows) == 1
    return is_damaged or (
        is_cut_short and bool(following.text_above) and FirstColumn(table, following).is_steady
    )


def _is_page_break(table: Table, text: list[Line]) -> bool:
    """Tell whether some lines only number a page and repeat what stood above the table."""
    seen = {_bare(line) for line in table.text_above}
    return all(
        line.is_message or line.has_page_number or _bare(line) in ("", *seen) for line in text
    )


def _bare(line: Line) -> str:
    """Return a line's text without "continued", a final colon, letter case and extra spaces."""
    return name_key(_CONTINUED.sub(" ", line.text)).strip(" :")


def _starts_new_table(table: Table, following: Table) -> bool:
    """Tell whether the text above `following` is plainly a header or a title of its own."""
    text = [line for line in following.text_above if not line.is_message]
    ours, theirs = table.header, following.header
    if ours and theirs and ours[-1].has_wide_gaps == theirs[-1].has_wide_gaps:
        return True
    if any(decoration(line, following.above) for line in text):
        return True
    return any(shares_a_word(a, b) for a in table.text_above[-2:] for b in text)


def shares_a_word(title: Line, other: Line) -> bool:
    """Tell whether two lines start or end alike, as "Step 1" and "Step 2" or two summaries do."""
    ours, theirs = (re.findall(r"\w+", line.wording) for line in (title, other))
    return bool(ours and theirs) and (ours[0] == theirs[0] or ours[-1] == theirs[-1])


def _is_numbered(table: Table) -> bool:
    return bool(_leading_numbers(table.rows[-1:]))


def _leading_numbers(rows: list[Line]) -> list[float]:
    """Return the number that each row starts with, or nothing unless they all start with one."""
    try:
        return [parse_number(row.cell(row.fields[0]).replace(",", ".")) for row in rows]
    except ValueError:
        return []


def _name(row: Line) -> str:
    """Return what identifies a row: its leading words or dates, or else its first number."""
    leading = re.match("w+|d[dj]?|.", row.shape)
    return " ".join(map(row.cell, row.fields[: leading.end() if leading else 0]))
