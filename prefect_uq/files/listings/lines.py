"""One line of a listing, and what kind of line it is."""

import re
from collections.abc import Sequence
from functools import lru_cache

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.fields import (
    DOT_LEADER,
    UNSIGNED,
    Field,
    Kind,
    cut_by_widths,
    split_line,
)

# A line that is shown in a message is cut to this many characters.
_SHOWN_LENGTH = 100
# A listing with fewer lines than this is never taken to have Fortran's carriage control.
_MIN_CONTROLLED_LINES = 20
# With carriage control, at least this share of the lines start with a space.
_MIN_INDENTED_SHARE = 0.8
# The mark that starts a comment. A spreadsheet's error such as #N/A is no comment.
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|[%!@]|//)")
# Only dashes, stars, box-drawing characters and the like.
_RULE = re.compile(r"[-=*_+~#|.:^\s\u2500-\u257f]+")
# A title between two runs of one character, or in brackets.
_FRAMED = re.compile(r"([-=*#<>\[~+])\1*\s*[^\W\d](?:(?!\1\1).)*?(?:\1+|[\]<>]+)")
# A number that stands by itself, and is not part of a name such as J12.
_ANY_NUMBER = re.compile(rf"(?<![\w.])[-+]?{UNSIGNED}")
# The codes by which a program colours its output for a terminal.
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# A page's number.
_PAGE = re.compile(r"\bpage\b\W*\d", re.I)
# Words by which a solver's warnings and reports of progress are recognised.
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
        self.delimiter, self.fields, self.shape = split_line(raw)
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
        return DOT_LEADER.search(self.text) if self.is_named and "." in self.text else None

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
    lines = _without_carriage_control(_COLOUR.sub("", text).replace("\f", " ").split("\n"))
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
