"""Main effects: what an output does, on average, as one input moves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.report import ranking
from prefect_uq.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    NothingToDraw,
    element_axis,
    input_axis,
    panels,
    text,
    with_units,
)
from prefect_uq.report.tables import input_value
from prefect_uq.surrogates.space import inside_cube

_MOST_INPUTS, _MOST_ARRAY_INPUTS, _MOST_CATEGORIES, _MOST_ELEMENTS = 8, 3, 6, 300
# The probabilities at which an input is set: across its range, and low, middle and high.
_ACROSS, _LOW_TO_HIGH = np.linspace(0.01, 0.99, 33), np.array([0.05, 0.5, 0.95])
# Each value is averaged over this many draws of the other inputs.
_DRAWS = 256
# An array's few elements are marked on its curves.
_MOST_MARKED = 12


def effects(snapshot: Snapshot, output: str) -> Figure:
    columns = _leading_columns(snapshot, output)
    if snapshot.outputs[output].shape:
        return _curves(snapshot, output, columns[:_MOST_ARRAY_INPUTS])
    figure, every = panels(len(columns), 2.3, sharey=True)
    for axes, column in zip(every, columns, strict=True):
        values, means = _means_given(snapshot, output, column, _ACROSS)
        is_discrete = list(snapshot.inputs.sampled.values())[column].discrete
        axes.plot(values, means[:, 0], "o" if is_discrete else "-", color=BLUE)
        axes.grid(axis="y")
        input_axis(axes, snapshot, column, values)
    figure.supylabel(with_units(f"mean of {output}", snapshot.outputs[output].units), size=9.5)
    return figure


def _leading_columns(snapshot: Snapshot, output: str) -> list[int]:
    """Correlated inputs can be ranked only by their Shapley effects."""
    inputs = snapshot.inputs
    shares = {inputs.names.index(r.name): r.shapley for r in ranking.singles(snapshot, output)}
    if not shares:
        if not (rows := ranking.factors(snapshot, output)):
            raise NothingToDraw(f"{output} has no indices")
        shares = {inputs.terms[r.name][0]: r.total for r in rows if len(inputs.terms[r.name]) == 1}
    if not shares:
        raise NothingToDraw("correlated inputs need sensitivity.shapley for their main effects")
    columns = [column for column, share in shares.items() if not ranking.matters_little(share)]
    return (columns or list(shares))[:_MOST_INPUTS]


def _curves(snapshot: Snapshot, output: str, columns: list[int]) -> Figure:
    """Draw the whole array at a few values of each input."""
    along, label = element_axis(snapshot, output)
    step = slice(None, None, -(-len(along) // _MOST_ELEMENTS))
    figure, every = panels(len(columns), 3.2, sharey=True)
    for axes, column in zip(every, columns, strict=True):
        name = snapshot.inputs.names[column]
        item = snapshot.inputs.sampled[name]
        levels = _ACROSS if item.categories else _LOW_TO_HIGH
        values, means = _means_given(snapshot, output, column, levels)
        colours: list[Any] = [None] * _MOST_CATEGORIES if item.categories else [BLUE, GREY, ORANGE]
        for value, mean, colour in zip(item.as_given(values), means, colours, strict=False):
            shown = text(input_value(value, digits=3), 16)
            marker = "o" * (len(along) < _MOST_MARKED)
            axes.plot(along[step], mean[step], marker=marker, color=colour, label=shown)
        axes.set_title(with_units(name, item.spec.get("units"), 28), size=9.5)
        axes.set_xlabel(label)
        axes.grid(axis="y")
        axes.legend(handlelength=1.2)
    every[0].set_ylabel(with_units(f"mean of {output}", snapshot.outputs[output].units))
    return figure


def _means_given(
    snapshot: Snapshot, output: str, column: int, levels: Floats
) -> tuple[Floats, Floats]:
    """Return an input's distinct values at these probabilities, and the mean output at each.

    Correlated inputs move with it. The means have the shape (values, elements).
    """
    inputs, surrogate = snapshot.inputs, snapshot.surrogate(output)
    scores = ndtri(inside_cube(inputs.dependent(qmc.Sobol(inputs.d, rng=0).random(_DRAWS))))
    shifts = ndtri(levels)[:, None, None] - scores[:, [column]]
    unit = ndtr(scores + shifts * inputs.copula[column]).reshape(-1, inputs.d)
    components = surrogate.model.predict(inputs.space.from_unit(unit))
    means = components.reshape(len(levels), _DRAWS, -1).mean(axis=1)
    x = inputs.sampled[inputs.names[column]].quantile(levels)
    values = np.unique(x)
    means = np.array([means[x == value].mean(axis=0) for value in values])
    predicted = surrogate.centre + surrogate.size * means @ surrogate.loadings
    return values, np.clip(predicted, *surrogate.bounds)
