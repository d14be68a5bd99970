"""How a limit is passed: the chance of each level, the likeliest inputs, and which drive it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, xlogy

from prefect_uq.arrays import TINY, Floats
from prefect_uq.reliability.margin import Band, Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability

_DRAWS, _LEVELS = 2**15, 120
# Standard errors of the sampling in a curve's band.
_Z = 1.96
# The curve's draws lie around these multiples of the regions' centres.
_STRETCHES = np.array([0.3, 0.6, 0.85, 1.0, 1.25])
# The curve runs from this probability down to this share of the limit's own.
_FIRST_PROBABILITY, _LAST_SHARE = 0.98, 0.02
_BIN_EDGES = np.linspace(-6, 6, 25)
# Regions are separate if their directions are over 60 degrees apart. Small ones are not listed.
_SAME_REGION_COSINE, _LEAST_REGION_SHARE, _MOST_REGIONS = 0.5, 0.05, 4
_RAY = np.linspace(0, 1.2, 241)


@dataclass(frozen=True)
class Curve:
    """The `probabilities` that the margin passes each of the `levels`."""

    levels: Floats
    probabilities: Band

    @property
    def chances(self) -> Band:  # former name
        return self.probabilities


@dataclass(frozen=True)
class ExceedanceRegion:
    share: float  # of the probability
    likeliest: Floats  # normal scores


def exceedance_curve(margin: Margin, found: SampledProbability, rng: np.random.Generator) -> Curve:
    mixture, copies = found.mixture, len(_STRETCHES)
    stretched = replace(
        mixture,
        centres=np.vstack([mixture.centres * stretch for stretch in _STRETCHES]),
        spreads=np.tile(mixture.spreads, copies),
        shares=np.tile(mixture.shares, copies) / copies,
    )
    u, weights = stretched.draw(_DRAWS, rng)
    band, weights = margin.band(u), weights / weights.sum()

    def falling(values: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(-values)
        return values[order], np.cumsum(weights[order])

    values, probabilities = falling(band.value)
    first, last = np.interp(
        [_FIRST_PROBABILITY, _LAST_SHARE * max(found.value, MIN_PROBABILITY)], probabilities, values
    )
    levels = np.linspace(first, last, _LEVELS)
    low, value, high, outer = (np.interp(-levels, -v, p, left=0) for v, p in map(falling, band))
    past = band.value > levels[:, None]
    sampling = _Z * np.linalg.norm((past - value[:, None]) * weights, axis=1)
    low, high, outer = (
        np.clip(value + side * np.hypot(end - value, sampling), 0, 1)
        for side, end in ((-1, low), (1, high), (1, outer))
    )
    return Curve(levels, Band(low, value, high, outer))


def exceeding_draws(
    margin: Margin, found: SampledProbability, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return scores past the limit, and weights that add to 1."""
    u, weights = found.mixture.draw(_DRAWS, rng)
    past = margin.value(u) > 0
    return u[past], weights[past] / (weights[past].sum() + TINY)


def drivers(scores: Floats, weights: Floats) -> Floats:
    """Return each column's share in how far failing scores (n, d) stray from the usual.

    The measure is the Kullback-Leibler divergence of one score's distribution. Behind a flat
    boundary the shares are near FORM's importance factors, but two opposite regions do not cancel.
    """
    usual = np.diff(ndtr(np.r_[-np.inf, _BIN_EDGES, np.inf]))
    divergences = []
    for column in scores.T:
        bins = np.searchsorted(_BIN_EDGES, column)
        shares, squares = (np.bincount(bins, w, len(usual)) for w in (weights, weights**2))
        by_chance = (squares / (shares + TINY)).sum() / 2
        divergences.append(max(xlogy(shares, shares / usual).sum() - by_chance, 0))
    return np.array(divergences) / (sum(divergences) + TINY)


def exceedance_regions(margin: Margin, u: Floats, weights: Floats) -> list[ExceedanceRegion]:
    """Group failing draws by direction, and return each group's point nearest the origin."""
    directions, leads = u / np.linalg.norm(u, axis=1, keepdims=True), list[Floats]()
    points: list[Floats] = []
    for start in _starts(u, weights, directions):
        ray = np.outer(_RAY, start)
        if (past := margin.value(ray) > 0).any():
            points.append(ray[past.argmax()])
    for point in sorted(points, key=lambda point: float(point @ point)):
        if not point.any():
            return [ExceedanceRegion(1.0, point)]
        direction = point / np.linalg.norm(point)
        if all(direction @ lead / np.linalg.norm(lead) < _SAME_REGION_COSINE for lead in leads):
            leads.append(point)
    if not leads:
        return []
    nearest = (directions @ (leads / np.linalg.norm(leads, axis=1, keepdims=True)).T).argmax(axis=1)
    found = map(ExceedanceRegion, np.bincount(nearest, weights, len(leads)).tolist(), leads)
    ranked = sorted(found, key=lambda region: -region.share)[:_MOST_REGIONS]
    return [region for region in ranked if region.share >= _LEAST_REGION_SHARE]


def _starts(u: Floats, weights: Floats, directions: Floats) -> list[Floats]:
    """Return each direction's nearest draw and its mean.

    With few inputs the nearest draw is all but the likeliest point. With many, the mean is nearer.
    """
    starts, left, lengths = list[Floats](), np.ones(len(u), bool), np.linalg.norm(u, axis=1)
    while len(starts) < 4 * _MOST_REGIONS and weights[left].sum() >= _LEAST_REGION_SHARE:
        nearest = np.flatnonzero(left)[lengths[left].argmin()]
        # Among many inputs, draws of one region are further apart in angle than regions are.
        alike = left & (directions @ directions[nearest] > _SAME_REGION_COSINE / u.shape[1] ** 0.25)
        starts += [u[nearest], weights[alike] @ u[alike] / weights[alike].sum()]
        left &= ~alike
    return [*starts, weights @ u] if len(u) else []


regions = exceedance_regions  # former name
failing_draws = exceeding_draws  # former name
