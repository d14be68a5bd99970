"""Finding a column by the name above it, in a header of one line or several."""

import re
from collections.abc import Callable
from itertools import chain, zip_longest

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.columns import Grid
from prefect_uq.files.listings.fields import Kind
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.table import Table, header_splits

# Where a name or a column starts and ends in the line.
Span = tuple[int, int]

# A name that stands over no number belongs to a column that is at most this many characters away.
_MAX_OFFSET = 4
# A word of a header. Bars may frame it.
_WORD = re.compile(r"[^\s|]+")
# A unit or a mark at the end of a name, as in T(K), or a column's number at its start, as in 2:T.
_DECORATION = re.compile(r"^\d+[:_]|\s*[(\[].*|[:,]$")


def column_names(table: Table, grid: Grid) -> list[list[str]]:
    """Return, for each column, what each line of the header says above it."""
    names: list[list[str]] = [[] for _ in range(grid.width)]
    for line in table.header:
        for column, name in zip(
            names, _names_in(line, grid, is_first=line is table.header[0]) or [], strict=False
        ):
            column += [name] if name else []
    return names


def places_of(name: str, table: Table, grid: Grid) -> list[int]:
    """Return the columns, from 0, that have a name above them."""
    # A title or a line of units may stand between the names and the rows.
    earlier = (line for line in reversed(table.text_above) if line not in table.header)
    attempts = chain([column_names(table, grid)], (_in_order(line, grid) for line in earlier))
    return next(filter(None, (_matching(name, columns) for columns in attempts)), [])


def is_named_in_header(name: str, table: Table) -> bool:
    """Tell whether a name's words stand in a table's header, whether or not over a column."""
    words = set(re.findall(r"\w+", name_key(" ".join(line.text for line in table.header))))
    return set(re.findall(r"\w+", name_key(name))) <= words


def unfilled_names(table: Table, grid: Grid, place: int) -> list[tuple[str, bool]]:
    """Return each name that has no column of its own, and whether it reaches over column `place`.

    Only names at or left of that column count. Such a name's column is blank in every row, or
    touches its neighbour in every row, so that counting the fields would miss it. That can be told
    only if the names end exactly where the numbers do.
    """
    spans = grid.spans()
    if grid.is_given or grid.delimiter or not table.header or not all(spans[: place + 1]):
        return []
    ends = {span[1] for span in spans if span}
    words = [f[1:] for fields in set(grid.fields) for f in fields if f.kind == Kind.WORD]
    text = _without_comment_mark(table.header[-1])
    names = list(re.finditer(r"\S+(?: \S+)*", text))
    if _is_each_word_a_name(table, grid, text):
        names = list(_WORD.finditer(text))
    if not _is_right_justified(table.header[-1], grid):
        return []
    last, found = spans[place], []
    # If the next column touches this one, a name that ends within it shows a misplaced seam.
    after = spans[place + 1] if place + 1 < len(spans) else None
    if last and after and after[0] <= last[1]:
        found += [(name[0], True) for name in names if after[0] < name.end() < after[1]]
    for name in names:
        is_over_text = any(_overlap(name.span(), span) for span in words)
        ends_in_number = any(span and span[0] < name.end() < span[1] for span in spans)
        has_column = not ends_in_number and any(name.start() < end <= name.end() for end in ends)
        if last and name.end() < last[1] and not (has_column or is_over_text):
            found.append((name[0], last[0] < name.end()))
    return found


def _is_right_justified(line: Line, grid: Grid) -> bool:
    """Tell whether every value of the rows ends exactly where a word of a padded line does."""
    word_ends = {word.end() for word in _WORD.finditer(_without_comment_mark(line))}
    # Where fields touch, the place at which they were parted is itself in question.
    value_ends = {
        field.end
        for fields in set(grid.fields)
        for field, following in zip_longest(fields, fields[1:])
        if field.kind != Kind.WORD
        and field.end
        and not (following and following.start == field.end)
    }
    return line.is_padded and value_ends <= word_ends


def _is_each_word_a_name(table: Table, grid: Grid, header: str) -> bool:
    """Tell whether words that only one space parts still name a column each.

    They do if each has its own dashes below it, or if the first ends just where a counter would
    before a number that touches it.
    """
    words, below = list(_WORD.finditer(header)), table.above[-1]
    if below.is_rule and len(below.text.split()) == len(words):
        return True
    end, seam = words[0].end(), re.compile(r" *\d+\d\.")
    return len(words) > grid.width and all(
        row.text[:end].strip().isdigit()
        and row.text[end : end + 1].isdigit()
        and seam.match(row.text)
        for row in grid.rows
    )


def _matching(name: str, columns: list[list[str]]) -> list[int]:
    """Return the columns that match a name best. An exact match comes before a partial one."""

    def in_words(wanted: str, parts: list[str]) -> bool:
        return f" {wanted} " in f" {' '.join(parts)} "

    tests: list[Callable[[str, list[str]], bool]] = [
        lambda wanted, parts: wanted == " ".join(parts),
        lambda wanted, parts: wanted in parts,
        lambda wanted, parts: wanted in [_DECORATION.sub("", part) for part in parts],
        in_words,
        lambda wanted, parts: in_words(wanted, [part.strip("()[]") for part in parts]),
    ]
    for test in tests:
        for normal in (lambda text: " ".join(text.split()), name_key):
            found = [k for k, c in enumerate(columns) if test(normal(name), list(map(normal, c)))]
            if found:
                return found
    return []


