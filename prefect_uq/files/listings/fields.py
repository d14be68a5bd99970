"""Splitting a line of a listing into fields, and telling numbers from dates and words."""

import re
from collections.abc import Iterator, Sequence
from enum import StrEnum
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from prefect_uq.files.numbers import grouped

# A number without its sign, with any of the exponent letters of C and Fortran.
UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdDqQ][-+]?\d+)?"
# The dots that lead from a name to its value.
DOT_LEADER = re.compile(r"\.{3,}|(?:\. ){2,}\.(?!\d)")

# Characters that may separate cells, in order of precedence: 1,5;2,5 has two cells.
_DELIMITERS = ";|\t,"
# Fields are classified after every digit has been replaced by 1. Most lines of a long table then
# look alike, so that the result for one can be cached for the others.
_MASK_DIGITS = str.maketrans("023456789−", "111111111-")
# One number, which may have a decimal comma.
_NUMBER = re.compile(rf"[-+]?(?:{UNSIGNED}|\d+,\d+(?:[eE][-+]?\d+)?|nan|inf|infinity)", re.I)
# Fortran drops the letter E to make room for a three-digit exponent, as in 0.15+102. With a minus
# sign that could also be two numbers that touch, so it counts as a jumble until the table tells.
_BARE_EXPONENT = re.compile(r"[-+]?\d*\.\d+[-+]\d{3}(?![\d.])")
# A time such as 1:30 or 01:30:15.
_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?"
# A date in one of the usual orders, a time, or both.
_DATE = re.compile(
    rf"""(?: \d{{4}}[-/]\d\d?[-/]\d\d? | \d\d?/\d\d?/\d{{2,4}}
           | \d\d(?:-\d\d-|\.\d\d\.)\d{{4}}
           | \d\d?-[a-z]{{3}}-\d{{2,4}} | [a-z]{{3}}-\d\d-\d{{4}} )
         (?:[T\ ]+{_CLOCK}(?:Z|[-+]\d\d:\d\d)?)?
         | {_CLOCK}""",
    re.I | re.X,
)
# Digits among signs, points and stars, in any arrangement, or Windows' forms of NaN.
_JUMBLE = re.compile(
    r"(?=.*\d)[<>]?[-+.*\d](?:[-+.*:\d()#]|(?<=[\d.])[ed](?=[-+\d])|[qs]?nan|in[fd])*"
    r"|[-+]?nan\(\w+\)?",
    re.I,
)
# What stands in a cell that has no value.
_PLACEHOLDER = re.compile(r"-{1,5}|n/?a|", re.I)
# One of several values that touch: a sign or a run of stars shows where the next one starts.
_TOUCHING = re.compile(
    rf"\*\*+|{_CLOCK}|{_BARE_EXPONENT.pattern}|[-+]?(?:{UNSIGNED}|nan|infinity|inf)", re.I
)
# A value inside the brackets of a vector, or before a mark or punctuation that is no part of it.
_WRAPPED = re.compile(r"""["(\[{]*(.*?)(?:%|(?<=\d)\*)?[")\]},:]*""")
# Quoted text, or characters up to a space. It also ends after "=", and between ")" and "(".
_TOKEN = re.compile(r'"[^"]*"|(?:[^\s;|=()]|\((?<!\)\()|\)(?!\())+[=)]?|\([^\s;|]*|=')
# A pair of brackets with no others inside.
_VECTOR = re.compile(r"[(\[][^()\[\]]*[)\]]")


class Kind(StrEnum):
    """What a field holds. The letters of a line's fields, joined, are its `shape`."""

    NUMBER = "n"
    DATE = "d"  # a date or a time
    STARS = "s"  # what Fortran prints for a number that does not fit its field
    JUMBLE = "j"  # digits that are not one number, such as two numbers with no space between
    EMPTY = "e"  # an empty cell, or a placeholder such as N/A
    WORD = "w"


class Field(NamedTuple):
    """A field's kind, and its place in the line with tabs expanded."""

    kind: Kind
    start: int
    end: int


def split_line(raw: str) -> tuple[str | None, tuple[Field, ...], str]:
    """Return a line's delimiter, its fields, and their kinds as a string of letters."""
    return _split_masked(raw.translate(_MASK_DIGITS))


def kind_of(cell: str) -> Kind:
    """Classify the text of one cell."""
    if _NUMBER.fullmatch(cell) or grouped(cell):
        return Kind.NUMBER
    if _PLACEHOLDER.fullmatch(cell):
        return Kind.EMPTY
    if _DATE.fullmatch(cell):
        return Kind.DATE
    if _BARE_EXPONENT.fullmatch(cell) and "+" in cell[1:]:
        return Kind.NUMBER
    if not cell.strip("*"):
        return Kind.STARS
    return Kind.JUMBLE if _JUMBLE.fullmatch(cell) else Kind.WORD


def cut_by_widths(text: str, widths: Sequence[int]) -> tuple[Field, ...]:
    """Return a field for each of a fixed format's columns."""
    return tuple(_trimmed(text, a, b) for a, b in pairwise(accumulate(widths, initial=0)))


