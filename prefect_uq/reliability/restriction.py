"""Constraints on the inputs, as the methods for rare events see them.

With constraints, the independent normal scores u have the density φ(u) / s where the constraints
hold, and 0 elsewhere. Here φ is the standard normal density, and s the share that they leave. Draws
outside are rejected before a surrogate sees them, and points that are chosen for runs are pulled
inside.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, ndtri

from prefect_uq.arrays import Bools, Floats
from prefect_uq.reliability.sampling import Function, Mixture
from prefect_uq.surrogates.scores import Scores

# The size of the fixed sample of allowed points.
_TYPICAL_POINTS = 4096
# Random draws are picked from a sample that has at least this many points for each.
_POINTS_PER_RANDOM_DRAW = 64
# A quantile is taken from that sample if at least this many of its points lie beyond.
_MIN_POINTS_BEYOND = 2
# The number of halvings that find where a line leaves the allowed region.
_HALVINGS = 12
# A pulled point stays this share of its way inside, so that rounding cannot put it outside.
_CLEARANCE = 1e-3
# A narrow component of a mixture has this multiple of its cluster's standard deviation...
_SPREAD_FACTOR = 1.5
# ...but at least this standard deviation.
_MIN_SPREAD = 0.01
# The most coordinates that are drawn at once.
_VALUES_AT_ONCE = 2**20
# The rough number of arithmetic operations for drawing one coordinate and testing it.
_WORK_PER_VALUE = 50


class Restriction:
    """The constraints of some `scores`. It is false if there are none.

    Points may have further columns, for a simulator's noise.
    """

    def __init__(self, scores: Scores) -> None:
        self.scores = scores

    def __bool__(self) -> bool:
        return bool(self.scores.regions)

    @property
    def share(self) -> float:
        return prod(region.precise_share[0] for region in self.scores.regions)

    @property
    def share_error(self) -> float:
        """The relative standard error of `share`."""
        return float(np.linalg.norm([region.precise_share[1] for region in self.scores.regions]))

    def allows(self, u: Floats) -> Bools:
        is_allowed, z = np.ones(len(u), bool), self.scores.correlated(u) if self else u
        for region in self.scores.regions:
            is_allowed &= region.holds(z[:, region.columns])
        return is_allowed

    def sample(self, u: Floats) -> Floats:
        """Turn a sample of standard normal scores into one of the restricted distribution."""
        if not self:
            return u
        u, columns = u.copy(), np.flatnonzero(self.scores.is_constrained)
        u[:, columns] = self.scores.independent(self.scores.joint(u))[:, columns]
        return u

    def random(self, count: int, rng: np.random.Generator) -> Floats:
        """Return independent draws (count, d). A `sample` is spread too evenly to be counted."""
        size = max(count * _POINTS_PER_RANDOM_DRAW, _TYPICAL_POINTS) if self else count
        return self.sample(rng.standard_normal((size, self.scores.d)))[:count]

    def confining(self, function: Function) -> Function:
        """Return a function that is minus infinity outside the constraints."""

        def confined(u: Floats) -> Floats:
            values = np.full(len(u), -np.inf)
            if (is_allowed := self.allows(u)).any():
                values[is_allowed] = function(u[is_allowed])
            return values

        return confined

    @cached_property
    def typical(self) -> Floats:
        """A fixed sample (n, d) of the restricted distribution."""
        u = self.sample(np.random.default_rng(0).standard_normal((_TYPICAL_POINTS, self.scores.d)))
        return u[self.allows(u)]

    @cached_property
    def centre(self) -> Floats:
        """The medians of the restricted distribution, or an allowed point near them."""
        if not self:
            return np.zeros(self.scores.d)
        z = np.median(self.scores.correlated(self.typical), axis=0) * self.scores.is_constrained
        return self.pulled_inside(self.scores.independent(z[None]))[0]

    def pulled_inside(self, u: Floats, anchors: Floats | None = None) -> Floats:
        """Move each point that is outside to the boundary, on the line to the nearest anchor.

        The anchors are allowed points, and by default typical ones. Only the inputs of a block
        whose constraints are broken move.
        """
        u = u.copy()
        for region in self.scores.regions:
            columns = region.columns
            rows = np.flatnonzero(~region.holds(self.scores.correlated(u)[:, columns]))
            inside = (self.typical if anchors is None else anchors)[:, columns]
            points = u[rows]
            start = inside[KDTree(inside).query(points[:, columns])[1]]
            way, reached = points[:, columns] - start, np.zeros((len(rows), 1))
            for step in 0.5 ** np.arange(1, _HALVINGS + 1):
                points[:, columns] = start + (reached + step) * way
                reached[region.holds(self.scores.correlated(points)[:, columns])] += step
            points[:, columns] = start + (1 - _CLEARANCE) * reached * way
            is_inside = region.holds(self.scores.correlated(points)[:, columns])
            u[rows[:, None], columns] = np.where(is_inside[:, None], points[:, columns], start)
        return u

    def flat_boundaries(
        self, normals: Floats, distance: float, tail: float
    ) -> tuple[Floats, Floats]:
        """Place the flat boundaries with these normals that each cut off the probability `tail`.

        Return a likely point on each, and their distances from the origin. Without constraints,
        those would all be `distance`. A tail that is too rare for the typical points to show is
        taken to begin that far from the centre, or where the allowed region ends.
        """
        heights, beyond = normals @ self.typical.T, int(tail * len(self.typical))
        if beyond >= _MIN_POINTS_BEYOND:
            distances = np.partition(heights, -beyond, axis=1)[:, -beyond]
        else:
            furthest = self.pulled_inside(self.centre + distance * normals)
            distances = np.maximum(heights.max(axis=1), (furthest * normals).sum(axis=1))
        points = self.centre + (distances - normals @ self.centre)[:, None] * normals
        return self.pulled_inside(points), distances

    def marginal_scores(self, u: Floats) -> Floats:
        """Return each input's normal score in its own distribution, as the constraints leave it."""
        z = self.scores.correlated(u)
        for region in self.scores.regions:
            for column, values in zip(region.columns, region.survey.z.T, strict=True):
                ranks = np.searchsorted(np.sort(values), z[:, column])
                z[:, column] = ndtri((ranks + 0.5) / (len(values) + 1))
        return z

    def adapted(self, mixture: Mixture, points: Floats) -> Mixture:
        """Restrict a mixture that was centred on clusters of these points.

        A constraint can cut a violating region down to a sliver. So each cluster also gets a
        component that is only as wide as itself in the constrained inputs.
        """
        spreads = np.tile(mixture.spreads[:, None], points.shape[1])
        columns, narrow = np.flatnonzero(self.scores.is_constrained), spreads.copy()
        cluster_of = KDTree(mixture.centres).query(points)[1]
        # The components at the origin belong to no cluster, and must stay wide.
        for k in np.intersect1d(cluster_of, np.flatnonzero(mixture.centres.any(axis=1))):
            offsets = (points[cluster_of == k] - mixture.centres[k])[:, columns]
            spread = np.sqrt(np.mean(offsets**2, axis=0))
            narrow[k, columns] = np.clip(_SPREAD_FACTOR * spread, _MIN_SPREAD, 1)
        return RestrictedMixture(
            np.tile(mixture.centres, (2, 1)),
            np.vstack([spreads, narrow]),
            np.tile(mixture.shares, 2) / 2,
            self,
        )

    def work_per_draw(self, d: int) -> float:
        """Return about how many operations it takes to draw one allowed point."""
        return _WORK_PER_VALUE * d / self.share


@dataclass(frozen=True)
class RestrictedMixture(Mixture):
    """A mixture whose draws are all allowed. Its `spreads` (k, d) have a value for each score."""

    restriction: Restriction

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        d, parts, found, tried = self.centres.shape[1], [], 0, 0
        while found < count:
            size = min(max(count, tried), _VALUES_AT_ONCE // d)
            which = rng.choice(len(self.shares), size, p=self.shares)
            u = self.centres[which] + self.spreads[which] * rng.standard_normal((size, d))
            parts.append(u[self.restriction.allows(u)])
            found, tried = found + len(parts[-1]), tried + size
        u, precisions = np.vstack(parts)[:count], self.spreads**-2.0
        squares = (
            precisions @ (u**2).T
            - 2 * (precisions * self.centres) @ u.T
            + (precisions * self.centres**2).sum(axis=1, keepdims=True)
        )
        log_peaks = np.log(self.shares) - np.log(self.spreads).sum(axis=1)
        log_density = logsumexp(log_peaks[:, None] - squares / 2, axis=0)
        # Rejection divides the mixture's density by the share of its draws that are kept.
        factor = found / tried / self.restriction.share
        return u, factor * np.exp(-(u**2).sum(axis=1) / 2 - log_density)
