"""Main effects: what an output does, on average, as one input moves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.display.axes import ElementAxis, input_axis, possible_range, value_axis
from prefect_uq.display.canvas import (
    BLUE,
    GREY,
    ORANGE,
    NothingToDraw,
    panels,
    stacked,
    text,
)
from prefect_uq.display.quantities import input_values
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.sensitivity.conditional import ConditionalSampler
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.space import inside_cube

# The most that the figure can show and stay readable.
_MAX_INPUTS = 8
_MAX_INPUTS_OF_ARRAY = 3
_MAX_CATEGORIES = 6
# The quantile levels at which an input is set, to draw a curve across its range...
_ACROSS = np.linspace(0.01, 0.99, 33)
# ...and to draw an array at a low, middle and high value of the input.
_LOW_TO_HIGH = np.array([0.05, 0.5, 0.95])
# Each value is averaged over this many draws of the other inputs.
_DRAWS = 256
# An array with fewer elements than this has each one marked on its curves.
_MAX_MARKED = 12


def effects(results: IndexResults, output: str) -> Figure:
    columns = _leading_columns(results, output)
    if results.outputs[output].shape:
        return _curves(results, output, columns[:_MAX_INPUTS_OF_ARRAY])
    figure, every = panels(len(columns), 2.3, sharey=True)
    for axes, column in zip(every, columns, strict=True):
        values, means = _means_given(results, output, column, _ACROSS)
        is_discrete = list(results.inputs.sampled.values())[column].discrete
        axes.plot(values, means[:, 0], "o" if is_discrete else "-", color=BLUE)
        axes.grid(axis="y")
        input_axis(axes, results.inputs, column, values)
    _label_means(figure, results, output)
    return figure


def _label_means(figure: Figure, results: IndexResults, output: str) -> None:
    """Give the y axis that all panels share one label."""
    first, units = figure.axes[0], results.outputs[output].units
    label = value_axis(
        first.yaxis, f"mean of {output}", units, [axes.dataLim.intervaly for axes in figure.axes]
    )
    first.set_ylabel("")
    figure.supylabel(label, size=9.5)


def _leading_columns(results: IndexResults, output: str) -> list[int]:
    """Return the columns of the inputs that matter, ranked by Shapley effect if there is one."""
    inputs = results.inputs
    shares = {inputs.names.index(r.name): r.shapley for r in ranking.singles(results, output)}
    if not shares:
        if not (rows := ranking.factors(results, output)):
            raise NothingToDraw(f"{output} has no indices")
        shares = {inputs.terms[r.name][0]: r.total for r in rows if len(inputs.terms[r.name]) == 1}
    if not shares:
        raise NothingToDraw("dependent inputs need sensitivity.shapley for their main effects")
    columns = [column for column, share in shares.items() if not ranking.matters_little(share)]
    return (columns or list(shares))[:_MAX_INPUTS]


def _curves(results: IndexResults, output: str, columns: list[int]) -> Figure:
    """Draw the whole array at a few values of each input."""
    items = [results.inputs.sampled[results.inputs.names[column]] for column in columns]
    found = [
        _means_given(results, output, column, _ACROSS if item.categories else _LOW_TO_HIGH)
        for column, item in zip(columns, items, strict=True)
    ]
    along = ElementAxis.magnifying(
        results.outputs[output], np.vstack([means for _, means in found])
    )
    marker = "o" * (len(along.positions) < _MAX_MARKED)
    figure, every = stacked(len(columns), 1.7)
    for axes, column, item, (values, means) in zip(every, columns, items, found, strict=True):
        colours: list[Any] = [None] * _MAX_CATEGORIES if item.categories else [BLUE, GREY, ORANGE]
        title, labels = input_values(results.inputs.names[column], item, values, digits=3)
        curves = [
            axes.plot(along.positions, mean, marker=marker, color=colour)[0]
            for mean, colour in zip(along.averaged(means), colours, strict=False)
        ]
        axes.grid(axis="y")
        axes.legend(
            curves,
            [text(label, 16) for label in labels[: len(curves)]],
            title=text(title, 16, lines=2),
            alignment="left",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    along.label(every[-1])
    _label_means(figure, results, output)
    return figure


def _means_given(
    results: IndexResults, output: str, column: int, levels: Floats
) -> tuple[Floats, Floats]:
    """Return an input's distinct values at the quantile `levels`, and the mean output at each.

    Dependent inputs move with it. The means have the shape (values, elements).
    """
    inputs, surrogate = results.inputs, results.snapshot.predictor.surrogate(output)
    scores = ndtri(inside_cube(inputs.dependent(qmc.Sobol(inputs.d, rng=0).random(_DRAWS))))
    if inputs.is_constrained[column]:
        scores, levels = _allowed_given(inputs, scores, column, levels)
    else:
        shifts = ndtri(levels)[:, None, None] - scores[:, [column]]
        scores = (scores + shifts * inputs.copula[column]).reshape(-1, inputs.d)
    components = surrogate.model.predict(inputs.space.from_unit(ndtr(scores)))
    means = components.reshape(len(levels), _DRAWS, -1).mean(axis=1)
    x = inputs.sampled[inputs.names[column]].quantile(levels)
    values = np.unique(x)
    means = np.array([means[x == value].mean(axis=0) for value in values])
    predicted = surrogate.centre + surrogate.size * means @ surrogate.loadings
    runs = results.snapshot.training.y[output]
    return values, np.clip(predicted, *surrogate.bounds).clip(*possible_range(runs))


def _allowed_given(
    inputs: Inputs, scores: Floats, column: int, levels: Floats
) -> tuple[Floats, Floats]:
    """Set a constrained input to each of its quantile `levels`, and redraw those tied to it.

    Return a copy of `scores` for each level, and those levels in the input's stated distribution.
    """
    fixed = scores[np.argsort(scores[:, column])[(levels * len(scores)).astype(int)]]
    sampler, order = ConditionalSampler(inputs.scores), np.roll(np.arange(inputs.d), -column)
    # Every level gets the same random numbers, which keeps the curve smooth.
    drawn = [
        sampler.draw(np.tile(a, (len(scores), 1)), scores, order, [1], np.random.default_rng(0))[0]
        for a in fixed
    ]
    return np.vstack(drawn), ndtr(fixed[:, column])
