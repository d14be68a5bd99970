"""Runs that look for regions past the limit where the surrogate expects none."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.reliability.sampling import resample
from prefect_uq.surrogates.scores import FURTHEST

# The search ends after this many runs that found nothing, or 2 d + 2 if that is less.
_MOST_IN_VAIN = 10
# It gets this many times as many, if it would otherwise end with no run past the limit.
_PATIENCE = 2
_DIRECTIONS = 1000
# A run covers the directions within about 30 degrees, if it lies this far past the distance of a
# flat boundary with the limit's probability.
_COVERED_COSINE, _FAR_ENOUGH = 0.85, 0.2
# Search runs lie this much beyond the furthest flat boundary that could matter.
_BEYOND = 0.5
# Past this many inputs the runs lie further out, so that each input still moves as far.
_INPUTS_AT_FULL_REACH = 4
# An output that has not varied is searched as if its probability were this.
_GUESS = 1e-3


@dataclass(frozen=True)
class RunHistory:
    """Every run so far, failed ones too: its normal scores (n, d) and what came of it."""

    u: Floats
    exceeds: Bools
    is_search: Bools

    @property
    def has_passed(self) -> Bools:  # former name
        return self.exceeds


def searching_runs(
    fit: tuple[Margin, SampledProbability] | None,
    tried: RunHistory,
    tolerance: float,
    rng: np.random.Generator,
) -> Floats:
    """Return the runs still needed, as normal scores, in the directions that no run has taken."""
    d, found = tried.u.shape[1], fit and fit[1]
    probability = (
        float(np.clip(found.value or found.high, MIN_PROBABILITY, 0.5)) if found else _GUESS
    )
    radius = min(-ndtri(probability * tolerance / 2) + _BEYOND, FURTHEST)
    radius *= np.sqrt(max(d / _INPUTS_AT_FULL_REACH, 1))
    lengths = np.linalg.norm(tried.u, axis=1)
    is_far = lengths >= -ndtri(probability) + _FAR_ENOUGH
    directions = np.vstack([np.eye(d), -np.eye(d), rng.standard_normal((_DIRECTIONS, d))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    nearness = directions @ (tried.u[is_far] / (lengths[is_far, None] + TINY)).T
    nearness, picks = nearness.max(axis=1, initial=-1), []
    if fit:
        margin, found = fit
        # A region that is known would hide any other.
        without_noise = np.pad(radius * directions, ((0, 0), (0, margin.d - d)))
        nearness[margin.value(without_noise) > 0] = 1
        if found.value:
            count = max(margin.runs_needed_off_floor, not tried.exceeds.any())
            picks += list(_typical_failures(found, count)[:, :d])
    for _ in range(_runs_left(tried, is_far)):
        if nearness[k := nearness.argmin()] > _COVERED_COSINE:
            break
        picks.append(radius * directions[k])
        nearness = np.maximum(nearness, directions @ directions[k])
    return np.reshape(picks, (-1, d))


def _runs_left(tried: RunHistory, is_far: Bools) -> int:
    """Return how many more search runs may find nothing."""
    in_vain = tried.is_search & is_far & ~tried.exceeds
    allowed = min(2 * tried.u.shape[1] + 2, _MOST_IN_VAIN)
    # The longer search is kept after a late find, since a second region may be as well hidden.
    before_any_passed = np.cumsum(tried.exceeds) == 0
    if np.count_nonzero(in_vain & before_any_passed) >= allowed:
        allowed *= _PATIENCE
    return allowed - int(in_vain.sum())


def _typical_failures(found: SampledProbability, count: int) -> Floats:
    """Return draws that should pass the limit, to show that the simulator can."""
    past = found.band.low > 0 if (found.band.low > 0).any() else found.band.value > 0
    return found.u[resample(found.weights * past, count if past.any() else 0)]


Tried = RunHistory  # former name
