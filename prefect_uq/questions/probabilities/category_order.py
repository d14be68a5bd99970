"""Normal scores in which each input's categories run from the commonest to the rarest.

The order in which a study lists categories means nothing. But a rare category in the middle of the
list is a thin slice of its input's normal score, which importance sampling hardly ever hits. At the
end of the list it is a tail, and is sampled as well as any other rare event.
"""

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import Floats
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import inside_cube

# A probability is kept this far from the neighbouring categories, so that rounding cannot move it
# into one of them. It is less than any tail that runs reach, so their scores survive being stored.
_CLEARANCE = 1e-13


class RarestLastScores(Scores):
    """Scores whose `unit` and `from_unit` still use the study's own cumulative probabilities.

    A correlated or constrained input keeps its order, since the copula and the allowed regions
    refer to it.
    """

    def __init__(self, inputs: Inputs) -> None:
        is_correlated = np.count_nonzero(inputs.copula, axis=1) > 1
        self._orders = {
            column: _Order(item.law.pk)
            for column, item in enumerate(inputs.sampled.values())
            if item.categories and not (is_correlated[column] or inputs.is_constrained[column])
        }
        super().__init__(
            inputs.space,
            inputs.copula,
            lambda unit: inputs.x(self._as_listed(unit)),
            inputs.regions,
        )

    def unit(self, u: Floats) -> Floats:
        return self._as_listed(super().unit(u))

    def from_unit(self, unit: Floats) -> Floats:
        unit = unit.copy()
        for column, order in self._orders.items():
            unit[:, column] = order.as_sorted(unit[:, column])
        return super().from_unit(unit)

    def points_at(self, z: Floats, is_narrow: bool = False) -> Floats:
        # The table of points is coarse, and would round the categories' probabilities.
        z = z.copy() if self._orders else z
        for column, order in self._orders.items():
            z[:, column] = order.middle_scores(z[:, column])
        return super().points_at(z, is_narrow)

    def _as_listed(self, unit: Floats) -> Floats:
        unit = unit.copy()
        for column, order in self._orders.items():
            unit[:, column] = order.as_listed(unit[:, column])
        return unit


class _Order:
    """Converts one input's cumulative probabilities between the listed and the sorted order."""

    def __init__(self, probabilities: Floats) -> None:
        order = np.argsort(-probabilities, kind="stable")
        # These three arrays have an entry for each category, the commonest first.
        self._widths = probabilities[order]
        self._listed_starts = (np.cumsum(probabilities) - probabilities)[order]
        self._sorted_starts = np.cumsum(self._widths) - self._widths

    def as_listed(self, unit: Floats) -> Floats:
        return self._moved(unit, self._sorted_starts, self._listed_starts)

    def as_sorted(self, unit: Floats) -> Floats:
        return self._moved(unit, self._listed_starts, self._sorted_starts)

    def middle_scores(self, z: Floats) -> Floats:
        """Move each score to the middle of its category."""
        middles = ndtri(inside_cube(self._sorted_starts + self._widths / 2))
        return np.array(middles[np.searchsorted(ndtri(self._sorted_starts[1:]), z)])

    def _moved(self, unit: Floats, starts: Floats, new_starts: Floats) -> Floats:
        rising = np.argsort(starts)
        category = rising[np.searchsorted(starts[rising][1:], unit)]
        offset = np.clip(unit - starts[category], _CLEARANCE, self._widths[category] - _CLEARANCE)
        return np.array(new_starts[category] + offset)
