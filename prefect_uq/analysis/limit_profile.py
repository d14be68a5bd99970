"""How a limit is passed, in the inputs' and the output's own units."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.analysis.chances import COUNT_AS_CHECK, Chance, random_stream
from prefect_uq.analysis.limit_runs import LimitRuns
from prefect_uq.arrays import Floats
from prefect_uq.reliability.profile import (
    drivers,
    exceedance_curve,
    exceedance_regions,
    exceeding_draws,
)
from prefect_uq.study.settings import Limit


@dataclass(frozen=True)
class Profile:
    """`chances` is the low end, value and high end (3, n) of passing each of the `levels`.

    Each separate region past the limit has its `likeliest` input values, and one of the `shares`
    of the probability. `drivers` has each input's share in the failure.
    """

    levels: Floats
    chances: Floats
    drivers: Floats
    medians: Floats
    likeliest: list[Floats]
    shares: list[float]

    @property
    def medians_pass(self) -> bool:
        return bool(self.likeliest) and np.array_equal(self.likeliest[0], self.medians)


def profile_of(runs: LimitRuns, limit: Limit, chance: Chance) -> Profile | None:
    """Return None unless the chance comes from a surrogate."""
    if not chance.fit or chance.is_counted:
        return None
    (margin, found), rng, scores = chance.fit, random_stream(runs, 1), runs.scores
    curve = exceedance_curve(margin, found, rng)
    low, value, high, outer = curve.probabilities
    band = np.stack([low, value, outer if len(chance.search) else high])
    # As at the limit itself, the count of runs past each level bounds the surrogate's chance.
    least, most = runs.counted(limit, COUNT_AS_CHECK, curve.levels)
    is_contradicted = (band[0] > most) | (band[2] < least)
    band[0, is_contradicted], band[2, is_contradicted] = 0, 1
    u, weights = exceeding_draws(margin, found, rng)
    separate = exceedance_regions(margin, u, weights) if found.value and len(u) else []
    points = np.vstack([np.zeros(margin.d), *(region.likeliest for region in separate)])
    medians, *likeliest = runs.inputs.x(scores.unit(points))
    return Profile(
        levels=limit.level + limit.sign * curve.levels,
        chances=np.clip(band, least, most),
        drivers=drivers(scores.correlated(u), weights),
        medians=medians,
        likeliest=likeliest,
        shares=[region.share for region in separate],
    )