def split_at_spaces(text: str) -> tuple[Field, ...]:
    """Return the fields of a line, with its tabs expanded, that white space separates."""
    return _split_at_spaces(text.translate(_MASK_DIGITS))


def split_at(delimiter: str, raw: str) -> tuple[Field, ...]:
    """Return a field for each cell between delimiters. A quoted cell may hold the delimiter."""
    text, mark = raw.expandtabs(), re.escape(delimiter)
    cells = re.finditer(rf'(?:^|{mark})( *"(?:[^"]|"")*" *(?={mark}|$)|[^{mark}]*)', raw)
    spans = [cell.span(1) for cell in cells]
    if raw.startswith(delimiter) and spans[0] != (0, 0):
        spans.insert(0, (0, 0))
    if text != raw:
        spans = [(len(raw[:a].expandtabs()), len(raw[:b].expandtabs())) for a, b in spans]
    return tuple(_trimmed(text, a, b) for a, b in spans)


def _trimmed(text: str, start: int, end: int) -> Field:
    """Return the field between two places, without the spaces, quotes or brackets around it."""
    kind, left, right = _value_in(text[start:end])
    return Field(kind, start + left, start + right)


@lru_cache(maxsize=4096)
def _value_in(cell: str) -> Field:
    """Return the kind of a cell's contents, and where in the cell they start and end."""
    start, cell = len(cell) - len(cell.lstrip(' "')), cell.strip(' "')
    inner = _WRAPPED.fullmatch(cell)
    if inner and inner[1] and (kind := kind_of(inner[1].replace("−", "-"))) != Kind.WORD:
        return Field(kind, start + inner.start(1), start + inner.end(1))
    return Field(Kind.WORD if cell else Kind.EMPTY, start, start + len(cell))


@lru_cache(maxsize=4096)
def _split_masked(masked: str) -> tuple[str | None, tuple[Field, ...], str]:
    """Return the delimiter, the fields and the shape of a line whose digits are masked."""
    delimiter = next((mark for mark in _DELIMITERS if _is_delimited(masked, mark)), None)
    if delimiter is None:
        fields = _split_at_spaces(masked.expandtabs())
    else:
        fields = split_at(delimiter, masked)
        if delimiter in "|\t":
            # Bars frame a table and tabs indent it, so no cell lies outside the outermost ones.
            filled = [k for k, field in enumerate(fields) if field.end > field.start]
            fields = fields[filled[0] : filled[-1] + 1]
    return delimiter, fields, "".join(field.kind for field in fields)


def _is_delimited(masked: str, mark: str) -> bool:
    """Tell whether `mark` separates the line's cells, with one value in each."""
    if mark not in masked:
        return False
    if mark == ",":
        with_commas = [word for word in masked.split() if "," in word]
        is_decimal = len(masked.split()) > 1 and all(kind_of(w) == Kind.NUMBER for w in with_commas)
        if is_decimal or "," not in _VECTOR.sub("", masked):
            return False
    text, cells = masked.expandtabs(), split_at(mark, masked)
    for cell in (cell for cell in cells if cell.kind == Kind.WORD):
        inside = [field.kind for field in _split_at_spaces(text[cell.start : cell.end])]
        if inside.count(Kind.NUMBER) > inside.count(Kind.WORD):
            return False
    return any(cell.kind in (Kind.NUMBER, Kind.DATE, Kind.JUMBLE) for cell in cells)


def _split_at_spaces(masked: str) -> tuple[Field, ...]:
    masked = DOT_LEADER.sub(lambda dots: " " * len(dots[0]), masked)
    masked = _VECTOR.sub(_without_separating_commas, masked)
    return tuple(
        field for token in _TOKEN.finditer(masked) for field in _fields_in(masked, *token.span())
    )


def _without_separating_commas(vector: re.Match) -> str:
    """Turn (1.5,2.5) into (1.5 2.5). With spaces and no points, the commas are decimal marks."""
    text = vector[0]
    is_numbers = all(kind_of(part) != Kind.WORD for part in re.split(r"[,\s]+", text[1:-1]))
    has_decimal_commas = "." not in text and bool(re.search(r"\d +[-+]?\d", text))
    return text.replace(",", " ") if is_numbers and not has_decimal_commas else text


def _fields_in(masked: str, start: int, end: int) -> Iterator[Field]:
    """Yield the fields in a run of characters that has no spaces: none, one, or several."""
    if not masked[start:end].strip("()[]{},") or masked[start:end] == "*":
        # A lone bracket belongs to a vector, and a lone star marks a value or frames a box.
        return
    field = _trimmed(masked, start, end)
    cell = masked[field.start : field.end]
    if field.kind == Kind.JUMBLE:
        parts = list(_TOUCHING.finditer(cell))
        are_all = "".join(part[0] for part in parts) == cell
        # Where two digits or points meet, nothing shows which number they belong to.
        are_parted = all(b[0][0] not in "1." or a[0][0] == "*" for a, b in pairwise(parts))
        # Whole numbers around a hyphen are as likely to be one name, such as 12-14.
        if are_all and are_parted and not re.fullmatch(r"\d+(-\d+)+", cell):
            for part in parts:
                yield Field(kind_of(part[0]), field.start + part.start(), field.start + part.end())
            return
    yield field
