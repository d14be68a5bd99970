"""Inferring from the runs whether an output has a floor or a ceiling.

An output has a floor if several runs tie at its lowest value, or if the runs crowd towards that
value. Crowding is measured by the *tail ratio*: the distance from the lowest run to the lower
quartile, divided by the interquartile range. The ratio is about 1 for a normal output, 0.5 for a
uniform one and 0.26 for an exponential one. A ceiling is the floor of the negated output.
"""

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats

# Below this tail ratio, the output is taken to have a floor somewhat below its lowest run.
_CROWDED_TAIL_RATIO = 0.4
# Below this tail ratio, the floor is taken to be the lowest run itself.
_ABRUPT_TAIL_RATIO = 0.1
# Zero is a floor if no run is negative and at least this many runs are close to zero.
_MIN_RUNS_NEAR_ZERO = 3
# A run is close to zero if it is below this share of the interquartile range.
_NEAR_ZERO_WIDTH = 0.15
# With fewer runs than this, the quartiles are too uncertain to use.
_MIN_RUNS = 16
# The lowest value is a floor if at least this many runs have exactly that value.
_MIN_TIES = 4
# The tied runs must also be at least this share of all runs.
_MIN_TIED_SHARE = 0.03


def floor_and_ceiling(y: Floats, typical: Floats, is_even: bool = True) -> tuple[Floats, Floats]:
    """Return the floor and the ceiling of each column of y, which are infinite if it has none.

    A floor or ceiling is an extreme value at which the runs tie or crowd together.
    `typical` holds those rows of y whose runs were drawn from the inputs' distribution. Unless they
    are an even sample of it, they often crowd by chance, and that can only show a bound at zero.
    """
    return _floor(y, typical, is_even), -_floor(-y, -typical, is_even)


def outer_bounds(y: Floats, typical: Floats) -> tuple[Floats, Floats]:
    """Return a floor and a ceiling at which to cut off confidence intervals.

    They are a little wider than `floor_and_ceiling`, because the true bound may lie just beyond
    the most extreme run.
    """
    floor, ceiling = floor_and_ceiling(y, typical)
    return _lowered(floor, y), -_lowered(-ceiling, -y)


def _lowered(floor: Floats, y: Floats) -> Floats:
    """Move a floor below the lowest run, by at least twice the spread of the lowest few runs.

    The floor of an output that is never negative is not moved below zero.
    """
    lowest, later = np.sort(y, axis=0)[[0, min(_MIN_TIES, len(y)) - 1]]
    further = lowest - 2 * (later - lowest)
    return np.minimum(floor, np.where(lowest >= 0, np.maximum(further, 0), further))


def is_tied_at_floor(y: Floats) -> Bools:
    """Tell for each column whether enough runs share its lowest value to make that a floor."""
    return (y == y.min(axis=0)).sum(axis=0) >= max(_MIN_TIES, _MIN_TIED_SHARE * len(y))


def _floor(y: Floats, typical: Floats, is_even: bool) -> Floats:
    lowest = y.min(axis=0)
    if len(typical) < _MIN_RUNS:
        return np.where(is_tied_at_floor(y), lowest, -np.inf)
    lower, upper = np.quantile(typical, [0.25, 0.75], axis=0)
    tail = lower - lowest
    ratio = tail / (upper - lower + TINY)
    # The more abruptly the runs end, the closer the floor is put to the lowest run.
    softness = (ratio - _ABRUPT_TAIL_RATIO) / (_CROWDED_TAIL_RATIO - _ABRUPT_TAIL_RATIO)
    floor = lowest - (tail * np.clip(softness, 0, 1) if is_even else np.inf)
    floor = np.where(lowest >= 0, np.maximum(floor, 0), floor)
    # A separate cluster of runs just above zero also shows a floor, even though the tail is long.
    near_zero_limit = _NEAR_ZERO_WIDTH * (upper - lower)
    near_zero = np.sort(typical, axis=0)[_MIN_RUNS_NEAR_ZERO - 1] < near_zero_limit
    rests_on_zero = (lowest >= 0) & near_zero
    floor = np.where(ratio < _CROWDED_TAIL_RATIO, floor, np.where(rests_on_zero, 0, -np.inf))
    return np.where(is_tied_at_floor(y), lowest, floor)
