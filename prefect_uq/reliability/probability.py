"""The probability that a margin is positive, with an interval for the surrogate and the sampling.

Importance sampling gives the probability p that the predicted margin is positive. The same draws
give p₋ and p₊, the probabilities that the low and the high end of its band are positive. With s₋
and s₊ their standard errors from sampling, and z = 2.3, the interval is

    [p − √((p − p₋)² + (z s₋)²),  p + √((p₊ − p)² + (z s₊)²)].

sampling.py has the two sampling methods and their source.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.reliability.margin import Band, Margin
from prefect_uq.reliability.restriction import Restriction
from prefect_uq.reliability.sampling import Function, Mixture, clusters, resample, subset_simulation

# Smaller probabilities than this are not resolved, because inputs are never set further into
# their tails than a probability of 1e-12.
MIN_PROBABILITY = 1e-10
# The interval allows for this many standard errors of the sampling. It is a little more than 1.96
# because sampling stops as soon as its error looks small, which favours underestimates.
_STANDARD_ERRORS = 2.3
# The size of the pilot sample, which improves the importance sampling density.
_PILOT_DRAWS = 2**12
# The number of draws between two tests of the sampling error.
_DRAWS_PER_BATCH = 2**13
# Sampling stops after this many draws at the latest.
_MAX_DRAWS = 2**19
# Sampling also stops after this many arithmetic operations. A limit on time would make the result
# depend on the machine.
_MAX_WORK = 4e10
# Each set of points from which the sampling density is built is resampled to this size.
_POINTS_PER_SET = 1000
# A region that none of n draws has hit may still have a probability of this number divided by n.
_RULE_OF_THREE = 3
# Sampling stops once its error is this share of the whole error, to which it then adds only 8%.
_SMALL_ERROR_SHARE = 0.4


@dataclass(frozen=True)
class SampledProbability:
    """A probability with its 95% interval, and the last batch of the draws behind it."""

    value: float
    low: float
    high: float
    outer: float  # a more cautious upper end, from the outer end of the margin's band
    mixture: Mixture  # the importance sampling density
    u: Floats  # the normal scores of the draws
    weights: Floats  # their importance weights
    band: Band  # the margin's band at each of them

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)


def relative_error(value: float, low: float, high: float) -> float:
    """Return the distance from `value` to the further end of its interval, divided by `value`."""
    return max(value - low, high - value) / value if value > 0 else np.inf


def sample_probability(
    margin: Margin,
    exceeding_runs: Floats,
    tolerance: float,
    rng: np.random.Generator,
    restriction: Restriction | None = None,
) -> SampledProbability:
    """Estimate the probability that the margin is positive.

    Sampling continues until its error is small compared with the relative `tolerance` or with the
    surrogate's error. `exceeding_runs` has the normal scores of the runs that exceeded the limit.
    """
    mixture = _sampling_density(margin, exceeding_runs, rng, restriction)
    work = margin.work + (restriction.work_per_draw(margin.d) if restriction else 0)
    # The rows are for positive and other margins, and the columns for the band's four curves.
    sums, squares, count = np.zeros((2, 4)), np.zeros((2, 4)), 0
    while True:
        u, weights = mixture.draw(_DRAWS_PER_BATCH, rng)
        band = margin.band(u)
        exceeds = np.array(band) > 0
        counted = weights * np.array([exceeds, ~exceeds])
        sums, squares, count = sums + counted.sum(2), squares + (counted**2).sum(2), count + len(u)
        means, errors = _from_the_rarer_side(sums / count, squares / count, count)
        if restriction:
            # The weights are scaled by the shares that the constraints leave of the distribution
            # and of the draws, and both of those are estimates.
            of_scale = _STANDARD_ERRORS * np.sqrt(restriction.share_error**2 + 1 / count)
            errors = np.hypot(errors, of_scale * np.minimum(means, 1 - means))
        low, value, high, outer = means
        is_precise = errors[1] <= _SMALL_ERROR_SHARE * max(
            tolerance * value, value - low, high - value
        )
        if is_precise or count >= min(_MAX_DRAWS, _MAX_WORK / work):
            break
    low, _, high, outer = np.clip(value + [-1, 0, 1, 1] * np.hypot(means - value, errors), 0, 1)
    if value < MIN_PROBABILITY:
        low, value = 0, 0
    high = max(float(high), MIN_PROBABILITY)
    value, outer = min(float(value), high), max(float(outer), high)
    return SampledProbability(value, float(low), high, outer, mixture, u, weights, band)


def _from_the_rarer_side(means: Floats, squares: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the probability that each curve of the band is positive, and its sampling error.

    `means` and `squares` are the mean weight and mean squared weight of the draws that exceed the
    limit (first row) and of the others (second row). Importance weights average 1 only in
    expectation, so a probability above one half is more accurate as 1 minus that of the others.
    """
    errors = _STANDARD_ERRORS * np.sqrt(np.maximum(squares - means**2, 0) / count)
    if means[0, 1] <= means[1, 1]:
        return means[0], errors[0]
    return 1 - means[1], np.maximum(errors[1], _RULE_OF_THREE / count)


def _sampling_density(
    margin: Margin,
    exceeding_runs: Floats,
    rng: np.random.Generator,
    restriction: Restriction | None,
) -> Mixture:
    """Return an importance sampling density that covers the regions where the limit is exceeded.

    Subset simulation finds those regions, for each branch of the predicted margin and for the outer
    end of its band. A pilot sample around them then adds any parts that it missed.
    """
    functions: list[Function] = [branch.value for branch in margin.branches]
    functions.append(lambda u: margin.band(u).outer)
    restrict: Function = np.asarray
    if restriction:
        functions, restrict = list(map(restriction.confining, functions)), restriction.sample
    found = [subset_simulation(f, margin.d, MIN_PROBABILITY / 10, rng, restrict) for f in functions]
    # Subset simulation follows the margin's slope, which can lead away from a region in which runs
    # have exceeded the limit. So the pilot sample is also drawn around those runs.
    observed = (
        [np.pad(exceeding_runs, ((0, 0), (0, margin.d - exceeding_runs.shape[1])))]
        if len(exceeding_runs)
        else []
    )
    u, weights = _mixture_around(found + observed, rng, restriction).draw(_PILOT_DRAWS, rng)
    band = margin.band(u)
    value, high, outer = (
        u[resample(weights * (end > 0), _POINTS_PER_SET)] if (end > 0).any() else u[:0]
        for end in band[1:]
    )
    predicted, possible = (
        particles[resample(np.ones(len(particles)), _POINTS_PER_SET)]
        for particles in (np.vstack(found[:-1]), found[-1])
    )
    found = [np.vstack([predicted, value]), np.vstack([possible, high, outer])]
    return _mixture_around(found, rng, restriction)


def _mixture_around(
    found: list[Floats], rng: np.random.Generator, restriction: Restriction | None
) -> Mixture:
    """Cluster each set of points in `found`, and return a mixture centred on the clusters."""
    centres, shares = zip(*(clusters(u, rng) for u in found), strict=True)
    # Taking the square root of the shares gives small clusters more of the draws.
    mixture = Mixture.around(np.vstack(centres), np.sqrt(np.concatenate(shares)))
    return restriction.adapted(mixture, np.vstack(found)) if restriction else mixture
