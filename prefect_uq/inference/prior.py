"""The inputs' distribution before the data, in normal scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from prefect_uq.arrays import Bools, Floats
from prefect_uq.surrogates.scores import MAX_SCORE, Scores
from prefect_uq.surrogates.space import inside_cube

# Inputs that are not learnt are drawn again at most this often to meet the constraints.
_MAX_REDRAWS = 200
# The number of points that average an output over the inputs that are not learnt.
_SCATTER_POINTS = 32


@dataclass(frozen=True)
class Prior:
    """The distribution of all d inputs, and which of them the measurements are to tell about.

    `quantiles` turns cumulative probabilities (n, d) into the inputs' values. The inputs that are
    not learnt vary from one use of the measured thing to the next.
    """

    scores: Scores
    quantiles: Callable[[Floats], Floats]
    is_learnt: Bools

    @property
    def d(self) -> int:
        return self.scores.d

    @cached_property
    def is_discrete(self) -> Bools:
        return np.array([axis.discrete for axis in self.scores.space.axes[: self.d]])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.scores.joint(rng.standard_normal((count, self.d)))

    def allows(self, z: Floats) -> Bools:
        allowed = np.array((np.abs(z) <= MAX_SCORE).all(axis=1))
        for region in self.scores.regions:
            allowed[allowed] = region.holds(z[allowed][:, region.columns])
        return allowed

    def unit(self, z: Floats) -> Floats:
        return inside_cube(ndtr(z))

    def x(self, z: Floats) -> Floats:
        return self.quantiles(self.unit(z))

    def z(self, x: Floats) -> Floats:
        """Return the scores of the inputs' values. Any columns after the first d are ignored."""
        axes = self.scores.space.axes[: self.d]
        unit = np.column_stack([axis.probability(v) for axis, v in zip(axes, x.T, strict=False)])
        return np.asarray(ndtri(inside_cube(unit)).clip(-MAX_SCORE, MAX_SCORE), float)

    def points(self, z: Floats) -> Floats:
        """Return the emulators' coordinates."""
        points = self.scores.points_at(z, is_narrow=True)
        # The scores' table is coarse, and would give some draws the neighbouring level.
        if len(discrete := np.flatnonzero(self.is_discrete)):
            points[:, discrete] = self.scores.space.from_values(self.x(z))[:, discrete]
        return points

    def in_another_use(self, z: Floats, rng: np.random.Generator) -> Floats:
        """Keep the learnt inputs of each row, and draw the others again given those."""
        result, waiting = z.copy(), np.arange(len(z))
        count = np.count_nonzero(~self.is_learnt)
        for _ in range(_MAX_REDRAWS if count else 0):
            trial = self._with_others(z[waiting], rng.standard_normal((len(waiting), count)))
            allowed = self.allows(trial)
            result[waiting[allowed]] = trial[allowed]
            if not len(waiting := waiting[~allowed]):
                break
        return result

    def in_typical_uses(self, z: Floats) -> Floats:
        """Return, for each row, scores (uses, n, d) over which an output can be averaged."""
        return np.stack([self._with_others(z, normal[None]) for normal in self._typical_normals])

    @cached_property
    def _typical_normals(self) -> Floats:
        """Evenly spread standard normal points, which have exactly the right mean and variance."""
        sequence = qmc.Sobol(np.count_nonzero(~self.is_learnt), rng=0)
        half = ndtri(sequence.random(_SCATTER_POINTS // 2))
        return np.vstack([half, -half]) / np.sqrt(np.mean(half**2, axis=0))

    @cached_property
    def _regression(self) -> tuple[Floats, Floats]:
        """The other scores' regression on the learnt ones, and a root of its residual variance."""
        copula, learnt, others = self.scores.copula, self.is_learnt, ~self.is_learnt
        between = copula[np.ix_(learnt, others)]
        slopes = np.linalg.solve(copula[np.ix_(learnt, learnt)], between)
        root = np.linalg.cholesky(copula[np.ix_(others, others)] - between.T @ slopes)
        return np.asarray(slopes, float), np.asarray(root.T, float)

    def _with_others(self, z: Floats, normals: Floats) -> Floats:
        slopes, root = self._regression
        result = z.copy()
        result[:, ~self.is_learnt] = z[:, self.is_learnt] @ slopes + normals @ root
        return result
