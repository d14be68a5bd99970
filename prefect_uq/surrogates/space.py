"""The coordinates in which surrogates see the inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats

# A run is described on four scales at once, and each surrogate picks the one that suits it:
# its probability, its normal score where the input is unbounded, its value, and its logarithm.
UNIT, SCORE, VALUE, LOG = range(4)
_TINY = 1e-12
_GRID_POINTS = 1024
# Normal scores at which an input is sized up: its far ends, one deviation each way, and its median.
_MARKS = np.array([-4.5, -1.0, 0.0, 1.0, 4.5])
# The distance between the second and fourth of those, for a uniform and a normal of unit variance.
_UNIFORM_WIDTH, _NORMAL_WIDTH = 2.365, 2.0
# A logarithm is used only if its lower tail is within this many of those widths.
_LONGEST_LOG_TAIL = 5
# Two scales that differ by less than this, in standard deviations, are the same.
_SAME_SCALE = 0.02


def inside_cube(unit: Floats) -> Floats:
    """Keep probabilities off 0 and 1, where an unbounded input would be infinite."""
    return np.clip(unit, _TINY, 1 - _TINY)


@dataclass(frozen=True)
class Axis:
    """What a surrogate needs to know of one input's distribution."""

    quantile: Callable[[Floats], Floats]
    probability: Callable[[Floats], Floats]
    bounded: bool = True
    categorical: bool = False
    levels: float = np.inf  # how many values it can take
    discrete: bool = False


class Space:
    """Turns input values (n, d) into points (n, d, 4), centred and of about unit spread.

    The last axes may be `held_at` one value each, which fills in for columns that are not given.
    """

    def __init__(self, axes: Sequence[Axis], held_at: Sequence[float] = ()) -> None:
        self._held_at = held_at
        self.axes = list(axes)
        self.d = len(self.axes)
        self.categorical: Bools = np.array([axis.categorical for axis in axes])
        marks = ndtr(_MARKS)
        self._marks = [axis.quantile(marks) for axis in axes]
        self._ends = [
            axis.quantile(np.array([np.finfo(float).tiny, 1])) if axis.bounded else None
            for axis in axes
        ]

    def from_unit(self, unit: Floats) -> Floats:
        unit = inside_cube(unit)
        x = np.column_stack([axis.quantile(u) for axis, u in zip(self.axes, unit.T, strict=False)])
        return self.from_values(x)

    def from_values(self, x: Floats) -> Floats:
        if x.shape[1] < self.d:
            x = np.hstack([x, np.tile(self._held_at, (len(x), 1))])
        return np.stack([self._column(i, x[:, i]) for i in range(self.d)], axis=1)

    def _column(self, i: int, x: Floats) -> Floats:
        axis = self.axes[i]
        unit = inside_cube(axis.probability(x))
        flat = (unit - 0.5) * np.sqrt(12)
        if axis.categorical:
            return np.column_stack([flat] * 4)
        if (ends := self._ends[i]) is not None:
            # Runs beyond the range keep their distance from it, or they would pile up on its end.
            start, end = ends
            flat = flat + (x - np.clip(x, start, end)) / (end - start) * np.sqrt(12)
        least, low, median, high, most = self._marks[i]
        if low == high:
            low, high = least, max(most, np.nextafter(least, np.inf))
        spread = _UNIFORM_WIDTH if axis.bounded else _NORMAL_WIDTH
        value = logarithm = (x - median) / (high - low) * spread
        # The logarithm of an input that comes close to zero would have a far longer tail.
        if least > 0 and np.log(median / least) < _LONGEST_LOG_TAIL * np.log(high / low):
            logarithm = np.log(np.maximum(x, least / 10) / median) / np.log(high / low) * spread
        return np.column_stack([flat, flat if axis.bounded else ndtri(unit), value, logarithm])

    @cached_property
    def grid(self) -> Floats:
        """Equally likely points along every axis, for one-dimensional integrals."""
        unit = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
        return self.from_unit(np.tile(unit[:, None], self.d))

    @cached_property
    def scales(self) -> list[int]:
        """The scales that differ from each other for these inputs."""
        kept: list[int] = []
        for scale in (SCORE, LOG, VALUE, UNIT):
            here = self.grid[:, :, scale]
            if not any(
                np.allclose(here, self.grid[:, :, other], atol=_SAME_SCALE) for other in kept
            ):
                kept.append(scale)
        return kept

    def width(self, i: int) -> int:
        """Return how many of `columns` an input takes."""
        return len(np.unique(self.grid[:, i, UNIT])) - 1 if self.categorical[i] else 1

    def columns(self, points: Floats, scale: int, inputs: Sequence[int] | None = None) -> Floats:
        """Return plain regression columns: one per input, and one per category after the first."""
        chosen = list(range(self.d) if inputs is None else inputs)
        if not self.categorical[chosen].any():
            return points[:, chosen, scale]
        parts = []
        for i in chosen:
            column = points[:, i, scale, None]
            if self.categorical[i]:
                column = (column == np.unique(self.grid[:, i, scale])[1:]) * 2.0
            parts.append(column)
        return np.hstack(parts)
