"""A table in a listing: its rows, the lines above them, and what those lines say of it."""

import re
from collections import Counter
from dataclasses import dataclass, field

from prefect_uq.errors import InputError
from prefect_uq.files.listings.fields import Kind
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import has_like_name, is_named_row, is_numeric_row

# A header has at most this many lines of text.
_MAX_HEADER_LINES = 8
# The first rows of a table are enough to tell its layout.
_SAMPLE_ROWS = 50
# A message lists at most this many of a file's tables.
_MAX_TABLES_SHOWN = 4
# A unit that stands apart from its column's name, as in "time (s)".
_UNIT = re.compile(r"\s+(?:\([^()]*\)|\[[^\[\]]*\])")


class NotInListing(InputError):
    """The file lacks the heading, table, row or match that was asked for, so a default applies."""


@dataclass(eq=False)
class Table:
    """`above` has the lines between the previous table and the first row.

    `rows` is empty if a header was printed with nothing below it.
    """

    above: list[Line]
    rows: list[Line] = field(default_factory=list)
    # Rows that sum up the others. They are read only when asked for by name or as the last row.
    summaries: list[Line] = field(default_factory=list)
    # Rows that could as well be a header or a remark. No value may depend on them.
    doubtful_rows: list[Line] = field(default_factory=list)
    # Whether the text above could be a mere interruption of the previous table.
    may_continue: bool = False
    # The header, and the numbers of lines above and of rows from which it was worked out.
    _header: tuple[tuple[int, int], list[Line]] | None = field(default=None, init=False, repr=False)

    def __str__(self) -> str:
        text = self.text_above
        below = f", below {str(text[-1])!r}" if text else ""
        if not self.rows:
            return f"line {self.start}{below}: no rows"
        return f"line {self.start}{below}: {self.rows[0]}"

    @property
    def start(self) -> int:
        """The number of the first row's line, or of the line where that row would be."""
        return self.rows[0].number if self.rows else self.above[-1].number + 1

    @property
    def end(self) -> int:
        """The number of the table's last line."""
        return max(
            (part[-1].number for part in (self.rows, self.summaries) if part), default=0
        ) or (self.start - 1)

    @property
    def sample(self) -> list[Line]:
        return self.rows[:_SAMPLE_ROWS]

    @property
    def width(self) -> int:
        """The commonest number of fields in a row."""
        if not self.rows:
            return len(self.text_above[-1].text.split())
        counts = Counter(len(row.shape) for row in self.sample)
        return max(counts, key=lambda count: (counts[count], count))

    @property
    def text_above(self) -> list[Line]:
        return [line for line in self.above if line.is_text]

    @property
    def header(self) -> list[Line]:
        """The lines that name the columns, from the top. It is empty if the table has none."""
        size = len(self.above), min(len(self.rows), _SAMPLE_ROWS)
        if self._header is None or self._header[0] != size:
            self._header = size, self._find_header() if self.rows else self.text_above[-1:]
        return self._header[1]

    def _find_header(self) -> list[Line]:
        found: list[Line] = []
        for line in reversed(self.above):
            if not line.is_text:
                if found:
                    break
            elif found and not (line.has_wide_gaps and _could_be_header(line)):
                break
            else:
                found.insert(0, line)
                if len(found) == _MAX_HEADER_LINES or not _could_be_header(line):
                    break
        if not found or not _could_be_header(found[-1]):
            return []
        # The last line may hold only the ends of the longest names.
        is_continued = found[-1].has_wide_gaps or found[-1].indent > found[0].indent + 1
        return (
            found if any(map(self._is_header_line, found if is_continued else found[-1:])) else []
        )

    @property
    def title(self) -> Line | None:
        """The last line of text above the header that is not a solver's message."""
        text = self.text_above
        earlier = text[: len(text) - len(self.header)]
        return next((line for line in reversed(earlier) if not line.is_message), None)

    @property
    def is_uniform(self) -> bool:
        """Whether there are several rows, all with the same words among several numbers."""
        rows = self.sample
        return len(rows) > 1 and rows[0].numbers > 1 and len({_words_of(row) for row in rows}) == 1

    @property
    def is_certain(self) -> bool:
        """Whether this is surely a table, unlike a line such as "Version 2.1" in a banner."""
        rows = self.sample
        if not rows or any(map(is_numeric_row, rows)):
            return True
        most_values = max(len(row.shape) - row.words for row in rows)
        named = [row for row in rows if is_named_row(row)]
        if len(named) > 1 and most_values > 1 and any(row.numbers for row in named):
            return True
        if len(named) > 1 and has_like_name(named[0], named[1]):
            return True
        header = self.header
        is_regular = (
            bool(named)
            or self.is_uniform
            or (rows[0].shape[0] in (Kind.NUMBER, Kind.DATE, Kind.STARS, Kind.JUMBLE))
        )
        if not (header and is_regular):
            return False
        if header[-1].numbers and most_values == 1:
            return False
        return header[-1].has_wide_gaps or (most_values > 1 and len(rows) > 1)

    def _is_header_line(self, line: Line) -> bool:
        """Tell whether a line has a name for each column, or spreads names across the columns."""
        if not line.words and not (line.is_comment and line.has_wide_gaps):
            return bool(line.shape) and not line.numbers and Kind.DATE not in line.shape
        widths = {len(row.shape) for row in self.sample}
        delimiter = self.rows[0].delimiter
        if any(len(names) in widths for names in header_splits(line, delimiter)):
            return not line.numbers or line.has_wide_gaps
        last = max(row.fields[-1].start for row in self.sample if row.fields)
        return line.has_wide_gaps and len(line.text) > min(last, self.rows[0].fields[-1].start - 8)


