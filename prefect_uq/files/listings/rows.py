"""Whether a line is a row, and whether it is a row of the same table as its neighbour."""

import re

from prefect_uq.files.listings.fields import Kind
from prefect_uq.files.listings.lines import Line

# The name of a row that sums up the others, directly before its first value.
_SUMMARY_NAME = re.compile(
    r"\W*(?:(?:grand |sub-?)?total[es]?(?: [a-z]+)*|sums?|s[ou]mm[ae]|gesamt|system"
    r"|mean|average|avg|min(?:imum)?|max(?:imum)?)[\s:.=|,;]*(?=[-+*]|\.?\d|$)",
    re.I,
)
# Names and then values, perhaps with a remark at the end. A sentence mixes them.
_NAMED_ROW_SHAPE = re.compile(r"w+[^w]+w*")


def could_be_row(line: Line) -> bool:
    """Tell whether a line has any value in it, and is not plainly something else."""
    has_overflowed = re.fullmatch("w+s+", line.shape)
    has_value = bool(line.numbers or Kind.DATE in line.shape or has_overflowed)
    return has_value and not _is_never_a_row(line)


def _is_never_a_row(line: Line) -> bool:
    return line.is_comment or line.has_page_number or line.frame not in ("", "[")


def is_numeric_row(line: Line) -> bool:
    """Tell whether a line starts with a value and is mostly numbers, so that it is surely a row."""
    is_starred_title = line.shape.startswith(Kind.STARS) and line.shape.endswith(Kind.STARS)
    is_mostly_numbers = line.numbers + line.shape.count(Kind.STARS) > line.words
    return not line.is_named and not is_starred_title and line.numbers > 0 and is_mostly_numbers


def is_named_row(line: Line) -> bool:
    """Tell whether a line is a name followed by values, and not a sentence or an assignment."""
    if line.dot_leader:
        return True
    has_enough_values = 2 * line.words <= len(line.shape) or line.has_wide_gaps
    return (
        bool(_NAMED_ROW_SHAPE.fullmatch(line.shape))
        and has_enough_values
        and not is_assignment(line)
    )


def is_assignment(line: Line) -> bool:
    """Tell whether a line is of the form "name = value" or "name: value"."""
    return "=" in line.text or (": " in line.text and bool(re.search(r"[^\d\s] *: ", line.text)))


def is_summary(line: Line) -> bool:
    """Tell whether a line starts with a word such as Total or Mean, and then has its values."""
    return line.is_named and bool(_SUMMARY_NAME.match(line.text))


def is_aligned(line: Line, row: Line) -> bool:
    """Tell whether most values of a line and of a padded row end at exactly the same places."""
    ours, theirs = line.value_ends, row.value_ends
    is_placed = row.is_padded and line.delimiter is None
    return is_placed and 2 * len(ours & theirs) > min(len(ours), len(theirs)) > 0


def has_like_name(line: Line, row: Line) -> bool:
    """Tell whether two lines start with names that differ only in a number, as J1 and J12 do."""
    if not (line.is_named and row.is_named):
        return False
    ours, theirs = (re.sub(r"\d+", "0", each.cell(each.fields[0])) for each in (line, row))
    return ours == theirs and "0" in ours


def is_next_row(line: Line, row: Line) -> bool:
    """Tell whether a line belongs in the table of `row`, even if it turns out to be unreadable."""
    if not line.is_text or _is_never_a_row(line) or not line.shape:
        return False
    # A message such as "12 did not converge" that starts as the rows do stands in for a row.
    stands_in = line.shape[0] == row.shape[0] == Kind.NUMBER and is_numeric_row(row)
    if (line.is_message or row.is_message) and line.shape != row.shape and not stands_in:
        return False
    if row.delimiter and line.raw.count(row.delimiter) == row.raw.count(row.delimiter):
        # A line with no value at all is the header of the next table, unless it starts as a row.
        return could_be_row(line) or has_like_name(line, row)
    if line.is_named and line.numbers == 1 and is_assignment(line) and not is_assignment(row):
        return is_summary(line) or has_like_name(line, row)
    if row.is_named:
        return _follows_named_row(line, row)
    if line.is_named:
        is_spaced_alike = line.numbers > 1 or (line.has_wide_gaps and row.has_wide_gaps)
        has_all_columns = len(line.shape) == len(row.shape) and is_spaced_alike
        is_like = is_aligned(line, row) or has_all_columns or is_summary(line)
        return could_be_row(line) and is_like and _is_name_and_values(line)
    if not could_be_row(line):
        # Several fields of stars are a row that has overflowed, unless they frame a title.
        return not line.words
    if is_numeric_row(row):
        starts_alike = (line.shape[0] == Kind.DATE) == (row.shape[0] == Kind.DATE)
        is_starred_text = line.shape[0] == Kind.STARS and line.words > row.words
        return (starts_alike or not line.words) and not is_starred_text
    # The row before is mostly words: a sentence, or a row whose values have gone wrong.
    starts_in_line = row.shape[0] == Kind.NUMBER and line.fields[0].end == row.fields[0].end
    is_like = row.is_padded and starts_in_line and line.words <= row.words
    return is_like or _outline(line) == _outline(row)


def _follows_named_row(line: Line, row: Line) -> bool:
    if has_like_name(line, row) or (line.dot_leader and row.dot_leader):
        return True
    if not could_be_row(line):
        # The values may all have overflowed, be missing, or touch a name that fills its field.
        is_name_and_gaps = bool(re.fullmatch("w+[se]+", line.shape))
        ends_in_value = len(line.text) == len(row.text) and line.text[-1] in "0123456789*"
        return is_name_and_gaps or (row.is_padded and ends_in_value)
    if not line.is_named:
        has_all_columns = len(line.shape) == len(row.shape) and row.numbers > 1
        return is_named_row(row) and (is_aligned(line, row) or has_all_columns)
    is_sentence = not row.has_wide_gaps and row.words > line.words + 1
    if is_sentence and (line.has_wide_gaps or not is_named_row(row)):
        # The line before is a title that ends in a number, such as "Results at station 12".
        return False
    has_same_values = _outline(line) == _outline(row)
    if _is_name_and_values(row) and _is_name_and_values(line):
        is_partial = row.numbers > 1 and is_named_row(row) and is_named_row(line)
        return has_same_values or is_aligned(line, row) or (is_partial and line.numbers > 1)
    return has_same_values or (line.numbers > 1 and row.numbers > 1 and is_aligned(line, row))


def _is_name_and_values(line: Line) -> bool:
    return bool(_NAMED_ROW_SHAPE.fullmatch(line.shape))


def _outline(line: Line) -> str:
    """Return a line's shape with each run of words as one, and without a remark at its end."""
    return re.sub("w+", "w", re.sub("[^w]", "n", line.shape)).rstrip("w")
