"""How much of a surrogate's held-out error is the simulator's own noise."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.surrogate import Surrogate

# Repeats closer than this, in standard deviations, differ by rounding or a solver's tolerance.
SAME_RESULT = 1e-6


@dataclass(frozen=True)
class Repeats:
    """The share of the held-out mean square by which repeats of a point differ, and its error."""

    points: int
    share: float
    error: float

    @property
    def differ(self) -> bool:
        return self.share > 0


def compare_repeats(surrogate: Surrogate, seeded: bool = False) -> Repeats:
    """Compare the spread among runs at the same inputs with those runs' held-out residuals.

    Their ratio is far steadier than either, as a point of strong noise raises both. If a `seeded`
    simulator has no repeats yet, its residuals are likely noise, but need not be.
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
    # A few points can agree on a ratio by chance.
    return Repeats(len(counts), float(share), float(scatter + share / len(counts)))
