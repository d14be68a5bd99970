"""The look that all figures share."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prefect_uq.arrays import Floats, Ints
from prefect_uq.files.dates import DATE_UNITS, date_text
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs

BLUE = "#1f5f99"
LIGHT_BLUE = "#9cc3e6"
ORANGE = "#d9822b"
RED = "#c0392b"
GREY = "#8a949e"
# A figure's width in inches, which fills the page's column.
WIDTH = 8.4
# The characters that fit on a line under one of four panels.
PANEL_CHARACTERS = 22
# An input's axis is logarithmic if its largest value is more than this multiple of its smallest...
_LOG_RANGE = 50
# ...and its median is below this share of its largest value.
_LOG_MEDIAN = 0.15
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "prefect-uq",
}
# Seconds in the units of a time axis.
_HOUR = 3600
_DAY = 24 * _HOUR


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


def with_units(name: str, units: str | None, width: int = 32) -> str:
    return text(f"{name} ({units})" if units else name, width, lines=3)


def input_axis(axes: Any, inputs: Inputs, column: int, x: Floats) -> None:
    """Label the x axis for an input whose values are `x`."""
    name = inputs.names[column]
    item = inputs.sampled[name]
    axes.set_xlabel(with_units(name, item.spec.get("units"), PANEL_CHARACTERS))
    if item.categories:
        codes = np.arange(len(item.categories))[:: -(-len(item.categories) // 8)]
        axes.set_xticks(codes, [text(item.categories[k], 10) for k in codes], rotation=30)
    elif 0 < _LOG_RANGE * x.min() < x.max() and np.median(x) < _LOG_MEDIAN * x.max():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4, integer=item.discrete)


def element_axis(layout: Layout) -> tuple[Floats, str]:
    """Return the position of each element of an array output along an axis, and its label."""
    along = np.array(layout.coordinates or range(layout.size), dtype=float)
    if len(layout.dims) != 1:
        return along, "element, in row order"
    if layout.coordinate_units != DATE_UNITS:
        return along, with_units(layout.dims[0], layout.coordinate_units)
    elapsed = along - along.min()
    unit, seconds = ("days", _DAY) if elapsed.max() > 2 * _DAY else ("hours", _HOUR)
    return elapsed / seconds, text(f"{unit} since {date_text(along.min())}", 40)


def thinned(n: int, most: int) -> Ints:
    """Pick at most `most` of n rows, the same ones every time."""
    return np.sort(np.random.default_rng(0).permutation(n)[:most])
