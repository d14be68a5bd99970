"""Figures of what matters: indices and interactions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report import ranking
from prefect_uq.report.canvas import (
    BLUE,
    GREY,
    LIGHT_BLUE,
    ORANGE,
    NothingToDraw,
    element_axis,
    panels,
    text,
)
from prefect_uq.report.ranking import Interval

# What a figure of the page's width can show and stay readable.
_MOST_BARS, _MOST_CURVES, _MOST_PAIRED, _MOST_ELEMENTS = 60, 6, 12, 300
_BAR_CHARACTERS, _CHARACTERS_ACROSS = 50, 90


def _leaders(snapshot: Snapshot, output: str, most: int) -> list[str]:
    if not (rows := ranking.factors(snapshot, output)):
        raise NothingToDraw(f"{output} has no indices")
    shown = ranking.folded(rows)[0]
    return [row.name for row in (shown if len(shown) > 1 else rows[:2])[:most]]


def indices(snapshot: Snapshot, output: str) -> Figure:
    if not (rows := ranking.folded(ranking.ranked(snapshot, output))[0][:_MOST_BARS]):
        raise NothingToDraw(f"{output} has no indices")
    return _bars(
        output,
        {ranking.label(snapshot, row.name): row[1:] for row in rows},
        {"total": BLUE, "first order": LIGHT_BLUE},
        ranking.noise(snapshot, output),
    )


def shapley(snapshot: Snapshot, output: str) -> Figure:
    if not (rows := ranking.folded(ranking.singles(snapshot, output))[0][:_MOST_BARS]):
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


def elements(snapshot: Snapshot, output: str) -> Figure:
    if not snapshot.outputs[output].shape:
        raise NothingToDraw(f"{output} is not an array")
    names = _leaders(snapshot, output, _MOST_CURVES)
    along, label = element_axis(snapshot, output)
    step = slice(None, None, -(-len(along) // _MOST_ELEMENTS))
    figure, both = panels(2, sharey=True)
    for axes, order, title in zip(both, ("total", "first"), ("total", "first order"), strict=True):
        for name in names:
            found = snapshot.sensitivity[output].sel(input=name)
            value, low, high = (
                found[f"{order}_by_element{end}"].values.ravel()[step]
                for end in ("", "_low", "_high")
            )
            (line,) = axes.plot(along[step], value, marker="o" if len(along) < 12 else "")
            axes.fill_between(
                along[step], low, high, color=line.get_color(), alpha=0.2, linewidth=0
            )
        axes.set(xlabel=label, title=title, ylim=(0, 1.02))
        axes.locator_params(axis="x", nbins=4)
    both[0].set_ylabel("share of the variance")
    labels = [text(ranking.label(snapshot, name), 24, lines=3) for name in names]
    figure.legend(both[0].lines, labels, loc="outside right upper")
    return figure


def interactions(snapshot: Snapshot, output: str) -> Figure:
    names = _leaders(snapshot, output, _MOST_PAIRED)
    if len(names) < 2:
        raise NothingToDraw("there is no pair of independent inputs")
    pairs, factors = snapshot.pairs(output), list(snapshot.inputs.terms)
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
    across = down = [text(ranking.label(snapshot, name), _BAR_CHARACTERS) for name in names]
    if max(map(len, across)) * len(names) > _CHARACTERS_ACROSS:
        # The names would collide, so the columns get the rows' numbers. The first has no row.
        down = [f"{name}  ({k})" for k, name in enumerate(down, start=1)]
        across = [f"({k})" for k in range(1, len(names) + 1)]
        axes.set_xlabel(
            f"(1) is {text(ranking.label(snapshot, names[0]), _BAR_CHARACTERS)}", loc="left"
        )
    axes.set_xticks(ticks, across[:-1])
    axes.set_yticks(ticks, down[1:])
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.colorbar(image, label="second-order index")
    return figure
