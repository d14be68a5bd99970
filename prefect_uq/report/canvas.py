"""The look that all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats, Ints

BLUE, LIGHT_BLUE, ORANGE, RED, GREY = "#1f5f99", "#9cc3e6", "#d9822b", "#c0392b", "#8a949e"
WIDTH = 8.4  # inches, which fills the page's column
# An axis is logarithmic if its ends are this factor apart, and half its values lie in this share.
_LOG_RANGE, _LOG_MEDIAN = 50, 0.15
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


class NothingToDraw(Exception):
    """This campaign has no data for this figure."""


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


def panels(count: int = 1, height: float = 3.2, **shared: Any) -> tuple[Figure, list[Any]]:
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = Figure((WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def text(name: object, most: int = 32) -> str:
    """Keep a user's name as text, where Matplotlib would read $...$ as mathematics."""
    name = str(name)
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def with_units(name: str, units: str | None) -> str:
    return text(name, 24) + (f" ({text(units, 16)})" if units else "")


def input_axis(axes: Any, snapshot: Snapshot, column: int, x: Floats) -> None:
    """Label the x axis for an input whose values are `x`."""
    name = snapshot.inputs.names[column]
    item = snapshot.inputs.sampled[name]
    axes.set_xlabel(with_units(name, item.spec.get("units")))
    if item.categories:
        codes = np.arange(len(item.categories))[:: -(-len(item.categories) // 8)]
        axes.set_xticks(codes, [text(item.categories[k], 10) for k in codes], rotation=30)
    elif x.min() > 0 and x.max() > _LOG_RANGE * x.min() and np.median(x) < _LOG_MEDIAN * x.max():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4, integer=item.discrete)


def thinned(n: int, most: int) -> Ints:
    """Pick at most `most` of n rows, the same ones every time."""
    return np.sort(np.random.default_rng(0).permutation(n)[:most])
