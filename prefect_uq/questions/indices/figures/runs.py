"""Figures of the evidence: the output, the surrogate's errors, and where the runs lie."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from prefect_uq.arrays import Floats
from prefect_uq.display.axes import ElementAxis, possible_range, value_axis
from prefect_uq.display.canvas import (
    BLUE,
    GREY,
    LIGHT_BLUE,
    MAX_OUTLINED,
    ORANGE,
    PANEL_CHARACTERS,
    NothingToDraw,
    panels,
    text,
    thinned,
)
from prefect_uq.errors import CampaignError
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.questions.indices.statistics import draw_outputs
from prefect_uq.questions.indices.stop import targets_of
from prefect_uq.store.runs import PLANNED

# The most points drawn, which keeps the page small at any number of runs.
_MAX_HELD_OUT_POINTS = 1500
_MAX_DESIGN_POINTS = 2000


def distribution(results: IndexResults, output: str) -> Figure:
    layout, runs = results.outputs[output], results.snapshot.training.typical(output)
    if output not in results.stored.by_output or len(runs) < 2 or not np.ptp(runs, axis=0).any():
        raise NothingToDraw(f"{output} has not varied")
    figure, (axes,) = panels(height=2.8)
    possible = possible_range(results.snapshot.training.y[output])
    if layout.shape:
        along = ElementAxis(layout)
        found = results.stored.by_output[output]["quantiles"].sel(
            quantile=[0.05, 0.25, 0.5, 0.75, 0.95]
        )
        x, q = along.positions, along.averaged(found.values.reshape(5, -1).clip(*possible))
        is_long = len(x) > MAX_OUTLINED
        band = {"color": LIGHT_BLUE, "lw": 0, "rasterized": is_long}
        axes.fill_between(x, q[0], q[4], alpha=0.5, label="middle 90%", **band)
        axes.fill_between(x, q[1], q[3], label="middle 50%", **band)
        axes.plot(x, q[2], color=BLUE, lw=0.7 if is_long else 1.5, label="median")
        along.label(axes)
        value_axis(axes.yaxis, output, layout.units, q)
    else:
        try:
            predicted = _draws(results, output)
        except CampaignError:
            predicted = runs[:0]
        both = np.vstack([predicted, runs])
        low, high = np.quantile(both, [0.001, 0.999], method="nearest").clip(*possible)
        span = (low, high) if low < high else (both.min(), both.max())
        if len(predicted):
            axes.hist(
                predicted, np.linspace(*span, 41), density=True, color=LIGHT_BLUE, label="surrogate"
            )
        edges = np.linspace(*span, int(np.clip(np.sqrt(2 * len(runs)), 6, 40)) + 1)
        axes.hist(runs, edges, density=True, histtype="step", color=BLUE, lw=1.4, label="runs")
        axes.set(ylabel="how often", yticks=[])
        value_axis(axes.xaxis, output, layout.units, span)
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def _draws(results: IndexResults, output: str) -> Floats:
    """Draw values of the output in the way that its quantiles were worked out, noise included."""
    surrogate = results.snapshot.predictor.surrogate(output)
    points = np.vstack(
        [
            *results.snapshot.predictor.base_matrices.stage(0),
            *results.snapshot.predictor.base_matrices.stage(1),
        ]
    )
    draws = draw_outputs(surrogate, surrogate.model.predict(points) @ surrogate.loadings)
    return np.clip(surrogate.centre + surrogate.size * draws, *surrogate.bounds)


def held_out(results: IndexResults, output: str) -> Figure:
    if output not in results.stored.by_output:
        raise NothingToDraw("there has been no check yet")
    surrogate, units = results.snapshot.predictor.surrogate(output), results.outputs[output].units
    validated = np.flatnonzero(np.repeat(surrogate.weights > 0, len(surrogate.centre)))
    picks = validated[thinned(len(validated), _MAX_HELD_OUT_POINTS)]
    runs = (surrogate.centre + surrogate.size * surrogate.deviations).ravel()[picks]
    errors = -surrogate.size * surrogate.residuals.ravel()[picks]
    figure, (left, right) = panels(2)
    dots = {
        "s": 14 if len(picks) < 300 else 4,
        "color": BLUE,
        "linewidths": 0,
        "rasterized": len(picks) > 300,
    }
    left.axline((runs[0], runs[0]), slope=1, color=GREY, linewidth=1, zorder=0)
    left.scatter(runs, runs + errors, **dots)
    right.axhline(0, color=GREY, linewidth=1, zorder=0)
    right.scatter(runs, errors, **dots)
    for axes in (left, right):
        axes.locator_params(axis="x", nbins=5)
        value_axis(axes.xaxis, f"simulated {output}", units, runs)
    value_axis(left.yaxis, "predicted", units, runs)
    value_axis(right.yaxis, "predicted − simulated", units, errors)
    return figure


def convergence(results: IndexResults, output: str) -> Figure:
    if output not in results.stored.by_output:
        raise NothingToDraw("there has been no check yet")
    history, targets = (
        results.stored.history.sel(output=output),
        targets_of(results.study.stop, output),
    )
    figure, (axes,) = panels(height=2.8)
    runs = history["runs"].values
    errors = {"cv_error": ("surrogate's error", BLUE), "index_error": ("indices' error", ORANGE)}
    for key, (label, colour) in errors.items():
        if (history[key] > 0).any():
            axes.plot(runs, history[key], "o-", color=colour, markersize=4, label=label)
            if key in targets:
                axes.axhline(
                    targets[key], color=colour, linestyle="--", linewidth=1, label="its target"
                )
    if not axes.lines:
        raise NothingToDraw(f"no check has measured an error of {output}")
    axes.set(xlabel="runs", ylabel="error", yscale="log")
    decades = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1]))
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    if runs[-1] > 20 * runs[0] > 0:
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(axis="y")
    figure.legend(loc="outside right upper")
    return figure


def design(results: IndexResults, output: str | None) -> Figure:
    inputs, rows = results.inputs, np.flatnonzero(results.snapshot.status != PLANNED)
    rows = rows[thinned(len(rows), _MAX_DESIGN_POINTS)]
    order = [
        i
        for row in (ranking.ranked(results, output) if output else [])
        for i in inputs.terms[row.name]
    ]
    columns = list(dict.fromkeys([*order, *range(inputs.d)]))[:3]
    pairs = list(combinations(columns, 2)) or [(0, -1)]
    figure, every = panels(len(pairs), 2.8 if len(pairs) > 1 else 4.0)
    for axes, (i, j) in zip(every, pairs, strict=True):
        up = results.snapshot.unit[rows, j] if j >= 0 else results.snapshot.group[rows]
        size = np.clip(1500 / max(len(rows), 1), 3, 22)
        dots = axes.scatter(
            results.snapshot.unit[rows, i],
            up,
            s=size,
            c=results.snapshot.group[rows],
            linewidths=0,
            rasterized=len(rows) > 200,
        )
        axes.set(
            xlabel=text(inputs.names[i], PANEL_CHARACTERS, lines=3),
            xlim=(0, 1),
            ylabel="group",
            box_aspect=1,
        )
        if j >= 0:
            axes.set(ylabel=text(inputs.names[j], PANEL_CHARACTERS, lines=3), ylim=(0, 1))
    if len(np.unique(results.snapshot.group[rows])) > 1:
        figure.colorbar(dots, ax=every, label="group", ticks=MaxNLocator(integer=True), shrink=0.8)
    return figure
