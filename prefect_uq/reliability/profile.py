"""Describing how a limit is exceeded: at which levels, in which regions, and through which inputs.

- The exceedance curve gives the probability that the margin is above each of a range of levels.
- A region's likeliest point, or design point, is its point nearest the origin in normal scores.
- An input's importance is the Kullback-Leibler divergence Σ q log(q / p), where q is the histogram
  of its score among the draws that exceed the limit, and p that of the standard normal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, xlogy

from prefect_uq.arrays import TINY, Floats
from prefect_uq.reliability.margin import Band, Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.reliability.restriction import Restriction
from prefect_uq.reliability.sampling import Function

# The number of draws behind a curve, and behind the regions and the importance of the inputs.
_DRAWS = 2**15
# The number of levels on a curve.
_LEVELS = 120
# The band of a curve allows for this many standard errors of the sampling.
_STANDARD_ERRORS = 1.96
# The centres of the sampling density are multiplied by these factors for a curve, so that the draws
# also cover levels below and above the limit.
_CENTRE_FACTORS = np.array([0.3, 0.6, 0.85, 1.0, 1.25])
# A curve starts at the level that is exceeded with this probability.
_FIRST_PROBABILITY = 0.98
# A curve ends at the level whose probability is this share of the limit's own.
_LAST_SHARE = 0.02
# A curve extends towards a marker by at most this share of the range of the other values.
_CENSORED_ROOM = 0.1
# The edges of the histogram of one input's normal scores.
_BIN_EDGES = np.linspace(-6, 6, 25)
# Two points are in the same region if the cosine of their angle is at least this: 60 degrees.
_SAME_REGION_COSINE = 0.5
# Regions with a smaller share of the probability than this are not listed.
_MIN_REGION_SHARE = 0.05
# At most this many regions are listed.
_MAX_REGIONS = 4
# The boundary is looked for at these multiples of a point, along the ray from the origin.
_RAY = np.linspace(0, 1.2, 241)


@dataclass(frozen=True)
class Curve:
    """The probability that the margin exceeds each of the `levels`, with its band."""

    levels: Floats
    probabilities: Band


@dataclass(frozen=True)
class ExceedanceRegion:
    """One of the separate regions of the inputs in which the limit is exceeded."""

    share: float  # its share of the probability
    likeliest: Floats  # the normal scores of its most probable point


def exceedance_curve(
    margin: Margin, found: SampledProbability, rng: np.random.Generator
) -> Curve | None:
    """Estimate the probability of exceeding each level, from common ones to beyond the limit.

    Return None if the runs tell only their side of the limit.
    """
    mixture, copies = found.mixture, len(_CENTRE_FACTORS)
    stretched = replace(
        mixture,
        centres=np.vstack([mixture.centres * stretch for stretch in _CENTRE_FACTORS]),
        spreads=np.concatenate([mixture.spreads] * copies),
        shares=np.tile(mixture.shares, copies) / copies,
    )
    u, weights = stretched.draw(_DRAWS, rng)
    if not (band := margin.output_band(u)):
        return None
    weights = weights / weights.sum()

    def survival_function(values: Floats) -> tuple[Floats, Floats]:
        """Return the values in descending order, and the probability of reaching each."""
        order = np.argsort(-values)
        return values[order], np.cumsum(weights[order])

    values, probabilities = survival_function(band.value)
    ends = [_FIRST_PROBABILITY, _LAST_SHARE * max(found.value, MIN_PROBABILITY)]
    first, last = values[np.minimum(np.searchsorted(probabilities, ends), len(values) - 1)]
    # A marker far from all other values would squeeze the rest of the curve into a line.
    usual = values[(probabilities <= _FIRST_PROBABILITY) & ~np.isin(values, margin.censored_levels)]
    if len(usual):
        room = _CENSORED_ROOM * (max(usual[0], 0) - min(usual[-1], 0))
        first, last = np.clip([first, last], min(usual[-1], 0) - room, max(usual[0], 0) + room)
    levels = np.linspace(first, last, _LEVELS)
    low, value, high, outer = (
        np.r_[0, p][np.searchsorted(-v, -levels)] for v, p in map(survival_function, band)
    )
    squares = np.r_[0, np.cumsum(weights[np.argsort(-band.value)] ** 2)]
    beyond = squares[np.searchsorted(-values, -levels)]
    variance = (1 - value) ** 2 * beyond + value**2 * (squares[-1] - beyond)
    sampling = _STANDARD_ERRORS * np.sqrt(variance)
    low, high, outer = (
        np.clip(value + side * np.hypot(end - value, sampling), 0, 1)
        for side, end in ((-1, low), (1, high), (1, outer))
    )
    return Curve(levels, Band(low, value, high, outer))


def exceeding_draws(
    margin: Margin, found: SampledProbability, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return draws of normal scores that exceed the limit, and their weights, which sum to 1."""
    u, weights = found.mixture.draw(_DRAWS, rng)
    exceeds = margin.value(u) > 0
    return u[exceeds], weights[exceeds] / (weights[exceeds].sum() + TINY)


