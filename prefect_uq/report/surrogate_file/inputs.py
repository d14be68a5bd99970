"""The first part of the graph: from the values that a user gives to the surrogates' points."""

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import CampaignError
from prefect_uq.files.numbers import SAVED_PRECISION
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.one_input import Input
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tables import Table, TableError, nearest, tabulate_probability
from prefect_uq.surrogates.graph.tensors import Graph, Tensor
from prefect_uq.surrogates.space import inside_cube

# An unbounded input's table goes this much further from the median than the furthest quantile that
# a surrogate tells apart, since SciPy may give that quantile only roughly.
_TAIL_MARGIN = 1.1
# A table ends here at the latest, so that its width is finite.
_FURTHEST_END = 1e307


def category_codes(item: Input) -> Floats:
    """Return the number that stands for each category in the file.

    Categories that are all numbers, or true and false, stand for themselves. Any others are
    numbered from 0.
    """
    categories = item.categories or []
    is_numeric = not any(isinstance(category, str) for category in categories)
    if is_numeric and len(set(map(float, categories))) == len(categories):
        return np.array(categories, float)
    return np.arange(len(categories), dtype=float)


def as_fed(inputs: Inputs, x: Floats) -> dict[str, Floats]:
    """Return the file's inputs, by name, for the points x (n, d)."""
    return {
        name: category_codes(item)[column.astype(int)] if item.categories else column
        for (name, item), column in zip(inputs.sampled.items(), x.T, strict=True)
    }


class GraphInputs:
    """The graph's inputs by name (`given`), and the `points` that they stand for.

    `is_valid` (n, 1) is false for a point that has an unknown category or a value that is not
    finite. Such values are replaced, so that they cannot lead to an index outside a table.
    """

    def __init__(self, graph: Graph, inputs: Inputs) -> None:
        self._items = list((inputs.sampled | inputs.held).items())
        self.given = {name: graph.new_tensor() for name in inputs.names}
        self.is_valid = graph.constant(True, np.bool_)
        values = [self._read(self.given[name], item) for name, item in inputs.sampled.items()]
        values += [values[0] * 0 + value for value in inputs.held_at]
        self.points = GraphPoints(inputs.space, values, self._probability)

    def _read(self, given: Tensor, item: Input) -> Tensor:
        """Return an input's x as a column, and note where it is not valid."""
        column = given.reshape(1)
        is_finite = abs(column) <= np.finfo(float).max
        self.is_valid &= is_finite
        column = is_finite.where(column, 0.0)
        if not (item.categories or item.listed_numbers):
            return column
        numbers = category_codes(item) if item.categories else np.array(item.listed_numbers, float)
        order = np.argsort(numbers)
        index = nearest(numbers[order], column)
        level = index.take_from(numbers[order])
        # A level may have lost its last digits in a saved table.
        is_level = abs(column - level) <= abs(level) * SAVED_PRECISION
        if not item.categories:
            return is_level.where(level, column)
        self.is_valid &= is_level
        return index.take_from(order.astype(float))

    def _probability(self, i: int, x: Tensor) -> Tensor:
        name, item = self._items[i]
        try:
            return position_table(item)(x)
        except TableError as error:
            raise CampaignError(
                f"The surrogate cannot be exported: SciPy's distribution function of the input "
                f'{name} {error}. Revise the study to give it distribution = "empirical", or use '
                "`prefect-uq predict`."
            ) from None


def position_table(item: Input) -> Table:
    """Tabulate `item.position` over the range in which it matters to a surrogate."""
    with np.errstate(all="ignore"):
        median = item.quantile(np.array([0.5]))
        tails = item.quantile(inside_cube(np.arange(2.0)))
        tails = np.clip(median + _TAIL_MARGIN * (tails - median), -_FURTHEST_END, _FURTHEST_END)
    support = item.law.support()
    low, high = np.where(np.isfinite(support), support, tails).tolist()
    if item.discrete and not item.listed_numbers:
        # A whole number lies in the middle of its step in probability, which ends one further out.
        edges = [np.floor(low) - 1, np.floor(low), np.ceil(high), np.ceil(high) + 1]
        return tabulate_probability(item.position, edges, is_whole=True)
    kinks = item.spec["points"] if item.kind == "empirical" else []
    return tabulate_probability(item.position, [low, *(k for k in kinks if low < k < high), high])
