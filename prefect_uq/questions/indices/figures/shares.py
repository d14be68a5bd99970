"""Figures of what matters: indices and interactions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.arrays import TINY
from prefect_uq.display.axes import ElementAxis
from prefect_uq.display.canvas import (
    BLUE,
    GREY,
    LIGHT_BLUE,
    MAX_OUTLINED,
    ORANGE,
    NothingToDraw,
    panels,
    stacked,
    text,
)
from prefect_uq.display.numbers import ENDS, Interval
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.results import IndexResults

# The most that a figure of the page's width can show and stay readable.
_MAX_BARS = 60
_MAX_CURVES = 6
_MAX_PAIRED_INPUTS = 12
# An array with fewer elements than this has each one marked on its curves.
_MAX_MARKED = 12
# The characters of a name that fit beside a bar.
_BAR_CHARACTERS = 50
# The characters that fit under the columns of the interactions, all names together.
_CHARACTERS_ACROSS = 90


def _leaders(results: IndexResults, output: str, most: int) -> list[str]:
    """Name at most `most` inputs with the largest total indices, and two if there are two."""
    if not (rows := ranking.factors(results, output)):
        raise NothingToDraw(f"{output} has no indices")
    shown = ranking.folded(rows)[0]
    return [row.name for row in (shown if len(shown) > 1 else rows[:2])[:most]]


def indices(results: IndexResults, output: str) -> Figure:
    if not (rows := ranking.folded(ranking.ranked(results, output))[0][:_MAX_BARS]):
        raise NothingToDraw(f"{output} has no indices")
    return _bars(
        output,
        {ranking.label(results, row.name): row[1:] for row in rows},
        {"total": BLUE, "first order": LIGHT_BLUE},
        ranking.noise(results, output),
    )


def shapley(results: IndexResults, output: str) -> Figure:
    if not (rows := ranking.folded(ranking.singles(results, output))[0][:_MAX_BARS]):
        raise NothingToDraw(f"{output} has no Shapley effects; sensitivity.shapley asks for them")
    colours = {"Shapley effect": BLUE, "full first order": LIGHT_BLUE, "independent total": ORANGE}
    return _bars(output, {row.name: row[1:] for row in rows}, colours)


def _bars(
    output: str,
    rows: dict[str, tuple[Interval, ...]],
    colours: dict[str, str],
    noise: Interval | None = None,
) -> Figure:
    """Draw a cluster of bars for each row, with one bar for each kind of index in `colours`."""
    inches_a_bar, thickness = 0.18 if len(rows) < 20 else 0.12, 0.8 / len(colours)
    figure, (axes,) = panels(height=1.1 + len(rows) * len(colours) * inches_a_bar)

    def draw(at: object, parts: Sequence[Interval], colour: str, label: str | None) -> None:
        value, low, high = np.transpose([[p["value"], p["low"], p["high"]] for p in parts])
        whiskers = {"xerr": [value - low, high - value], "error_kw": {"lw": 1, "capsize": 1.5}}
        axes.barh(at, value, 0.95 * thickness, color=colour, label=label, **whiskers)

    for k, (kind, colour) in enumerate(colours.items()):
        shift = (k - (len(colours) - 1) / 2) * thickness
        draw(np.arange(len(rows)) + shift, [row[k] for row in rows.values()], colour, kind)
    labels = [text(name, _BAR_CHARACTERS, lines=2 if len(rows) < 20 else 1) for name in rows]
    if noise:
        draw(len(rows), [noise], GREY, None)
        labels.append("(noise)")
    axes.set_yticks(range(len(labels)), labels)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlim=(0, None))
    axes.set_xlabel(f"share of the variance of {text(output)}, with 95% interval")
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    figure.legend(loc="outside upper right", ncols=len(colours))
    return figure


def elements(results: IndexResults, output: str) -> Figure:
    """Draw each leading input in a row of its own, so that no two curves can tangle."""
    if not results.outputs[output].shape:
        raise NothingToDraw(f"{output} is not an array")
    names = _leaders(results, output, _MAX_CURVES)
    found = results.stored.by_output[output].sel(input=names)
    keys = [*(f"total_by_element{end}" for end in ENDS.values()), "first_by_element"]
    curves = np.stack([found[key].values.reshape(len(names), -1) for key in keys], axis=1)
    along, std = (
        ElementAxis.smoothing(results.outputs[output], curves[:, 0]),
        found["std"].values.ravel(),
    )
    # An average is weighted by variance, as the indices of the whole array are.
    curves = along.averaged(curves, (std / (np.nanmax(std) + TINY)) ** 2)
    x, marker = along.positions, "o" * (len(along.positions) < _MAX_MARKED)
    figure, every = stacked(len(names), 0.95)
    for axes, name, (total, low, high, first) in zip(every, names, curves, strict=True):
        axes.fill_between(x, low, high, color=LIGHT_BLUE, lw=0, rasterized=len(x) > MAX_OUTLINED)
        axes.plot(x, total, color=BLUE, marker=marker, label="total")
        axes.plot(x, first, color=ORANGE, marker=marker, ms=3, lw=1, label="first order")
        label = text(ranking.label(results, name), 16, lines=3)
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.set(ylim=(0, 1.02), yticks=[0, 0.5, 1])
        axes.yaxis.set_major_formatter("{x:.0%}")
        axes.grid(axis="y")
    along.label(every[-1])
    figure.legend(handles=every[0].lines[:], loc="outside upper right", ncols=2)
    return figure


def interactions(results: IndexResults, output: str) -> Figure:
    names = _leaders(results, output, _MAX_PAIRED_INPUTS)
    if len(names) < 2:
        raise NothingToDraw("there is no pair of independent inputs")
    pairs, factors = results.pairs(output), list(results.inputs.terms)
    at = [factors.index(name) for name in names]
    value, low = (part[np.ix_(at[1:], at[:-1])] for part in (pairs.value, pairs.low))
    value = np.where(np.tri(len(at) - 1, dtype=bool), value, np.nan)
    figure, (axes,) = panels(height=1.5 + 0.32 * len(names))
    top = max(0.05, np.nan_to_num(value).max())
    image = axes.pcolormesh(value, cmap="Blues", vmin=0, vmax=top, edgecolors="white")
    for i, j in np.argwhere(np.isfinite(value)):
        colour = "white" if value[i, j] > 0.6 * top else "black" if low[i, j] > 0 else GREY
        weight = "bold" if low[i, j] > 0 else "normal"
        axes.text(
            j + 0.5,
            i + 0.5,
            f"{value[i, j]:.3f}",
            ha="center",
            va="center",
            color=colour,
            weight=weight,
            size=8.5,
        )
    ticks = np.arange(len(names) - 1) + 0.5
    across = down = [text(ranking.label(results, name), _BAR_CHARACTERS) for name in names]
    if max(map(len, across)) * len(names) > _CHARACTERS_ACROSS:
        # The names would overlap, so the columns are numbered and the rows give the key. The first
        # input has no row, so the axis label names it.
        down = [f"{name}  ({k})" for k, name in enumerate(down, start=1)]
        across = [f"({k})" for k in range(1, len(names) + 1)]
        axes.set_xlabel(
            f"(1) is {text(ranking.label(results, names[0]), _BAR_CHARACTERS)}", loc="left"
        )
    axes.set_xticks(ticks, across[:-1])
    axes.set_yticks(ticks, down[1:])
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.colorbar(image, label="second-order index")
    return figure
