"""The parts that a report is made of. Questions give them, and `report/` lays them out.

Text may hold users' names, marked by `display.names.named`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from prefect_uq.display.numbers import Interval

# The report draws figures for at most this many outputs, or other subjects, of one question.
MAX_SUBJECTS_WITH_FIGURES = 8
# A table of up to this many inputs is shown whole. In a longer one, the negligible are folded away.
MAX_UNFOLDED_ROWS = 10
# A share below this may be ignored.
NEGLIGIBLE = 0.01
# A share of at least this is worth naming in a sentence.
NOTABLE = 0.05


@dataclass(frozen=True)
class Heading:
    text: str
    level: Literal[2, 3] = 2


@dataclass(frozen=True)
class Paragraph:
    """A "finding" is set larger than plain text, and a "quiet" remark smaller."""

    text: str
    style: Literal["", "finding", "quiet"] = ""
    # Set in bold before the text.
    label: str = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    """A table with no rows is left out, and one with no `heads` has no header."""

    heads: tuple[str, ...] = ()
    rows: list[tuple[str, ...]] = field(default_factory=list)
    # The rows of inputs that matter little, which the page hides until they are asked for.
    folded: list[tuple[str, ...]] = field(default_factory=list)


@dataclass(frozen=True)
class Details:
    """The numbers behind a figure, which the reader can open and close."""

    table: Table
    is_open: bool


@dataclass(frozen=True)
class ShareGrid:
    """Shares from 0 to 1, as `shares[row][column]`. Each cell is shaded by its value."""

    corner: str
    shares: dict[str, dict[str, Interval | None]]


@dataclass(frozen=True)
class Plot:
    """A figure, as `Result.plot(kind, subject)` draws it. It is left out if it has no data."""

    kind: str
    subject: str | None
    title: str
    caption: str


Block = Heading | Paragraph | Bullets | Table | Details | ShareGrid | Plot
