"""The coordinates in which surrogates see the inputs.

An output can be much simpler as a function of, say, an input's logarithm than of its value. So a
*point* describes each input on four *scales*, and each surrogate uses the scale that suits it best.
An array of points has shape (n, d, 4). Every coordinate is centred and has about unit variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats

# The four scales index the last axis of a point. Stored campaigns hold these numbers.
UNIT = 0  # the input's cumulative probability
SCORE = 1  # its normal score if it is unbounded, and otherwise the same as UNIT
VALUE = 2  # its value
LOG = 3  # its logarithm if it stays well above zero, and otherwise the same as VALUE

# Probabilities are kept at least this far from 0 and 1.
_MIN_PROBABILITY = 1e-12
# The number of points in the grid that is used for integrals over one input.
_GRID_POINTS = 1024
# The normal scores of the quantiles that give an input's extremes, its spread and its median.
_REFERENCE_SCORES = np.array([-4.5, -1.0, 0.0, 1.0, 4.5])
# The distance between the quantiles at scores −1 and 1, for a uniform input of unit variance.
_UNIFORM_WIDTH = 2.365
# The same distance for a normal input of unit variance.
_NORMAL_WIDTH = 2.0
# An input's logarithm is used only if its lower tail is shorter than this many times that distance.
_MAX_LOG_TAIL = 5
# Two scales count as the same if their coordinates differ by less than this everywhere.
_SAME_SCALE = 0.02


def inside_cube(unit: Floats) -> Floats:
    """Keep probabilities away from 0 and 1, where an unbounded input would be infinite."""
    return np.clip(unit, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)


@dataclass(frozen=True)
class Axis:
    """What a surrogate needs to know of one input's distribution."""

    quantile: Callable[[Floats], Floats]
    probability: Callable[[Floats], Floats]
    bounded: bool = True
    categorical: bool = False
    levels: float = np.inf  # how many values it can take
    discrete: bool = False


@dataclass(frozen=True)
class Scaling:
    """The constants that centre and scale the coordinates of one numeric input."""

    ends: Floats | None  # the ends of its range, if it is bounded
    median: float
    width: float  # the distance between two quantiles on either side of the median
    log_width: float | None  # the same for its logarithm, if that is used
    log_floor: float  # smaller values are raised to this before their logarithm is taken
    spread: float  # the distance between those two quantiles' coordinates


class Space:
    """Turns input values (n, d) into points (n, d, 4), centred and of about unit spread.

    If input values are given without the last few inputs, those take the values in `held_at`.
    `is_constrained` says that constraints rule some values out. `combinations` then lists the
    possible ones, if all inputs are discrete.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        held_at: Sequence[float] = (),
        combinations: Floats | None = None,
        is_constrained: bool = False,
    ) -> None:
        self._held_at, self.combinations = held_at, combinations
        self.is_constrained = is_constrained
        self.axes = list(axes)
        self.d = len(self.axes)
        self.categorical: Bools = np.array([axis.categorical for axis in axes])
        probabilities = ndtr(_REFERENCE_SCORES)
        self._quantiles = [axis.quantile(probabilities) for axis in axes]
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
        return np.stack([self.coordinates(i, x[:, i]) for i in range(self.d)], axis=1)

    def scaling(self, i: int) -> Scaling:
        least, low, median, high, most = self._quantiles[i]
        if low == high:
            low, high = least, max(most, np.nextafter(least, np.inf))
        spread = _UNIFORM_WIDTH if self.axes[i].bounded else _NORMAL_WIDTH
        # If an input comes close to zero, its logarithm has a very long tail and is not used.
        has_log = least > 0 and np.log(median / least) < _MAX_LOG_TAIL * np.log(high / low)
        log_width = np.log(high / low) if has_log else None
        return Scaling(self._ends[i], median, high - low, log_width, least / 10, spread)

    def coordinates(self, i: int, x: Floats) -> Floats:
        """Return the coordinates (n, 4) of the values x of input i."""
        axis = self.axes[i]
        unit = inside_cube(axis.probability(x))
        uniform = (unit - 0.5) * np.sqrt(12)
        if axis.categorical:
            return np.column_stack([uniform] * 4)
        scaling = self.scaling(i)
        if scaling.ends is not None:
            # Values outside the input's range all have the probability 0 or 1. The scale is
            # continued linearly there, so that such runs still get different coordinates.
            start, end = scaling.ends
            uniform = uniform + (x - np.clip(x, start, end)) / (end - start) * np.sqrt(12)
        value = logarithm = (x - scaling.median) / scaling.width * scaling.spread
        if scaling.log_width is not None:
            logarithm = np.log(np.maximum(x, scaling.log_floor) / scaling.median)
            logarithm = logarithm / scaling.log_width * scaling.spread
        return np.column_stack(
            [uniform, uniform if axis.bounded else ndtri(unit), value, logarithm]
        )

    @cached_property
    def grid(self) -> Floats:
        """Points at evenly spaced probabilities of each input, for integrals over one input."""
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
        """Return the number of regression columns that input i needs."""
        return len(np.unique(self.grid[:, i, UNIT])) - 1 if self.categorical[i] else 1

    def columns(self, points: Floats, scale: int, inputs: Sequence[int] | None = None) -> Floats:
        """Return the points on one scale, as a matrix for regression.

        A numeric input has one column. A categorical input has an indicator column for each
        category except the first.
        """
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
