"""Estimating how much of a surrogate's held-out error is the simulator's own noise.

Runs with the same inputs differ only by noise, whereas their held-out residuals hold both noise and
model error. The ratio of the two sums of squares estimates the noise's share of the error.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.surrogate import Surrogate

# Repeated runs count as equal if they differ by less than this many standard deviations of the
# output. Such differences come from rounding or from a solver's tolerance.
SAME_RESULT = 1e-6


@dataclass(frozen=True)
class Repeats:
    """What repeated runs show about the noise."""

    points: int  # the number of points that were run more than once
    share: float  # the noise's share of the mean squared held-out residual
    error: float  # the standard error of that share

    @property
    def differ(self) -> bool:
        return self.share > 0


def compare_repeats(surrogate: Surrogate, seeded: bool = False) -> Repeats:
    """Estimate the noise's share of the held-out error from runs with the same inputs.

    The spread among repeats is divided by the held-out residuals of the same runs, not of all runs.
    That ratio varies much less, because a point with strong noise raises both of its terms.

    If there are no repeats yet, the share is taken to be 1 for a `seeded` simulator and 0 for any
    other, with a standard error of 1.
    """
    point_of, counts = surrogate.point_of, np.bincount(surrogate.point_of)
    rows = np.flatnonzero(counts[point_of] > 1)
    if not len(rows):
        return Repeats(0, float(seeded), 1.0)
    point_of, counts = np.unique(point_of[rows], return_inverse=True, return_counts=True)[1:]
    residuals, means = surrogate.residuals[rows], np.zeros((len(counts), len(surrogate.centre)))
    np.add.at(means, point_of, residuals / counts[point_of, None])

    def per_point(deviations: Floats) -> np.ndarray:
        return np.bincount(point_of, (deviations**2).sum(axis=1))

    within = per_point(residuals - means[point_of])
    if within.max() <= SAME_RESULT**2 * surrogate.deviations.var(axis=0).sum():
        return Repeats(len(counts), 0.0, 0.0)
    whole = per_point(residuals) * (counts - 1) / counts
    share = within.sum() / (whole.sum() + TINY)
    scatter = np.linalg.norm(within - share * whole) / (whole.sum() + TINY)
    # With few points the scatter can be small by chance, so a term in 1 / points is added to it.
    return Repeats(len(counts), float(share), float(scatter + share / len(counts)))
