"""Telling apart the tables in a solver's listing, which may also have log lines between rows."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from prefect_uq.files.numbers import is_value, parse_number

Line = tuple[int, str]

_CELL = re.compile(r"[^\s;|,]+")
_NUMBER = re.compile(r"[-+]?[\d.]+([eEdD][-+]?\d+)?")
_LOG_WORDS = re.compile(
    r"warn|error|converg|reject|retry|restart|cut ?back|reduc|\bnote\b|\binfo\b", re.I
)
# The first column carries on if its next step is within this factor of its last.
_STEADY_STEP = 2.0
_SHOWN_LENGTH = 80


@dataclass
class Block:
    """Rows of numbers, with the lines above them back to the previous rows."""

    above: list[Line]
    lines: list[Line] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    @property
    def heading(self) -> list[str]:
        return [text.strip() for _, text in self.above if re.search(r"[^\W\d]", text)]

    @property
    def title(self) -> str:
        """The last line of text above it, without the numbers that change from step to step."""
        return " ".join(_NUMBER.sub("", self.heading[-1]).split()) if self.heading else ""

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def has_header(self) -> bool:
        """Whether the line above it has a name for each column."""
        names = _CELL.findall(self.heading[-1].lstrip("#%! ")) if self.heading else []
        return len(names) == self.width > 1 and not any(map(is_value, names))

    def __str__(self) -> str:
        under = f", below {self.heading[-1][:_SHOWN_LENGTH]!r}" if self.heading else ""
        line, text = self.lines[0]
        return f"line {line}{under}: {' '.join(text.split())[:_SHOWN_LENGTH]}"

    def join(self, other: "Block") -> None:
        self.lines += other.above + other.lines
        self.rows += other.rows


def split_tables(lines: list[Line]) -> list[Block]:
    """Return the listing's tables. Text after a table's last row belongs to the next one."""
    cells = [_CELL.findall(text) for _, text in lines]
    flags = [list(map(is_value, row)) for row in cells]
    # Rows may start with a label only in a file that has no rows without one.
    labelled = not any(row and all(row) for row in flags)
    blocks, above = list[Block](), list[Line]()
    for line, row, values in zip(lines, cells, flags, strict=True):
        if not any(values) or not (
            2 * sum(values) >= len(row) if labelled else values[0] and 2 * sum(values) > len(row)
        ):
            above.append(line)
            continue
        if above or not blocks:
            blocks.append(Block(above))
            above = []
        blocks[-1].lines.append(line)
        blocks[-1].rows.append(row)
    tables: list[Block] = []
    for block in blocks:
        if tables and _continues(tables[-1], block):
            tables[-1].join(block)
        else:
            tables.append(block)
    # What follows may be a row that has gone wrong, which the table's reader must see.
    for table, rest in zip(tables, [*(t.above for t in tables[1:]), above], strict=False):
        table.lines += rest[
            : next((k for k, (_, text) in enumerate(rest) if not text.strip()), None)
        ]
    return tables


def _firsts(rows: list[list[str]]) -> list[float]:
    try:
        return [parse_number(row[0]) for row in rows]
    except ValueError:
        return []


def _continues(table: Block, block: Block) -> bool:
    """Tell whether the lines between are only a pause in one table."""
    if block.width != table.width:
        return False
    if not block.heading or _LOG_WORDS.search(" ".join(block.heading)):
        return True
    before, (now, *_) = _firsts(table.rows[-3:]), _firsts(block.rows[:1]) or [float("nan")]
    steps = [b - a for a, b in pairwise(before)]
    rising = bool(steps) and min(steps) > 0
    falls_back = rising and now <= before[-1]
    if block.title == table.title:
        # One row at each step makes a history, and so does a header repeated on each page.
        return not falls_back and (rising or len(block.rows) == 1)
    if table.has_header and block.has_header:
        return False
    goes_on = bool(before) and now > before[-1]
    is_steady = rising and 1 / _STEADY_STEP <= (now - before[-1]) / steps[-1] <= _STEADY_STEP
    if is_steady or (table.has_header and goes_on):
        return True
    begins_again = block.rows[0][0] == table.rows[0][0] and (rising or len(table.rows) == 1)
    is_set_off = not block.above[0][1].strip() or not block.above[-1][1].strip()
    is_new = falls_back and len(steps) > 1
    return not (is_new or (bool(table.heading) and (begins_again or is_set_off)))