def described(numbered: list[Table], some: list[Table]) -> str:
    """List some tables for a message, each with its number among `numbered` if it has one."""
    labels = {table.start: f"table = {k}, " for k, table in enumerate(numbered, start=1)}
    lines = [f"{labels.get(table.start, '')}at {table}" for table in some[:_MAX_TABLES_SHOWN]]
    if len(some) > _MAX_TABLES_SHOWN:
        lines.append(f"and {len(some) - _MAX_TABLES_SHOWN:,} more")
    return "".join(f"\n  {line}" for line in lines)


def _words_of(row: Line) -> tuple[str, ...]:
    return tuple(row.cell(each) for each in row.fields if each.kind == Kind.WORD)


def _could_be_header(line: Line) -> bool:
    """Rule out messages, titles in a frame, and lines whose numbers are values and not labels."""
    is_framed = bool(line.frame) and not line.text.lstrip().startswith("[")
    has_values = line.numbers > 0 and (
        "=" in line.text or (line.numbers >= line.words and "." in line.text)
    )
    return not (
        line.is_message or is_framed or line.has_page_number or (has_values and not line.is_comment)
    )


def header_splits(line: Line, delimiter: str | None) -> list[list[str]]:
    """Return the ways to split a line into names of columns, the likeliest first."""
    # Gnuplot, NumPy, OpenFOAM and Dakota write the header as a comment.
    raw = re.sub(r"^\s*(?:[#%!@]+|//)", "", line.raw) if line.is_comment else line.raw
    splits = []
    if delimiter and delimiter in raw:
        mark = re.escape(delimiter)
        cells = re.findall(rf'(?:^|{mark}) *("(?:[^"]|"")*"|[^{mark}]*)', raw)
        names = [cell.strip().strip('"') for cell in cells]
        splits += [names, [name for name in names if name]]
    text = raw.replace("|", "  ").strip()
    return [*splits, *word_splits(text), re.split(r"\s{2,}|\t", text)]


def word_splits(text: str) -> list[list[str]]:
    """Split a header into its words, and again with each unit kept with the name before it."""
    # OpenFOAM puts the names of a vector's components in parentheses.
    unwrapped = re.sub(r"(?<!\S)\(+([^()]*\s[^()]*)\)+", r"\1", text)
    words = [word.strip('"') for word in re.findall(r'"[^"]*"|[^\s,;]+', unwrapped)]
    return [words, [name.replace("\0", " ") for name in _with_units_attached(text).split()]]


def _with_units_attached(text: str) -> str:
    """Replace the spaces in and before each unit by a NUL, so that it stays with its name."""
    return _UNIT.sub(lambda unit: "\0" + "\0".join(unit[0].split()), text)