def _in_order(line: Line, grid: Grid) -> list[list[str]]:
    """Return a line's names, one for each column, or nothing if it has another number of them."""
    if line.numbers > line.words or line.is_message:
        return []
    for names in header_splits(line, grid.delimiter):
        if len(names) == grid.width:
            return [[name] for name in names]
        # One name may stand over a date and the time that follows it.
        time = grid.rows[0].shape.find(Kind.DATE * 2) + 1
        if time and len(names) == grid.width - 1:
            return [[name] for name in (*names[:time], "", *names[time:])]
        # Some programs end each row with a delimiter, or leave an empty column between others.
        filled = [k for k, span in enumerate(grid.spans()) if span] if grid.delimiter else []
        if filled and len(names) == len(filled):
            by_place = dict(zip(filled, names, strict=True))
            return [[by_place.get(k, "")] for k in range(grid.width)]
    return []


def _names_in(line: Line, grid: Grid, *, is_first: bool) -> list[str] | None:
    """Return what one line of a header says of each column: by order, or else by position."""
    in_order = [name for (name,) in _in_order(line, grid)]
    is_padded = any("  " in row.text for row in grid.rows[:50]) or _is_right_justified(line, grid)
    if grid.delimiter in (",", ";") or not is_padded or (grid.delimiter and in_order):
        return in_order or None
    spans = grid.spans()
    if in_order and not _is_count_an_accident(line, grid, spans):
        return in_order
    if is_first and not line.has_wide_gaps:
        return None
    # A name above a vector belongs to none of its components.
    vectors = [m.span() for m in re.finditer(r"\([^()a-z]*\d[ ,][^()]*\)", grid.rows[0].text)]
    return [
        "" if span and any(_overlap(span, vector) for vector in vectors) else name
        for name, span in zip(_by_position(line, spans), spans, strict=True)
    ]


def _is_count_an_accident(line: Line, grid: Grid, spans: list[Span | None]) -> bool:
    """Tell whether a line has a word for each column only by chance.

    That happens where some names have two words and some columns have no name. The line then
    mixes single spaces with wider gaps, in another pattern than the rows do.
    """

    def wide_gaps(text: str) -> list[bool]:
        return [len(gap) > 1 for gap in re.findall(r" +", text.strip())]

    pattern = wide_gaps(_without_comment_mark(line))
    if len(set(pattern)) < 2 or any(wide_gaps(row.text) == pattern for row in grid.rows[:50]):
        return False
    return _is_right_justified(line, grid) or _is_laid_out(line, spans)


def _is_laid_out(line: Line, spans: list[Span | None]) -> bool:
    """Tell whether a line's names are placed over the columns, and do not merely list them."""
    columns = [span for span in spans if span]
    names = [name.span() for name in re.finditer(r"\S+(?: \S+)*", _without_comment_mark(line))]
    if all(any(a == start or b == end for start, end in columns) for a, b in names):
        return True
    under = [[k for k, span in enumerate(columns) if _overlap(name, span)] for name in names]
    places = [k for each in under for k in each]
    return all(under) and len(set(places)) == len(places) and places[-1] == len(columns) - 1


def _by_position(line: Line, spans: list[Span | None]) -> list[str]:
    """Give each word to the columns that it stands over, or else to those of its neighbour."""
    words = list(_WORD.finditer(_without_comment_mark(line)))
    words = [word for word in words if word[0].strip("-=*_")]
    owners = [[k for k, s in enumerate(spans) if s and _overlap(word.span(), s)] for word in words]
    # The first words of a long name reach out to the left of right-justified numbers.
    for order, step in ((reversed(range(len(words) - 1)), 1), (range(1, len(words)), -1)):
        for k in order:
            left, right = sorted((k, k + step))
            if not owners[k] and words[right].start() - words[left].end() == 1:
                owners[k] = owners[k + step][:1] if step == 1 else owners[k + step][-1:]
    taken = {k for owner in owners for k in owner}
    for word, owner in zip(words, owners, strict=True):
        free = [(_distance(word.span(), s), k) for k, s in enumerate(spans) if s and k not in taken]
        if not owner and free and min(free)[0] <= _MAX_OFFSET:
            owner.append(min(free)[1])
    return [
        " ".join(word[0] for word, owner in zip(words, owners, strict=True) if k in owner)
        for k in range(len(spans))
    ]


def _without_comment_mark(line: Line) -> str:
    """Return a line's text with spaces in place of a leading # or the like."""
    if not line.is_comment:
        return line.text
    return re.sub(r"^\s*(?:[#%!@]+|//)", lambda mark: " " * len(mark[0]), line.text)


def _overlap(a: Span, b: Span) -> bool:
    return a[0] < b[1] and b[0] < a[1]


def _distance(a: Span, b: Span) -> int:
    return max(a[0] - b[1], b[0] - a[1])
