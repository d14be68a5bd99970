"""Outputs that stay at a floor or a ceiling, such as an overflow that is mostly zero.

A smooth surrogate ripples along a plateau, and every ripple near the limit would count. So the
runs on it are given the values that the others suggest lie beneath.
"""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from prefect_uq.arrays import Bools, Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.likelihood import Settings, tune
from prefect_uq.surrogates.kriging.posterior import Posterior

_FEWEST_TIED, _FEWEST_CLEAR = 3, 4
# What lies beneath is trusted from this many clear runs, and about two more for each input.
_CLEAR_RUNS = 6
_TUNING_RUNS, _TUNING_STEPS = 128, 40


def on_plateau(margins: Floats, sign: int) -> Bools:
    """Tell which runs tie at the floor, or with a negative sign the ceiling, if enough do."""
    tied = sign * margins == (sign * margins).min()
    return np.array(tied & (tied.sum() >= _FEWEST_TIED))


def has_few_values(margins: Floats) -> bool:
    """Tell whether the runs say on which side of the limit they lie, but hardly how far from it."""
    return bool(margins.min() <= 0 < margins.max() and len(np.unique(margins)) < _FEWEST_CLEAR)


def is_stepped(margins: Floats) -> bool:
    """Tell whether enough runs tie on both sides to show that the output has no other values."""
    return has_few_values(margins) and all(on_plateau(margins, sign).any() for sign in (1, -1))


def runs_needed_off_floor(margins: Floats, d: int) -> int:
    """Return how many more runs must lie clear of a floor, to tell where the output leaves it."""
    tied = on_plateau(margins, 1)
    if not tied.any() or margins.min() > 0:
        return 0
    return max(min(2 * d, d + _CLEAR_RUNS) + _CLEAR_RUNS - int((~tied).sum()), 0)


def continued(data: Data) -> Data:
    """Return the margins with any plateau continued, on its own side of the limit."""
    for sign in (1, -1):
        y = sign * data.y[:, 0]
        tied = on_plateau(y, 1)
        # A margin of exactly zero has not passed the limit.
        crosses = y.min() <= 0 if sign > 0 else y.min() < 0
        if tied.any() and crosses and len(np.unique(y[~tied])) >= _FEWEST_CLEAR:
            y[tied] = _beneath(replace(data, y=y[:, None]), tied)
            data = replace(data, y=sign * y[:, None])
    return data


def _beneath(data: Data, tied: Bools) -> Floats:
    """Give each tied run its expected value below the floor, the most surprising run first."""
    clear, floor = data.take(~tied), data.y.min()
    start = Settings.start(KERNELS["trended matern52"], data.space.d, data.space.scales[0], None)
    model = Posterior(clear, tune(clear.take(slice(_TUNING_RUNS)), start, _TUNING_STEPS))
    points = data.points[tied]
    means, covariance = model.moments(points)[0], model.covariance(points)
    values = np.full(len(points), np.nan)
    for _ in points:
        deviations = np.sqrt(np.maximum(covariance.diagonal(), 0) + model.scatter**2)
        excess = (means - floor) / deviations
        k = int(np.where(np.isnan(values), excess, -np.inf).argmax())
        # The mean of a normal distribution that is cut off at the floor.
        values[k] = means[k] - deviations[k] * np.sqrt(2 / np.pi) / erfcx(excess[k] / np.sqrt(2))
        gain = covariance[k] / deviations[k] ** 2
        means = means + gain * (values[k] - means[k])
        covariance = covariance - np.outer(gain, covariance[k])
    return values
