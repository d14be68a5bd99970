"""A graph's counterpart of an array of points: the inputs' coordinates on each scale."""

from collections.abc import Callable, Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.graph.tables import nearest, normal_score
from prefect_uq.surrogates.graph.tensors import Tensor, hstack
from prefect_uq.surrogates.space import LOG, SCORE, UNIT, VALUE, Space, inside_cube


class GraphPoints:
    """Adds to the graph what `Space.from_values` computes, as far as the models ask for it.

    `values` has a finite column (n, 1) for each input, in which a category is its position.
    `probability(i, x)` is the graph's form of the function `probability` of axis i.
    """

    def __init__(
        self, space: Space, values: Sequence[Tensor], probability: Callable[[int, Tensor], Tensor]
    ) -> None:
        self._space, self._values, self._probability = space, values, probability
        self._probabilities: dict[int, Tensor] = {}
        self._coordinates: dict[tuple[int, int], Tensor] = {}

    def constant(self, value: Floats | float) -> Tensor:
        """Return a number as a column (n, 1), or m numbers as a matrix (n, m)."""
        return self._values[0] * 0 + value

    def coordinate(self, i: int, scale: int) -> Tensor:
        """Return ``points[:, [i], scale]``."""
        axis = self._space.axes[i]
        if axis.categorical or (scale == SCORE and axis.bounded):
            scale = UNIT
        if (i, scale) not in self._coordinates:
            add = self._of_category if axis.categorical else self._of_number
            self._coordinates[i, scale] = add(i, scale)
        return self._coordinates[i, scale]

    def coordinates(self, inputs: Sequence[int], scale: int) -> Tensor:
        """Return ``points[:, inputs, scale]``."""
        return hstack([self.coordinate(i, scale) for i in inputs])

    def columns(self, scale: int, inputs: Sequence[int] | None = None) -> Tensor:
        """Return what `Space.columns` does."""
        space, parts = self._space, []
        for i in range(space.d) if inputs is None else inputs:
            column = self.coordinate(i, scale)
            if space.categorical[i]:
                column = column.equals(np.unique(space.grid[:, i, scale])[1:]).where(2.0, 0.0)
            parts.append(column)
        return hstack(parts)

    def _of_category(self, i: int, scale: int) -> Tensor:
        # Models compare categories' coordinates for equality, so they are looked up, not computed.
        positions = np.arange(self._space.axes[i].levels)
        coordinates = self._space.coordinates(i, positions)[:, scale]
        return nearest(positions, self._values[i]).take_from(coordinates)

    def _of_number(self, i: int, scale: int) -> Tensor:
        x, scaling = self._values[i], self._space.scaling(i)
        if scale == LOG and scaling.log_width is not None:
            logarithm = (x.at_least(scaling.log_floor) / scaling.median).log()
            return logarithm / scaling.log_width * scaling.spread
        if scale in (VALUE, LOG):
            return (x - scaling.median) / scaling.width * scaling.spread
        if i not in self._probabilities:
            self._probabilities[i] = self._probability(i, x).clip(*inside_cube(np.arange(2.0)))
        if scale == SCORE:
            return normal_score(self._probabilities[i])
        centred = self._probabilities[i] - 0.5
        if scaling.ends is not None:
            start, end = scaling.ends
            centred = centred + (x - x.clip(start, end)) / (end - start)
        return centred * np.sqrt(12)
