"""Splitting a table's rows into columns, so that no number ends up in the wrong one."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from prefect_uq.files.listings.fields import (
    Field,
    Kind,
    cut_by_widths,
    kind_of,
    split_at,
    split_at_spaces,
)
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.table import header_splits

# The fields of one row.
Fields = tuple[Field, ...]

# Stands for a blank cell.
_NO_FIELD = Field(Kind.EMPTY, 0, 0)
# Parts of the messages for a row that cannot be split.
_USE_WIDTHS = "If its columns have fixed widths, give them with widths"
_RUN_TOGETHER = f"has fields that run together. {_USE_WIDTHS}"


@dataclass
class Grid:
    """A field for each row and column. `problems` says why a row cannot be split, by line."""

    rows: list[Line]
    fields: list[Fields]
    problems: dict[int, str]
    delimiter: str | None = None
    # Whether the user's widths placed the columns, so that their number needs no second opinion.
    is_given: bool = False

    @property
    def width(self) -> int:
        return max(map(len, self.fields))

    def spans(self) -> list[tuple[int, int] | None]:
        """Return where each column starts and ends, or None for one that is empty throughout."""
        spans: list[tuple[int, int] | None] = [None] * self.width
        readable = (
            f for r, f in zip(self.rows, self.fields, strict=True) if r.number not in self.problems
        )
        for fields in set(readable):
            for k, (_, start, end) in enumerate(fields):
                if end > start:
                    known = spans[k] or (start, end)
                    spans[k] = min(known[0], start), max(known[1], end)
        return spans


def split_columns(
    rows: list[Line],
    header: list[Line],
    widths: Sequence[int] | None,
    *,
    has_long_name: bool = False,
) -> Grid:
    """Split rows by the given widths, by their delimiter, or else by white space and position.

    `has_long_name` says that a row is known to have a name of several words.
    """
    if widths:
        return Grid(rows, [_by_widths(row, widths) for row in rows], {}, is_given=True)
    return _by_delimiter(rows) or _by_white_space(rows, header, has_long_name)


def _by_widths(row: Line, widths: Sequence[int]) -> Fields:
    """Fortran pads a name to a number of bytes, so that a letter such as ä moves what follows."""
    if row.text.isascii():
        return cut_by_widths(row.text, widths)
    ends = [sum(widths[: k + 1]) for k in range(len(widths))]
    in_bytes = [len(row.text.encode()[:end].decode(errors="ignore")) for end in ends]

    def torn(places: list[int]) -> int:
        return sum(len(row.text[k - 1 : k + 1].strip()) == 2 for k in places)

    ends = min(ends, in_bytes, key=torn)
    return cut_by_widths(row.text, [b - a for a, b in pairwise([0, *ends])])


def _by_delimiter(rows: list[Line]) -> Grid | None:
    delimiter, count = Counter(row.delimiter for row in rows).most_common(1)[0]
    if delimiter is None or 2 * count < len(rows):
        return None
    if delimiter in ",;":
        fields = [
            r.fields if r.delimiter == delimiter else split_at(delimiter, r.raw) for r in rows
        ]
    else:
        fields = [split_at(delimiter, row.raw) for row in rows]
        # Bars frame a table and tabs indent it.
        while all(len(row) > 1 and row[0].start == row[0].end for row in fields):
            fields = [row[1:] for row in fields]
    if delimiter == "\t" and len(set(map(len, fields))) > 1:
        # The tabs only line the columns up.
        return None
    counts = Counter(map(len, fields))
    usual = max(counts, key=lambda width: (counts[width], width))
    problems = {
        row.number: f"has {len(cells)} cells, but other rows have {usual}"
        for row, cells in zip(rows, fields, strict=True)
        if len(cells) < usual or any(cell.end > cell.start for cell in cells[usual:])
    }
    return Grid(rows, fields, problems, delimiter)


def _by_white_space(rows: list[Line], header: list[Line], has_long_name: bool) -> Grid:
    fields = [row.fields if row.delimiter is None else split_at_spaces(row.text) for row in rows]
    fields = _with_ranges_joined(rows, fields, header)
    if any(row.words for row in rows) and (has_long_name or _have_long_names(rows, fields, header)):
        fields = _with_names_joined(rows, fields)
    fields, problems = _with_touching_fields_cut(rows, fields)
    layouts = set(fields)
    are_equally_long = len({len(_without_remark(each)) for each in layouts}) == 1
    have_remarks = len(set(map(len, layouts))) > 1
    if are_equally_long and (have_remarks or not _has_blank_cells(rows, layouts)):
        return Grid(rows, fields, problems)
    if (placed := _by_position(rows, fields)) is not None:
        return Grid(rows, placed[0], problems | placed[1])
    counts = [len(_without_remark(each)) for each in fields]
    tally = Counter(counts)
    usual = max(tally, key=lambda count: (tally[count], count))
    for row, count in zip(rows, counts, strict=True):
        if count != usual:
            problems[row.number] = f"has {count} fields, but other rows have {usual}. {_USE_WIDTHS}"
    return Grid(rows, fields, problems)


def _without_remark(fields: Fields) -> Fields:
    """Drop the words after a row's last value, such as a unit or "converged"."""
    values = [k for k, field in enumerate(fields) if field.kind != Kind.WORD]
    return fields[: values[-1] + 1] if values else fields


