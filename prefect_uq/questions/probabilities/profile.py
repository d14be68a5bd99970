"""Where and how a limit is violated, in the inputs' and the output's own units."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.draws import SideDraws, side_draws
from prefect_uq.questions.probabilities.estimate import (
    COUNT_TEST_CONFIDENCE,
    LimitEstimate,
    random_stream,
)
from prefect_uq.reliability.profile import (
    Curve,
    drivers,
    exceedance_curve,
    exceedance_regions,
    exceeding_draws,
)


@dataclass(frozen=True)
class OutputCurve:
    # Values of the output around the limit.
    levels: Floats
    # The low end, value and high end (3, levels) of the probability of going beyond each.
    probabilities: Floats


@dataclass(frozen=True)
class Profile:
    # None for a formula, and for an output that tells only its side of the limit.
    curve: OutputCurve | None
    # Each input's share in causing violations.
    drivers: Floats
    medians: Floats
    # The likeliest input values in each separate region that violates the limit.
    likeliest: list[Floats]
    # Each region's share of the probability.
    shares: list[float]
    draws: SideDraws

    @property
    def is_violated_at_medians(self) -> bool:
        return bool(self.likeliest) and np.array_equal(self.likeliest[0], self.medians)


def profile_of(estimate: LimitEstimate) -> Profile | None:
    """Describe a limit from its surrogate. Return None if its probability is only a count."""
    if not estimate.fit or estimate.is_counted:
        return None
    (margin, sampled), runs = estimate.fit, estimate.event.runs
    rng = random_stream(runs, 1)
    # A margin that joins several comparisons, as those of several cases, has no units.
    has_units = not (estimate.event.limit.when or runs.inputs.cases)
    has_units &= len(estimate.event.comparisons) == 1
    curve = exceedance_curve(margin, sampled, rng) if has_units else None
    u, weights = exceeding_draws(margin, sampled, rng)
    separate = (
        exceedance_regions(margin, u, weights, runs.restriction) if sampled.value and len(u) else []
    )
    centre = np.pad(runs.restriction.centre, (0, margin.d - runs.inputs.d))
    points = np.vstack([centre, *(region.likeliest for region in separate)])
    medians, *likeliest = runs.inputs.x(runs.scores.unit(points))
    return Profile(
        curve=_in_output_units(curve, estimate) if curve else None,
        drivers=drivers(runs.restriction.marginal_scores(u), weights),
        medians=medians,
        likeliest=likeliest,
        shares=[region.share for region in separate],
        draws=side_draws(estimate),
    )


def _in_output_units(curve: Curve, estimate: LimitEstimate) -> OutputCurve:
    """Give a curve the output's own levels, and widen its band as the limit's interval is."""
    limit, (low, value, high, outer) = estimate.event.limit, curve.probabilities
    band = np.stack([low, value, high if estimate.is_searched else outer])
    band[0] = np.maximum(band[0] - estimate.untried.presumed_violating, 0)
    band[2] += estimate.untried.probability
    # As at the limit itself, the count of runs beyond each level bounds the surrogate's band.
    least, most = estimate.event.count_bounds(COUNT_TEST_CONFIDENCE, curve.levels)
    is_contradicted = (band[0] > most) | (band[2] < least)
    band[0, is_contradicted], band[2, is_contradicted] = 0, 1
    band = np.clip(band, least, most)
    if estimate.estimation:
        band[0], band[2] = estimate.estimation.widened(*band)
    return OutputCurve(limit.level + limit.sign * curve.levels, band)
