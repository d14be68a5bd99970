"""The probability that a margin is above zero, with the surrogate's and the sampling error."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.reliability.margin import Band, Margin
from prefect_uq.reliability.sampling import Mixture, clusters, resample, subset_simulation

# No smaller probability is resolved, since no input is set further out than 1e-12.
MIN_PROBABILITY = 1e-10
# Standard errors of the sampling. A little over 1.96, since the draws stop once it looks small.
_Z = 2.3
_PILOT_DRAWS, _DRAWS_AT_ONCE, _MOST_DRAWS = 2**12, 2**13, 2**19
# A bound on arithmetic, not on time, so that a seed fixes the result.
_WORK = 4e10
_PARTICLES = 1000
# A region that no draw has met may hold as much as this many of them would.
_UNMET_DRAWS = 3
# A sampling error of this share of the whole adds 8% to it.
_SMALL_SHARE = 0.4


@dataclass(frozen=True)
class SampledProbability:
    """`outer` is the upper end by the margin's outer band.

    `u`, with its `weights` and its `band`, is some of the draws from `mixture`.
    """

    value: float
    low: float
    high: float
    outer: float
    mixture: Mixture
    u: Floats
    weights: Floats
    band: Band

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)


def relative_error(value: float, low: float, high: float) -> float:
    """Return the furthest that an interval reaches from its probability, as a share of that."""
    return max(value - low, high - value) / value if value > 0 else np.inf


def sample_probability(
    margin: Margin, passed: Floats, tolerance: float, rng: np.random.Generator
) -> SampledProbability:
    """Draw until the sampling error is small beside the `tolerance` or the surrogate's error.

    `passed` has the normal scores of the runs that have passed the limit.
    """
    mixture = _mixture(margin, passed, rng)
    sums, squares, count = np.zeros((2, 4)), np.zeros((2, 4)), 0
    while True:
        u, weights = mixture.draw(_DRAWS_AT_ONCE, rng)
        band = margin.band(u)
        past = np.array(band) > 0
        counted = weights * np.array([past, ~past])
        sums, squares, count = sums + counted.sum(2), squares + (counted**2).sum(2), count + len(u)
        means, errors = _from_the_rarer_side(sums / count, squares / count, count)
        low, value, high, outer = means
        is_precise = errors[1] <= _SMALL_SHARE * max(tolerance * value, value - low, high - value)
        if is_precise or count >= min(_MOST_DRAWS, _WORK / margin.work):
            break
    low, _, high, outer = np.clip(value + [-1, 0, 1, 1] * np.hypot(means - value, errors), 0, 1)
    if value < MIN_PROBABILITY:
        low, value = 0, 0
    high = max(float(high), MIN_PROBABILITY)
    value, outer = min(float(value), high), max(float(outer), high)
    return SampledProbability(value, float(low), high, outer, mixture, u, weights, band)


def _from_the_rarer_side(means: Floats, squares: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the probabilities of a band's four curves, and their sampling errors.

    The arguments have a row for the draws past the limit, and one for the rest. The weights add to
    1 only on average, so a likely event is known better as the complement of the rest.
    """
    errors = _Z * np.sqrt(np.maximum(squares - means**2, 0) / count)
    if means[0, 1] <= means[1, 1]:
        return means[0], errors[0]
    return 1 - means[1], np.maximum(errors[1], _UNMET_DRAWS / count)


def _mixture(margin: Margin, passed: Floats, rng: np.random.Generator) -> Mixture:
    """Find the regions past the limit by subset simulation, and again by a first sample."""
    found = [
        subset_simulation(function, margin.d, MIN_PROBABILITY / 10, rng)
        for function in (margin.value, lambda u: margin.band(u).outer)
    ]
    # Subset simulation climbs the margin's slope, which can lead away from a region that runs met.
    met = [np.pad(passed, ((0, 0), (0, margin.d - passed.shape[1])))] if len(passed) else []
    u, weights = _around(found + met, rng).draw(_PILOT_DRAWS, rng)
    band = margin.band(u)
    value, high, outer = (
        u[resample(weights * (end > 0), _PARTICLES)] if (end > 0).any() else u[:0]
        for end in band[1:]
    )
    chains = [particles[resample(np.ones(len(particles)), _PARTICLES)] for particles in found]
    return _around([np.vstack([chains[0], value]), np.vstack([chains[1], high, outer])], rng)


def _around(found: list[Floats], rng: np.random.Generator) -> Mixture:
    centres, shares = zip(*(clusters(u, rng) for u in found), strict=True)
    # The root gives a small region more than its share of the draws.
    return Mixture.around(np.vstack(centres), np.sqrt(np.concatenate(shares)))
