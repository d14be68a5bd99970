"""Figures of what matters: indices, interactions and main effects."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.report import words
from prefect_uq.report.canvas import (
    BLUE,
    GREY,
    LIGHT_BLUE,
    NothingToDraw,
    input_axis,
    panels,
    text,
    with_units,
)

# What a figure of the page's width can show and stay readable.
_MOST_BARS, _MOST_CURVES, _MOST_PAIRED, _MOST_EFFECTS, _MOST_ELEMENTS = 60, 6, 12, 8, 300
# A main effect is drawn at this many values, each averaged over this many draws of the others.
_EFFECT_STEPS, _EFFECT_DRAWS = 33, 256


def leaders(snapshot: Snapshot, output: str, most: int) -> list[str]:
    names = [
        row[0] for row in words.ranked(snapshot, output) if not words.is_group(snapshot, row[0])
    ]
    if not names:
        raise NothingToDraw(f"{output} has no indices")
    return names[:most]


def element_axis(snapshot: Snapshot, output: str) -> tuple[Floats, str]:
    layout = snapshot.outputs[output]
    along = np.array(layout.coordinates or range(layout.size), dtype=float)
    return along, text(layout.dims[0]) if len(layout.dims) == 1 else "element, in row order"


def indices(snapshot: Snapshot, output: str) -> Figure:
    if not (rows := words.ranked(snapshot, output)[:_MOST_BARS]):
        raise NothingToDraw(f"{output} has no indices")
    figure, (axes,) = panels(height=1.1 + len(rows) * (0.36 if len(rows) < 20 else 0.24))
    for k, shift, colour, name in ((1, -0.2, BLUE, "total"), (2, 0.2, LIGHT_BLUE, "first order")):
        parts: list[Any] = [row[k] for row in rows]
        value, low, high = (
            np.array([part[end] for part in parts]) for end in ("value", "low", "high")
        )
        whiskers = {
            "xerr": [value - low, high - value],
            "error_kw": {"linewidth": 1, "capsize": 1.5},
        }
        axes.barh(np.arange(len(rows)) + shift, value, 0.38, color=colour, label=name, **whiskers)
    labels = [text(words.label(snapshot, row[0])) for row in rows]
    if noise := words.noise(snapshot, output):
        reach = [[noise["value"] - noise["low"]], [noise["high"] - noise["value"]]]
        axes.barh(len(rows), noise["value"], 0.38, color=GREY, **whiskers | {"xerr": reach})
        labels.append("(noise)")
    axes.set_yticks(range(len(labels)), labels)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlim=(0, None))
    axes.set_xlabel(f"share of the variance of {text(output)}, with 95% interval")
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def elements(snapshot: Snapshot, output: str) -> Figure:
    if not snapshot.outputs[output].shape:
        raise NothingToDraw(f"{output} is not an array")
    names = leaders(snapshot, output, _MOST_CURVES)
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
    both[0].set_ylabel("share of the variance")
    figure.legend(both[0].lines, list(map(text, names)), loc="outside right upper")
    return figure


def interactions(snapshot: Snapshot, output: str) -> Figure:
    names = leaders(snapshot, output, _MOST_PAIRED)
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
    slant = {"rotation": 30, "ha": "right"} if max(map(len, names)) * len(names) > 70 else {}
    axes.set_xticks(ticks, [text(name, 20) for name in names[:-1]], **slant)
    axes.set_yticks(ticks, [text(name, 20) for name in names[1:]])
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.colorbar(image, label="second-order index")
    return figure


def effects(snapshot: Snapshot, output: str) -> Figure:
    terms, layout = snapshot.inputs.terms, snapshot.outputs[output]
    columns = [
        terms[name][0] for name in leaders(snapshot, output, _MOST_EFFECTS) if len(terms[name]) == 1
    ]
    if not columns:
        raise NothingToDraw("correlated inputs have no main effects of their own")
    surrogate, others = snapshot.surrogate(output), snapshot.sample.stage(0)[0][:_EFFECT_DRAWS]
    unit = np.tile(np.linspace(0.01, 0.99, _EFFECT_STEPS)[:, None], snapshot.inputs.d)
    x = snapshot.inputs.x(unit)
    grid = snapshot.inputs.space.from_values(x)
    figure, every = panels(len(columns), 2.2, sharey=True)
    for axes, column in zip(every, columns, strict=True):
        points = np.tile(others, (len(grid), 1, 1))
        points[:, column] = np.repeat(grid[:, column], len(others), axis=0)
        mean = surrogate.model.predict(points).reshape(len(grid), len(others), -1).mean(axis=1)
        curve = (surrogate.centre + surrogate.size * mean @ surrogate.loadings).mean(axis=1)
        discrete = list(snapshot.inputs.sampled.values())[column].discrete
        axes.plot(x[:, column], curve, "o" if discrete else "-", color=BLUE)
        axes.grid(axis="y")
        input_axis(axes, snapshot, column, x[:, column])
    figure.supylabel(f"mean of {with_units(output, layout.units)}", size=9.5)
    return figure