def _with_ranges_joined(rows: list[Line], fields: list[Fields], header: list[Line]) -> list[Fields]:
    """Keep a first column of ranges, such as 0.5-1.0, from being read as two numbers."""
    if not all(len(f) > 1 and f[0].end == f[1].start and f[1].kind == Kind.NUMBER for f in fields):
        return fields
    ends = [(row.cell(f[0]), row.cell(f[1])[1:]) for row, f in zip(rows, fields, strict=True)]
    are_chained = len(rows) > 1 and all(a[1] == b[0] for a, b in pairwise(ends))
    names = {len(names) for line in header[-1:] for names in header_splits(line, None)}
    are_alike = all(_number_format(low) == _number_format(high) for low, high in ends)
    has_one_name = len(fields[0]) - 1 in names and len(fields[0]) not in names
    if are_chained or (are_alike and has_one_name):
        return [(Field(Kind.WORD, f[0].start, f[1].end), *f[2:]) for f in fields]
    return fields


def _have_long_names(rows: list[Line], fields: list[Fields], header: list[Line]) -> bool:
    """Tell whether some names have spaces in them, so that a word is not always a column.

    That shows in dots after the names, in rows with different numbers of words, or in a header
    that has a name for each column only once the words are joined.
    """
    outlines = {
        re.sub("[^w]", "n", "".join(field.kind for field in _without_remark(each)))
        for each in fields
    }
    name_lengths = {outline.rfind("w") for outline in outlines} - {-1, 0}
    are_uneven = len(set(map(len, outlines))) > 1 or len(name_lengths) > 1
    if are_uneven or any(row.dot_leader for row in rows):
        return True
    names = {len(names) for line in header[-1:] for names in header_splits(line, None)}
    return len(fields[0]) not in names and len(_joined(rows[0], fields[0], 1)) in names


def _with_names_joined(rows: list[Line], fields: list[Fields]) -> list[Fields]:
    """Join words that one space parts, or else all neighbouring words, whichever evens the rows."""
    attempts = [
        [_joined(row, each, max_gap) for row, each in zip(rows, fields, strict=True)]
        for max_gap in (1, len(max((row.text for row in rows), key=len)))
    ]
    return min(attempts, key=lambda attempt: len({len(_without_remark(f)) for f in attempt}))


def _joined(row: Line, fields: Fields, max_gap: int) -> Fields:
    """Join words that are at most `max_gap` apart, and all that stands before a row's dots."""
    leader = row.dot_leader
    # In a padded row, a whole number that closely follows a word is part of a name, as in Tank 2.
    name = re.match(r"\s*\S+(?: \S+)*(?=  )", row.text) if row.is_named else None
    joined: list[Field] = []
    for field in fields:
        last = joined[-1] if joined else _NO_FIELD
        is_before_dots = leader is not None and field.end <= leader.start()
        is_in_name = name is not None and field.end <= name.end() and row.cell(field).isdigit()
        is_close = field.start - last.end <= max_gap and field.kind == Kind.WORD
        if last.kind == Kind.WORD and (is_before_dots or is_in_name or is_close):
            joined[-1] = Field(Kind.WORD, last.start, field.end)
        else:
            joined.append(Field(Kind.WORD, *field[1:]) if is_before_dots else field)
    return tuple(joined)


def _with_touching_fields_cut(
    rows: list[Line], fields: list[Fields]
) -> tuple[list[Fields], dict[int, str]]:
    """Cut fields that have run together, at the places where other rows' fields end.

    Also return the problems, by line, of rows whose pieces are not numbers in the usual formats.
    Cutting is safe only in a fixed format, whose rows are padded and end at the same place.
    """
    layouts = {each: row for row, each in zip(rows, fields, strict=True) if each}
    if len(layouts) == 1 or not any(row.is_padded for row in layouts.values()):
        return fields, {}
    ends = Counter(_without_remark(each)[-1].end for each in layouts)
    usual_end = max(ends, key=lambda end: (ends[end], end))
    records = [each for each in layouts if _without_remark(each)[-1].end == usual_end]
    most = max(len(_without_remark(each)) for each in layouts)
    # Rows that all have as many fields may still each hide another seam, unless their lengths vary.
    suspects = [each for each in records if len(ends) == 1 or len(_without_remark(each)) < most]
    # By the place where a field ends: where the next field ends, and the formats of its numbers.
    next_end: dict[int, int] = {}
    formats: dict[int, set[str]] = {}
    for each in records:
        for a, b in pairwise(each):
            if Kind.WORD not in (a.kind, b.kind):
                next_end[a.end] = min(next_end.get(a.end, b.end), b.end)
        for field in (field for field in each if field.kind == Kind.NUMBER):
            formats.setdefault(field.end, set()).add(_number_format(layouts[each].cell(field)))
    cut, unreadable = {}, set()
    for each in suspects:
        parts = [_cut(layouts[each], field, next_end) for field in each]
        cut[each] = tuple(piece for pieces in parts for piece in pieces)
        for piece in (piece for pieces in parts if len(pieces) > 1 for piece in pieces):
            is_usual = _number_format(layouts[each].cell(piece)) in formats.get(piece.end, ())
            if piece.kind != Kind.STARS and not (piece.kind == Kind.NUMBER and is_usual):
                unreadable.add(each)
    problems = {
        r.number: _RUN_TOGETHER for r, f in zip(rows, fields, strict=True) if f in unreadable
    }
    return [cut.get(each, each) for each in fields], problems