def drivers(scores: Floats, weights: Floats) -> Floats:
    """Return each input's importance for exceeding the limit, as shares that sum to 1.

    `scores` (n, d) are weighted draws that exceed the limit. An input is important if its scores
    among them differ from the standard normal, as measured by the Kullback-Leibler divergence. For
    a flat boundary the shares are close to the importance factors of the first-order reliability
    method. Unlike those, they do not cancel when there are two regions on opposite sides.
    """
    usual = np.diff(ndtr(np.r_[-np.inf, _BIN_EDGES, np.inf]))
    divergences = []
    for column in scores.T:
        bins = np.searchsorted(_BIN_EDGES, column)
        shares, squares = (np.bincount(bins, w, len(usual)) for w in (weights, weights**2))
        # A finite sample shows about this much divergence even for an input that has no effect.
        by_chance = (squares / (shares + TINY)).sum() / 2
        divergences.append(max(xlogy(shares, shares / usual).sum() - by_chance, 0))
    return np.array(divergences) / (sum(divergences) + TINY)


def exceedance_regions(
    margin: Margin, u: Floats, weights: Floats, restriction: Restriction | None = None
) -> list[ExceedanceRegion]:
    """Group weighted draws that exceed the limit by direction, into regions, the largest first.

    With constraints, directions and distances are taken from the centre of the allowed region.
    """
    if not restriction:
        return _regions_around_origin(margin.value, u, weights)
    centre = np.pad(restriction.centre, (0, margin.d - len(restriction.centre)))
    value = restriction.confining(margin.value)
    found = _regions_around_origin(lambda offsets: value(centre + offsets), u - centre, weights)
    return [replace(region, likeliest=centre + region.likeliest) for region in found]


def _regions_around_origin(value: Function, u: Floats, weights: Floats) -> list[ExceedanceRegion]:
    directions, design_points = u / np.linalg.norm(u, axis=1, keepdims=True), list[Floats]()
    points: list[Floats] = []
    for target in _ray_targets(u, weights, directions):
        ray = np.outer(_RAY, target)
        if (exceeds := value(ray) > 0).any():
            points.append(ray[exceeds.argmax()])
    for point in sorted(points, key=lambda point: float(point @ point)):
        if not point.any():
            return [ExceedanceRegion(1.0, point)]
        direction = point / np.linalg.norm(point)
        cosines = (direction @ other / np.linalg.norm(other) for other in design_points)
        if all(cosine < _SAME_REGION_COSINE for cosine in cosines):
            design_points.append(point)
    if not design_points:
        return []
    centres = design_points / np.linalg.norm(design_points, axis=1, keepdims=True)
    shares = np.bincount((directions @ centres.T).argmax(axis=1), weights, len(design_points))
    found = map(ExceedanceRegion, shares.tolist(), design_points)
    ranked = sorted(found, key=lambda region: -region.share)[:_MAX_REGIONS]
    return [region for region in ranked if region.share >= _MIN_REGION_SHARE]


def _ray_targets(u: Floats, weights: Floats, directions: Floats) -> list[Floats]:
    """Group the draws by direction, and return each group's mean and its draw nearest the origin.

    The caller looks for a region's most probable point on the rays through these. The nearest draw
    is the better guess with few inputs, and the mean with many.
    """
    targets, left, lengths = list[Floats](), np.ones(len(u), bool), np.linalg.norm(u, axis=1)
    while len(targets) < 4 * _MAX_REGIONS and weights[left].sum() >= _MIN_REGION_SHARE:
        nearest = np.flatnonzero(left)[lengths[left].argmin()]
        # The more inputs there are, the wider the angles between draws of the same region, so the
        # cosine that is required falls with their number.
        alike = left & (directions @ directions[nearest] > _SAME_REGION_COSINE / u.shape[1] ** 0.25)
        targets += [u[nearest], weights[alike] @ u[alike] / weights[alike].sum()]
        left &= ~alike
    return [*targets, weights @ u] if len(u) else []
