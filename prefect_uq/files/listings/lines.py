"""One line of a listing, split into fields that are numbers, dates or words."""

import re
from collections.abc import Iterator, Sequence
from enum import StrEnum
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from prefect_uq.files.cells import name_key
from prefect_uq.files.numbers import grouped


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


# Characters that may separate cells, in order of precedence: 1,5;2,5 has two cells.
DELIMITERS = ";|\t,"
# A line that is shown in a message is cut to this many characters.
_SHOWN_LENGTH = 100

# A listing has Fortran's carriage control if it has at least this many lines of text,
_MIN_CONTROLLED_LINES = 20
# and at least this share of them start with a space.
_MIN_INDENTED_SHARE = 0.8

# Fields are classified after every digit has been replaced by 1. Most lines of a long table then
# look alike, so that the result for one can be cached for the others.
_MASK_DIGITS = str.maketrans("023456789−", "111111111-")
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdDqQ][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_UNSIGNED}|\d+,\d+(?:[eE][-+]?\d+)?|nan|inf|infinity)", re.I)
# Fortran drops the letter E to make room for a three-digit exponent, as in 0.15+102. With a minus
# sign that could also be two numbers that touch, so it counts as a jumble until the table tells.
_BARE_EXPONENT = re.compile(r"[-+]?\d?\.\d+[-+]\d{3}(?![\d.])")
_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?"
_DATE = re.compile(
    rf"""(?: \d{{4}}[-/]\d\d?[-/]\d\d? | \d\d?/\d\d?/\d{{2,4}} | \d\d[-.]\d\d[-.]\d{{4}}
           | \d\d?-[a-z]{{3}}-\d{{2,4}} | [a-z]{{3}}-\d\d-\d{{4}} )
         (?:[T\ ]+{_CLOCK}(?:Z|[-+]\d\d:\d\d)?)?
         | {_CLOCK}""",
    re.I | re.X,
)
_JUMBLE = re.compile(
    r"(?=.*\d)[<>]?[-+.*\d](?:[-+.*:\d()#]|(?<=[\d.])[ed](?=[-+\d])|nan|in[fd])*", re.I
)
_PLACEHOLDER = re.compile(r"-{1,5}|n/?a|", re.I)
# One of several values that touch: a sign or a run of stars shows where the next one starts.
_TOUCHING = re.compile(
    rf"\*\*+|{_CLOCK}|{_BARE_EXPONENT.pattern}|[-+]?(?:{_UNSIGNED}|nan|infinity|inf)", re.I
)
# The brackets of a vector and the punctuation around a value, which are no part of it.
_WRAPPED = re.compile(r"""["(\[{]*(.*?)(?:%|(?<=\d)\*)?[")\]},:]*""")
_TOKEN = re.compile(r'"[^"]*"|(?:[^\s;|=()]|\((?<!\)\()|\)(?!\())+[=)]?|\([^\s;|]*|=')
_VECTOR = re.compile(r"[(\[][^()\[\]]*[)\]]")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|[%!@]|//)")
_RULE = re.compile(r"[-=*_+~#|.:^\s\u2500-\u257f]+")
_FRAMED = re.compile(r"([-=*#<>\[~+])\1*\s*[^\W\d](?:(?!\1\1).)*?(?:\1+|[\]<>]+)")
_DOT_LEADER = re.compile(r"\.{3,}|(?:\. ){2,}\.(?!\d)")
_ANY_NUMBER = re.compile(rf"(?<![\w.])[-+]?{_UNSIGNED}")
_PAGE = re.compile(r"\bpage\b\W*\d", re.I)
_MESSAGE = re.compile(
    r"\bwarning\b(?! summary)|^\W*(?:error|note|info)\b\W*[:\d]|not converge|no convergence"
    r"|\b(?:rejected|retry(?:ing)?|restart(?:ing|ed)?|cut(?:ting)? ?back|reducing|reduced to"
    r"|saving|writing|checkpoint)\b",
    re.I,
)


