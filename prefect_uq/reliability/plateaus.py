"""Outputs that rest on a floor or a ceiling, such as an overflow that is zero in most runs.

The runs that tie at such a value form a *plateau*. A smooth surrogate would oscillate along it, and
near the limit every oscillation would count as an exceedance. So the output is treated as a smooth
latent response that was cut off, and the tied runs are given imputed values of that response.

Kriging on the other runs predicts a tied run as a normal variable with mean μ and deviation σ.
Given that the response is below the floor f, its expected value is μ − σ φ(a) / Φ(a), where
a = (f − μ) / σ, and φ and Φ are the standard normal density and distribution function.
"""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from prefect_uq.arrays import Bools, Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.kriging.tuning import refine, search

# At least this many runs must share the extreme value to form a plateau.
_MIN_TIED_RUNS = 3
# With fewer distinct values than this, the runs show no slope from which to find a boundary.
_MIN_DISTINCT_VALUES = 4
# The imputed values are trusted once this many runs are above the floor, plus some for each input.
_MIN_RUNS_OFF_FLOOR = 6
# Up to this many inputs need two more such runs each. Any further input needs one.
_INPUTS_NEEDING_TWO_RUNS = 6


def on_plateau(margins: Floats, sign: int) -> Bools:
    """Return a mask of the runs tied at the lowest margin, or at the highest if `sign` is −1.

    The mask is all false if too few runs are tied to form a plateau.
    """
    tied = sign * margins == (sign * margins).min()
    return np.array(tied & (tied.sum() >= _MIN_TIED_RUNS))


def has_few_values(margins: Floats) -> bool:
    """Tell whether the runs lie on both sides of the limit, but have only a few distinct margins.

    Such runs show on which side of the limit they are, but not how far away the boundary is.
    """
    on_both_sides = margins.min() <= 0 < margins.max()
    return bool(on_both_sides and len(np.unique(margins)) < _MIN_DISTINCT_VALUES)


def is_stepped(margins: Floats) -> bool:
    """Tell whether the output is a step: it has few values, and a plateau on each side."""
    return has_few_values(margins) and all(on_plateau(margins, sign).any() for sign in (1, -1))


def runs_needed_off_floor(margins: Floats, d: int) -> int:
    """Return how many more runs must lie above a floor to locate where the output leaves it.

    The result is 0 if there is no floor, or if the floor itself exceeds the limit.
    """
    tied = on_plateau(margins, 1)
    if not tied.any() or margins.min() > 0:
        return 0
    needed = _MIN_RUNS_OFF_FLOOR + d + min(d, _INPUTS_NEEDING_TWO_RUNS)
    return max(needed - int((~tied).sum()), 0)


def impute_plateaus(data: Data) -> Data:
    """Return the margins, with those on a floor or a ceiling replaced by imputed latent values."""
    for sign in (1, -1):
        y = sign * data.y[:, 0]
        tied = on_plateau(y, 1)
        # Imputing is safe only if it moves the runs away from the limit. So a floor must not exceed
        # the limit, and a ceiling must. A margin of exactly zero does not exceed it.
        is_safe = y.min() <= 0 if sign > 0 else y.min() < 0
        if tied.any() and is_safe and len(np.unique(y[~tied])) >= _MIN_DISTINCT_VALUES:
            y[tied] = _values_below_floor(replace(data, y=y[:, None]), tied)
            data = replace(data, y=sign * y[:, None])
    return data


def _values_below_floor(data: Data, tied: Bools) -> Floats:
    """Return each tied run's expected latent value, given that it lies below the floor.

    The runs are imputed one at a time, and each value informs the later ones. The run that Kriging
    predicts furthest above the floor goes first, because it corrects the model most.
    """
    above, floor = data.take(~tied), data.y.min()
    tuned = refine(above, search(above, ["trended"], warp=None)[0])
    prediction = Kriging(above, tuned).joint_prediction(data.points[tied])
    values = np.full(tied.sum(), np.nan)
    for _ in values:
        mean, std = prediction.mean, np.sqrt(prediction.run_variance)
        height = (mean - floor) / std
        k = int(np.where(np.isnan(values), height, -np.inf).argmax())
        # This is the mean of a normal distribution truncated at the floor. Writing it with erfcx
        # keeps it accurate far into the tail.
        values[k] = mean[k] - std[k] * np.sqrt(2 / np.pi) / erfcx(height[k] / np.sqrt(2))
        prediction = prediction.given_run(k, values[k])
    return values
