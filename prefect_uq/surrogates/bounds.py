"""What the runs say of how far an output can go, and keeping a surrogate within that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.surrogates.base import Data, Fit, Model

# An end's tail is the distance from the last run to the nearer quartile, over the distance between
# the quartiles. It is about 1 for a normal output, 0.5 for a uniform and 0.26 for an exponential.
# Below the first value the runs pile up there, and below the second they lie against a wall.
_PILED_TAIL, _WALL_TAIL = 0.4, 0.1
# Runs also pile up at zero if this many lie within this part of the interquartile range of it.
_MODE_RUNS, _MODE_WIDTH = 3, 0.15
_FEWEST_RUNS = 16
_FEWEST_TIES, _LEAST_TIED_SHARE = 4, 0.03
# A model may leave the runs' range by this many times that range, over its held-out error...
_REACH_PER_ACCURACY, _LEAST_REACH, _MOST_REACH = 0.1, 1.0, 1000.0
# ...so long as its far values, past this share of the range, add at most this much variance, also
# over its held-out error, or the square of that for a near-exact model. A normal output has 0.3%
# of its variance that far from its first 32 runs.
_FAR_REACH, _FAR_PER_ACCURACY, _LEAST_FAR_VARIANCE = 0.25, 0.002, 0.05
# The far values of a model with this held-out error are mere guesses.
_GUESSING_ERROR = 0.03


def piled_bounds(y: Floats, typical: Floats) -> tuple[Floats, Floats]:
    """Return the floor and ceiling that each column of y piles up against, or else infinity.

    `typical` has those of the runs that were drawn from the inputs' distribution.
    """
    return _floor(y, typical), -_floor(-y, -typical)


def outer_bounds(y: Floats, typical: Floats) -> tuple[Floats, Floats]:
    """Like `piled_bounds`, but for an interval's ends: a wall may lie just past the last run."""
    floor, ceiling = piled_bounds(y, typical)
    return _past_last_run(floor, y), -_past_last_run(-ceiling, -y)


def _past_last_run(floor: Floats, y: Floats) -> Floats:
    least, later = np.sort(y, axis=0)[[0, min(_FEWEST_TIES, len(y)) - 1]]
    further = least - 2 * (later - least)
    return np.minimum(floor, np.where(least >= 0, np.maximum(further, 0), further))


def is_tied_at_floor(y: Floats) -> Bools:
    return (y == y.min(axis=0)).sum(axis=0) >= max(_FEWEST_TIES, _LEAST_TIED_SHARE * len(y))


def _floor(y: Floats, typical: Floats) -> Floats:
    least = y.min(axis=0)
    if len(typical) < _FEWEST_RUNS:
        return np.where(is_tied_at_floor(y), least, -np.inf)
    lower, upper = np.quantile(typical, [0.25, 0.75], axis=0)
    length = lower - least
    tail = length / (upper - lower + TINY)
    # The shorter the tail, the less of it can still lie beyond the last run.
    floor = least - length * np.clip((tail - _WALL_TAIL) / (_PILED_TAIL - _WALL_TAIL), 0, 1)
    floor = np.where(least >= 0, np.maximum(floor, 0), floor)
    # A separate mode can lie against zero, far below the lower quartile.
    near_zero = np.sort(typical, axis=0)[_MODE_RUNS - 1] < _MODE_WIDTH * (upper - lower)
    has_mode = (least >= 0) & near_zero
    floor = np.where(tail < _PILED_TAIL, floor, np.where(has_mode, 0, -np.inf))
    return np.where(is_tied_at_floor(y), least, floor)


class _Clipped(Model):
    def __init__(self, model: Model, low: Floats, high: Floats) -> None:
        self._model, self._limits = model, (low, high)
        self.work, self.inputs = model.work, model.inputs

    @property
    def unshared_work(self) -> float:
        return self._model.unshared_work

    def predict(self, points: Floats) -> Floats:
        return np.clip(self._model.predict(points), *self._limits)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return np.clip(self._model.mixed(a, b, subsets), *self._limits)


@dataclass(frozen=True)
class Guarded:
    """A fit that cannot run away, with its predictions at the probe points.

    `extrapolated_share` is the share of the variance that it guessed to lie far from the runs.
    """

    fit: Fit
    at_probe: Floats
    extrapolated_share: float


def guard(
    fit: Fit, data: Data, weights: Floats, probe: Floats, bounds: tuple[Floats, Floats]
) -> Guarded:
    """Let a model leave the runs' range only as far as its accuracy has earned.

    No run can refute what a model does in a corner of probability 1/n, yet that corner can hold
    any amount of variance. `probe` has points drawn from the inputs' distribution.
    """
    least, most, span = data.y.min(axis=0), data.y.max(axis=0), np.ptp(data.y, axis=0)
    squares = ((np.clip(fit.held_out, *bounds) - data.y) ** 2).sum(axis=1)
    error = np.sqrt(np.average(squares, weights=weights)) + TINY
    reach = np.clip(_REACH_PER_ACCURACY / error, _LEAST_REACH, _MOST_REACH)
    earned = _FAR_PER_ACCURACY / error
    allowed = max(earned, earned**2, _LEAST_FAR_VARIANCE)
    raw = np.clip(fit.model.predict(probe), *bounds)

    def limits(reach: float) -> Floats:
        return np.clip([least - reach * span, most + reach * span], *bounds)

    def far_variance(reach: float) -> float:
        far, near = (np.clip(raw, *limits(r)).var(axis=0).sum() for r in (reach, _FAR_REACH))
        return float(far - near)

    wanted = far_variance(reach)
    while far_variance(reach) > allowed:
        reach /= np.sqrt(2)
    guessed = np.clip(wanted, 0, 1) * min(error / _GUESSING_ERROR, 1)
    # What was cut off may be real. The runs' own variance is 1.
    extrapolated_share = max(guessed, (wanted - far_variance(reach)) / (1 + wanted))
    low, high = limits(reach)
    clipped = replace(
        fit,
        model=_Clipped(fit.model, low, high),
        held_out=np.clip(fit.held_out, low, high),
        refits=_Clipped(
            fit.refits, np.tile(low, data.split_count), np.tile(high, data.split_count)
        ),
    )
    return Guarded(clipped, np.clip(raw, low, high), float(extrapolated_share))