class Line:
    """A numbered line and its fields. `delimiter` is None if white space separates them."""

    __slots__ = ("delimiter", "fields", "is_text", "number", "raw", "shape", "text")

    def __init__(self, number: int, raw: str, widths: Sequence[int] | None = None) -> None:
        self.number, self.raw, self.text = number, raw, raw.expandtabs().rstrip()
        self.delimiter, self.fields, self.shape = _lexed(raw.translate(_MASK_DIGITS))
        # Whether the line has anything to read, which a blank line or a rule does not.
        self.is_text = not (self.is_blank or self.is_rule)
        if widths and self.shape and not self.is_comment:
            # A name that touches the first number hides it, unless the line is cut by its widths.
            fields = cut_by_widths(self.text, widths)
            shape = "".join(field.kind for field in fields).rstrip(Kind.EMPTY)
            if re.fullmatch("w*[nse]+", shape) and shape.count(Kind.NUMBER) > self.numbers:
                self.delimiter, self.fields, self.shape = None, fields[: len(shape)], shape

    def __str__(self) -> str:
        return " ".join(self.text.split())[:_SHOWN_LENGTH]

    @property
    def numbers(self) -> int:
        """How many fields hold digits that are meant as numbers."""
        return self.shape.count(Kind.NUMBER) + self.shape.count(Kind.JUMBLE)

    @property
    def words(self) -> int:
        return self.shape.count(Kind.WORD)

    @property
    def is_blank(self) -> bool:
        return not self.text.strip(" ,;")

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    @property
    def is_rule(self) -> bool:
        """Whether the line is only dashes, stars or the like."""
        return bool(_RULE.fullmatch(self.text))

    @property
    def is_message(self) -> bool:
        """Whether the line reads like a solver's warning or a report of its progress."""
        return self.words > 0 and _is_message(self.text)

    @property
    def has_page_number(self) -> bool:
        return self.words > 0 and "page" in self.text.lower() and bool(_PAGE.search(self.text))

    @property
    def frame(self) -> str:
        """The character on both sides of a title such as *** Results ***, or else nothing."""
        match = _FRAMED.fullmatch(self.text.strip())
        return match[1] if match and self.words else ""

    @property
    def is_named(self) -> bool:
        """Whether the line starts with a word, as a row does that starts with a name."""
        return self.shape.startswith(Kind.WORD)

    @property
    def is_padded(self) -> bool:
        """Whether extra spaces place the fields, as they do in a table of fixed columns."""
        return "  " in self.text and self.delimiter is None

    @property
    def has_wide_gaps(self) -> bool:
        """Whether the fields are further apart than the words of a sentence."""
        return bool(re.search(r"\S(?:  +|\s*[\t|;]\s*|,)\S", self.raw.strip(" #%!")))

    @property
    def indent(self) -> int:
        return len(self.text) - len(self.text.lstrip())

    @property
    def dot_leader(self) -> re.Match | None:
        """Match the dots that lead from a name to its value, if the line has any."""
        return _DOT_LEADER.search(self.text) if self.is_named and "." in self.text else None

    @property
    def wording(self) -> str:
        """The line's words without the numbers, which may change from one step to the next."""
        return _wording(self.text)

    @property
    def value_ends(self) -> set[int]:
        """The places where the fields other than words end."""
        return {field.end for field in self.fields if field.kind != Kind.WORD}

    def cell(self, field: Field) -> str:
        return self.text[field.start : field.end]

    @property
    def cells(self) -> list[str]:
        return [self.cell(field) for field in self.fields]


def numbered_lines(text: str, widths: Sequence[int] | None = None) -> list[Line]:
    """Split a listing into lines. A form feed, which starts a printed page, becomes a space."""
    lines = _without_carriage_control(text.replace("\f", " ").split("\n"))
    return [Line(number, raw, widths) for number, raw in enumerate(lines, start=1)]


def _without_carriage_control(lines: list[str]) -> list[str]:
    """Blank the first character where it tells a line printer to skip a line (0) or a page (1)."""
    starts = [line[0] for line in lines if line]
    if len(starts) < _MIN_CONTROLLED_LINES or starts.count(" ") < _MIN_INDENTED_SHARE * len(starts):
        return lines
    # A digit alone on its line is taken for a control. Before more text it needs better evidence.
    has_pages = any(
        re.match(r"1(?:[A-Za-z]|\s*$)", x) or (x[:1] == "1" and _PAGE.search(x)) for x in lines
    )
    is_strict = has_pages and set(starts) <= set(" 01+-")
    control = re.compile(r"^[01](?![\d.,;])" if is_strict else r"^[01]\s*$")
    return [control.sub(" ", line) for line in lines]


@lru_cache(maxsize=4096)
def _is_message(text: str) -> bool:
    return bool(_MESSAGE.search(text))


@lru_cache(maxsize=4096)
def _wording(text: str) -> str:
    return name_key(_ANY_NUMBER.sub("", text))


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
def _lexed(masked: str) -> tuple[str | None, tuple[Field, ...], str]:
    """Return the delimiter, the fields and the shape of a line whose digits are masked."""
    delimiter = next((mark for mark in DELIMITERS if _is_delimited(masked, mark)), None)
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
    masked = _DOT_LEADER.sub(lambda dots: " " * len(dots[0]), masked)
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