def _cut(row: Line, field: Field, next_end: dict[int, int]) -> list[Field]:
    """Cut one field wherever another row has two fields within the same characters."""
    places = [
        end for end in range(field.start + 1, field.end) if next_end.get(end, 1e9) <= field.end
    ]
    if field.kind == Kind.WORD or not places:
        return [field]
    spans = pairwise([field.start, *places, field.end])
    return [Field(kind_of(row.text[start:end]), start, end) for start, end in spans]


def _number_format(cell: str) -> str:
    """Return what a Fortran format fixes in a number: all that follows the decimal point."""
    decimals = re.search(r"\..*", cell)
    return re.sub(r"\d", "0", re.sub(r"[-+EeDd]", "0", decimals[0])) if decimals else ""


def _columns_of(layouts: set[Fields]) -> list[tuple[int, int]]:
    """Return the stretches of the line that some row fills, which blank stretches part."""
    columns: list[tuple[int, int]] = []
    for start, end in sorted({field[1:] for each in layouts for field in each}):
        if columns and start < columns[-1][1]:
            columns[-1] = columns[-1][0], max(end, columns[-1][1])
        else:
            columns.append((start, end))
    return columns


def _has_blank_cells(rows: list[Line], layouts: set[Fields]) -> bool:
    """Tell whether rows with equally many fields leave different columns blank."""
    gaps = {tuple(b.start - a.end for a, b in pairwise(each)) for each in layouts}
    columns = _columns_of(layouts)
    if len(gaps) == 1 or len(columns) <= len(next(iter(layouts))):
        return False
    has_tabs = any("\t" in row.raw for row in rows)
    return not has_tabs and all(_place(each, columns) is not None for each in layouts)


def _by_position(
    rows: list[Line], fields: list[Fields]
) -> tuple[list[Fields], dict[int, str]] | None:
    """Place each field in the column that it stands in, or return None if they do not line up."""
    if not any(row.is_padded for row in rows):
        return None
    # Stars and jumbles may span several columns, so they are not asked where the columns are.
    sound = {f for f in fields if not any(field.kind in (Kind.STARS, Kind.JUMBLE) for field in f)}
    columns = _columns_of({_without_remark(each) for each in sound})
    placed = {each: _place(_within(each, columns), columns) for each in set(fields)}
    is_lined_up = all(_place(_without_remark(each), columns) is not None for each in sound)
    if not (sound and is_lined_up and _are_justified(placed)):
        return None
    problems = {
        row.number: _RUN_TOGETHER
        for row, each in zip(rows, fields, strict=True)
        if placed[each] is None
    }
    return [placed[each] or each for each in fields], problems


def _within(fields: Fields, columns: list[tuple[int, int]]) -> Fields:
    """Drop a remark that stands after the last column. Words in a column's place are kept."""
    end = columns[-1][1] if columns else 0
    remark = fields[len(_without_remark(fields)) :]
    return _without_remark(fields) + tuple(field for field in remark if field.start < end)


def _place(fields: Fields, columns: list[tuple[int, int]]) -> Fields | None:
    """Return a field or a blank for each column, or None unless each field has its own column."""
    placed = [_NO_FIELD] * len(columns)
    for field in fields:
        first = bisect_right(columns, field.start, key=lambda column: column[1])
        under = range(first, bisect_left(columns, field.end, key=lambda column: column[0]))
        if len(under) != 1:
            return None
        if (other := placed[under[0]]) is _NO_FIELD:
            placed[under[0]] = field
        elif other.kind == field.kind == Kind.WORD:
            placed[under[0]] = Field(Kind.WORD, other.start, field.end)
        else:
            return None
    return tuple(placed)


def _are_justified(placed: dict[Fields, Fields | None]) -> bool:
    """Tell whether the numbers of each column start together or end together."""
    for column in zip(*filter(None, placed.values()), strict=True):
        numbers = [field for field in column if field.kind == Kind.NUMBER]
        starts, ends = {field.start for field in numbers}, {field.end for field in numbers}
        # Left-justified numbers may differ by their signs. Fortran's G format leaves room for an
        # exponent, so that its numbers end at one of two places.
        if (
            numbers
            and max(starts) - min(starts) > 1
            and len(ends) > 1
            and max(ends) - min(ends) != 4
        ):
            return False
    return True
