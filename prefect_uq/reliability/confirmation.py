"""Fresh runs on both sides of the predicted boundary, which must land where the surrogate says.

The band's two ends enclose the points that may lie on either side of the limit. Just outside them,
the surrogate is 97.5% sure of the side. On each side, the *shell* is the layer of such points
nearest to the boundary that holds the probability ε p / 2, for the probability p and tolerance ε.
A confirming run is drawn at random from a shell, so it tests the boundary wherever that matters.

A side is confirmed by three hits in a row, and by one more for each miss. The share of a shell's
runs that missed estimates the share of it that lies on the wrong side, which is added to that end
of the interval. Until a side that had a miss is confirmed, nothing bounds its error, and the whole
tolerance is added.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Bools, Floats
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import SampledProbability

# A side is confirmed by this many hits in a row...
_HITS = 3
# ...plus one for each miss, up to this many in all.
_MAX_HITS = 8
# A shell holds this share of the tolerated error.
_SHELL_SHARE = 0.5
# A noisy simulator is tested where the side stays the same with its noise at this normal score.
_NOISE_SCORE = 1.645


@dataclass(frozen=True)
class SideRecord:
    """Whether each confirming run on one side landed as predicted, the earliest first."""

    hits: Sequence[bool]

    @property
    def misses(self) -> int:
        return len(self.hits) - sum(self.hits)

    @property
    def runs_needed(self) -> int:
        in_a_row = [*self.hits[::-1], False].index(False)
        return max(min(_HITS + self.misses, _MAX_HITS) - in_a_row, 0)

    def widening(self, tolerance: float) -> float:
        """Return how far the misses move this side's end of the interval, as a share of p."""
        misplaced = _SHELL_SHARE * tolerance * self.misses / max(len(self.hits), 1)
        return misplaced + self.unbounded(tolerance)

    def unbounded(self, tolerance: float) -> float:
        """Return the part of that which lasts only until the side is confirmed."""
        return tolerance if self.misses and self.runs_needed else 0.0


def shell_points(
    margin: Margin,
    found: SampledProbability,
    exceeding: bool,
    tolerance: float,
    inputs: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the draws in one side's shell, in an order in which to run them.

    The result has the scores of the `inputs` alone. The order is random, with each draw as likely
    to come first as its weight says.
    """
    is_sure, distances = _sure_draws(margin, found, exceeding, inputs)
    rows = np.flatnonzero(is_sure)
    rows = rows[np.argsort(distances[rows], kind="stable")]
    shell = _SHELL_SHARE * tolerance * found.value * len(found.u)
    rows = rows[: max(int(np.searchsorted(np.cumsum(found.weights[rows]), shell)) + 1, _MAX_HITS)]
    order = np.argsort(rng.exponential(size=len(rows)) / found.weights[rows], kind="stable")
    return found.u[rows[order], :inputs]


def _sure_draws(
    margin: Margin, found: SampledProbability, exceeding: bool, inputs: int
) -> tuple[Bools, Floats]:
    """Tell which draws the surrogate puts surely on one side, and how far from the boundary."""
    bands = [found.band]
    if noises := margin.d - inputs:
        extremes = _NOISE_SCORE * np.vstack([np.eye(noises), -np.eye(noises)])
        u = found.u[:, :inputs]
        bands = [margin.band(np.hstack([u, np.tile(noise, (len(u), 1))])) for noise in extremes]
    low, value, high, _ = np.stack(bands, axis=1)
    is_sure = low > 0 if exceeding else high <= 0
    # Where the band has no width, the side follows from the inputs alone and needs no test.
    return is_sure.all(axis=0) & (high > low).any(axis=0), np.abs(value).min(axis=0)
