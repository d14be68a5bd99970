"""Draws of the inputs around a limit, which give its probability for other input ranges too.

They come from the importance sampling density that gave the probability, so even a very rare
violation has thousands of them.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.questions.probabilities.estimate import LimitEstimate, random_stream

# This many draws are made...
_DRAWS = 2**15
# ...and at most this many are kept...
_MAX_KEPT = 2**14
# ...with at most this many normal scores in all.
_MAX_SCORES = 2**17
# Below this probability, the draws that surely stay within the limit are not kept.
_RARE = 0.05


@dataclass(frozen=True)
class SideDraws:
    """Weighted draws in random order, each with the side of the limit on which it lies."""

    u: Floats  # (n, inputs): independent normal scores
    weights: Floats  # the probability that each draw stands for
    # 0 is surely within the limit, 1 probably within it, 2 probably beyond it, 3 surely beyond it.
    sides: Ints
    # Whether the draws that are surely within the limit are among them.
    is_complete: bool
    # How far the probability's interval goes beyond that of the surrogate, as for untried
    # categories or confirming runs that missed: a factor on its low end, and a term that is
    # added to its high end.
    low_factor: float
    high_allowance: float


def side_draws(estimate: LimitEstimate) -> SideDraws:
    assert estimate.fit is not None
    (margin, sampled), runs = estimate.fit, estimate.event.runs
    u, weights = sampled.mixture.draw(_DRAWS, random_stream(runs, 2))
    room, is_complete = min(_MAX_KEPT, _MAX_SCORES // runs.inputs.d), sampled.value >= _RARE
    u, weights = (u[:room], weights[:room]) if is_complete else (u, weights)
    band = margin.band(u)
    # Until the search is done, the probability's high end comes from the band's outer end.
    high, upper = (sampled.high, band.high) if estimate.is_searched else (sampled.outer, band.outer)
    sides = np.where(band.value > 0, 2 + (band.low > 0), upper > 0)
    rows = np.flatnonzero((sides > 0) | is_complete)
    drawn = len(u) if len(rows) <= room else rows[room]
    return SideDraws(
        u=u[rows[:room], : runs.inputs.d].astype(np.float32),
        weights=weights[rows[:room]] / drawn,
        sides=sides[rows[:room]].astype(np.int8),
        is_complete=bool(is_complete),
        low_factor=min(estimate.low / sampled.low, 1.0) if sampled.low else 0.0,
        high_allowance=max(estimate.high - high, 0.0),
    )
