"""The look that all figures share."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prefect_uq.arrays import Ints

BLUE = "#1f5f99"
LIGHT_BLUE = "#9cc3e6"
ORANGE = "#d9822b"
RED = "#c0392b"
GREY = "#8a949e"
# A figure's width in inches, which fills the page's column.
WIDTH = 8.4
# The characters that fit on a line under one of four panels.
PANEL_CHARACTERS = 22
# A band along more points than this is drawn as pixels, which keeps the page small.
MAX_OUTLINED = 200
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
    "timezone": "UTC",
    "svg.fonttype": "none",
    "svg.hashsalt": "prefect-uq",
}


class NothingToDraw(Exception):
    """This campaign has no data for this figure."""


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


def panels(count: int = 1, height: float = 3.2, **shared: Any) -> tuple[Figure, list[Any]]:
    """Return a figure with this many axes, in rows of at most four, each `height` inches high."""
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = Figure((WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def stacked(count: int, height: float) -> tuple[Figure, list[Any]]:
    """Return a figure with this many axes above one another, which share both scales."""
    figure = Figure((WIDTH, 0.7 + height * count), layout="constrained")
    return figure, list(figure.subplots(count, squeeze=False, sharex=True, sharey=True).ravel())


def text(name: object, width: int = 32, lines: int = 1) -> str:
    """Fit a user's name into so many characters and lines.

    Long names often differ only at their ends, so the middle is cut out. Dollar signs are
    escaped, since Matplotlib would read $...$ as mathematics.
    """
    name = shortened = str(name)
    kept = min(len(name), width * lines)
    while len(rows := textwrap.wrap(shortened, width, break_on_hyphens=False)) > lines:
        kept -= 1
        shortened = f"{name[: kept // 2]}…{name[len(name) - kept // 2 :]}"
    return "\n".join(rows).replace("$", r"\$")


def thinned(n: int, most: int) -> Ints:
    """Pick at most `most` of n rows, the same ones every time."""
    return np.sort(np.random.default_rng(0).permutation(n)[:most])
