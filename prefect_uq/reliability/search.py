"""Search runs, which look for exceedances in directions where the surrogate predicts none.

In normal scores, a flat boundary at the distance β from the origin cuts off the probability Φ(−β).
With p the estimated probability, a second region matters if it holds more than p · tolerance / 2.
Search runs are placed a little beyond the β of that probability, so that they would lie inside
such a region. Each goes in the direction that is furthest from all the distant runs so far.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.reliability.sampling import resample
from prefect_uq.surrogates.scores import MAX_SCORE

# The search ends after this many runs that did not exceed the limit, or after 2 d + 2 if fewer.
_MAX_FRUITLESS_RUNS = 10
# That number is multiplied by this if no run at all has exceeded the limit by then.
_EXTENSION_FACTOR = 2
# The number of random directions, besides the axes, from which each search run is chosen.
_RANDOM_DIRECTIONS = 1000
# A distant run covers the directions whose cosine with it is above this: about 30 degrees.
_COVERED_COSINE = 0.85
# A run is distant if it lies this far beyond a flat boundary with the estimated probability.
_DISTANT_OFFSET = 0.2
# Search runs lie this far beyond the furthest flat boundary that could matter.
_SEARCH_OFFSET = 0.5
# With more inputs than this, the search radius grows as the square root of their number. Otherwise
# each single input would move less and less.
_INPUTS_AT_BASE_RADIUS = 4
# The probability that is assumed when there is no surrogate, as when the output has not varied.
_ASSUMED_PROBABILITY = 1e-3


@dataclass(frozen=True)
class RunHistory:
    """All runs so far, including those that failed."""

    u: Floats  # (n, d): their normal scores
    exceeds: Bools  # whether each exceeded the limit
    is_search: Bools  # whether each was a search run


def searching_runs(
    fit: tuple[Margin, SampledProbability] | None,
    history: RunHistory,
    tolerance: float,
    rng: np.random.Generator,
) -> Floats:
    """Return the normal scores of the runs that would complete the search, or none if it is done.

    `fit` is the margin's surrogate with its probability, if there is one. If it predicts
    exceedances that too few runs have confirmed, the first runs returned are typical ones of those.
    """
    d, found = history.u.shape[1], fit and fit[1]
    probability = _ASSUMED_PROBABILITY
    if found:
        probability = float(np.clip(found.value or found.high, MIN_PROBABILITY, 0.5))
    radius = min(-ndtri(probability * tolerance / 2) + _SEARCH_OFFSET, MAX_SCORE)
    radius *= np.sqrt(max(d / _INPUTS_AT_BASE_RADIUS, 1))
    lengths = np.linalg.norm(history.u, axis=1)
    is_distant = lengths >= -ndtri(probability) + _DISTANT_OFFSET
    directions = np.vstack([np.eye(d), -np.eye(d), rng.standard_normal((_RANDOM_DIRECTIONS, d))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # For each direction, the cosine of its angle to the nearest distant run.
    cosines = directions @ (history.u[is_distant] / (lengths[is_distant, None] + TINY)).T
    cosines, picks = cosines.max(axis=1, initial=-1), []
    if fit:
        margin, found = fit
        # Directions in which the surrogate already predicts an exceedance count as covered, since a
        # run there would exceed the limit whether or not there is another region.
        without_noise = np.pad(radius * directions, ((0, 0), (0, margin.d - d)))
        cosines[margin.value(without_noise) > 0] = 1
        if found.value:
            count = max(margin.runs_needed_off_floor, not history.exceeds.any())
            picks += list(_typical_exceedances(found, count)[:, :d])
    for _ in range(_runs_left(history, is_distant)):
        if cosines[k := cosines.argmin()] > _COVERED_COSINE:
            break
        picks.append(radius * directions[k])
        cosines = np.maximum(cosines, directions @ directions[k])
    return np.reshape(picks, (-1, d))


def _runs_left(history: RunHistory, is_distant: Bools) -> int:
    """Return how many more search runs may stay within the limit before the search ends."""
    fruitless = history.is_search & is_distant & ~history.exceeds
    allowed = min(2 * history.u.shape[1] + 2, _MAX_FRUITLESS_RUNS)
    # The search is extended if it used up its runs before any run exceeded the limit. It stays
    # extended after a later success, because a second region may be just as hard to find.
    before_first_exceedance = np.cumsum(history.exceeds) == 0
    if np.count_nonzero(fruitless & before_first_exceedance) >= allowed:
        allowed *= _EXTENSION_FACTOR
    return allowed - int(fruitless.sum())


def _typical_exceedances(found: SampledProbability, count: int) -> Floats:
    """Return typical points predicted to exceed the limit, so that runs can confirm that."""
    exceeds = found.band.low > 0 if (found.band.low > 0).any() else found.band.value > 0
    return found.u[resample(found.weights * exceeds, count if exceeds.any() else 0)]
