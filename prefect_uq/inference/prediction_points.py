"""Choosing the runs that would make probabilities after the data surer, and would test them.

All are draws from the distribution after the data. Most are taken where the side of a limit is in
doubt, each where a run would remove most of the emulators' variance at such draws. The others look
for what the emulators have missed: where they are least sure, or at random.
"""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from prefect_uq.arrays import TINY, Floats, is_new
from prefect_uq.inference.emulator import Emulator
from prefect_uq.inference.prior import Prior
from prefect_uq.surrogates.kriging.model import JointPrediction

# The number of candidates that are in doubt, and of those at random, unless the batch is larger.
_CANDIDATES = 256
# How the points of a batch are chosen, in turn.
_TURNS = ("doubt", "doubt", "variance", "doubt", "random", "doubt", "variance", "doubt")


def prediction_points(
    prior: Prior,
    z: Floats,
    doubt: Floats,
    emulators: Sequence[Emulator],
    tried_x: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return at most `count` of the draws z, none of which has the inputs of a row of `tried_x`.

    `doubt` weighs each draw by how unsure its side of the limits is.
    """
    is_untried = is_new(prior.x(z), tried_x)
    z, doubt, size = z[is_untried], doubt[is_untried], max(_CANDIDATES, count)
    if not len(z):
        return z
    # Sorting by exponential waiting times draws in proportion to the doubt, without replacement.
    rows = np.flatnonzero(doubt)
    in_doubt = rows[np.argsort(rng.exponential(size=len(rows)) / doubt[rows])[:size]]
    others = rng.permutation(np.setdiff1d(np.arange(len(z)), in_doubt))[:size]
    z = z[np.r_[in_doubt, others]]
    points, is_in_doubt = prior.points(z), np.arange(len(z)) < len(in_doubt)
    joints = [
        JointPrediction(np.zeros(len(z)), one.shares_between(points), one.nugget)
        for one in emulators
    ]
    is_free, chosen = np.ones(len(z), bool), []
    for turn in islice(cycle(_TURNS), min(count, len(z))):
        pool = is_free & (is_in_doubt == (turn == "doubt"))
        pool = pool if pool.any() else is_free
        if turn == "doubt":
            gains = [pool @ one.covariance**2 / one.run_variance for one in joints]
        elif turn == "variance":
            gains = [one.covariance.diagonal() for one in joints]
        else:
            gains = [rng.random(len(z))]
        total = np.sum([gain / (gain.max() + TINY) for gain in gains], axis=0)
        point = int(np.argmax(np.where(pool, total, -np.inf)))
        chosen.append(point)
        is_free[point] = False
        joints = [one.given_run(point) for one in joints]
    return z[chosen]
