"""The unknowns at which the emulators fit the measurements best, by Levenberg–Marquardt steps.

The search starts from several runs at once, so that each step needs one call of each emulator. It
minimises the misfit at the likeliest noise, plus the negative log density of the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.inference.observed import Observed
from prefect_uq.inference.residual_model import triangular_factor
from prefect_uq.surrogates.scores import MAX_SCORE

# The search makes at most this many steps.
_MAX_STEPS = 40
# It ends when a step changes no start's log density by more than this.
_TOLERANCE = 1e-2
# The step of the finite differences, in normal scores.
_DIFFERENCE_STEP = 2e-3
# The damping is divided by this after a step that gains, and multiplied after one that does not.
_DAMPING_FACTOR = 4.0
# The first damping, as a share of the cost's mean curvature.
_FIRST_DAMPING = 1e-3
# Scores are kept within this limit, at which a bounded input is at its end for any purpose.
_MAX_FITTED_SCORE = MAX_SCORE - 0.5
# A fit whose score lies beyond this may be held back by the prior.
_EDGE_SCORE = 2.0
# The direction in which it is held back is that from this score to its own.
_INNER_SCORE = 1.5


@dataclass(frozen=True)
class BestFit:
    """The best unknowns w. Lists have an entry for each `Observed`, in units of its noise."""

    w: Floats
    residuals: list[Floats]
    # The slopes (m, unknowns) of the residuals, per standard deviation of the prior.
    slopes: list[Floats]
    # For each unknown that lies at the edge of its prior, a column with the way in which the
    # residuals would change beyond that edge.
    beyond_edges: list[Floats]
    gain: float  # in log density, over the best of the starts
    # Where the search ended from each start, the best first, and the lower Cholesky factor of the
    # covariance that the cost's curvature gives there.
    local_w: Floats
    local_roots: Floats


@dataclass(frozen=True)
class _Term:
    """One output's part of the cost."""

    observed: Observed
    noise_range: tuple[float, float]

    def residuals(self, w: Floats) -> Floats:
        """Return the residuals (n, m + 1). The last is that of the spread between uses."""
        one, (low, high) = self.observed, self.noise_range
        residuals, scatter = one.residuals_at(w)
        excess = np.zeros(len(w))
        # A learnt noise can explain any spread.
        if one.has_several_uses and low == high:
            excess = low * one.elements.excess_spread(low, scatter)
        return np.column_stack([residuals, excess])

    def cost(self, w: Floats) -> Floats:
        return self.observed.elements.misfit((self.residuals(w) ** 2).sum(axis=1), self.noise_range)

    def linearised(self, w: Floats) -> tuple[Floats, Floats]:
        """Return the residuals at each row of w, and their slopes (n, unknowns, m + 1)."""
        is_discrete = self.observed.unknowns.is_discrete
        steps = np.vstack([np.zeros(w.shape[1]), _DIFFERENCE_STEP * np.diag(~is_discrete)])
        residuals = self.residuals((w[:, None] + steps).reshape(-1, w.shape[1]))
        residuals = residuals.reshape(len(w), len(steps), -1)
        return residuals[:, 0], (residuals[:, 1:] - residuals[:, :1]) / _DIFFERENCE_STEP

    def beyond_edges(self, w: Floats) -> Floats:
        is_at_edge = (np.abs(w) > _EDGE_SCORE) & ~self.observed.unknowns.is_discrete
        inner = np.where(np.diag(is_at_edge)[is_at_edge], _INNER_SCORE * np.sign(w), w)
        residuals = self.residuals(np.vstack([w, inner]))[:, :-1]
        return (residuals[:1] - residuals[1:]).T


def best_fit(
    observed: Sequence[Observed], starts: Floats, noises: Sequence[float | None] = ()
) -> BestFit:
    """`noises` may give factors on the outputs' noises, in place of those that the study allows."""
    unknowns, pairs = (
        observed[0].unknowns,
        zip(observed, noises or [None] * len(observed), strict=True),
    )
    terms = [
        _Term(one, (noise, noise) if noise else one.elements.noise_range) for one, noise in pairs
    ]

    def total_cost(w: Floats) -> Floats:
        return 0.5 * ((w @ unknowns.whitener) ** 2).sum(axis=1) + sum(t.cost(w) for t in terms)

    w = starts.clip(-_MAX_FITTED_SCORE, _MAX_FITTED_SCORE)
    cost, damping = total_cost(w), np.full(len(w), _FIRST_DAMPING)
    first_cost = cost.min()
    for _ in range(_MAX_STEPS):
        gradient, curvature = _derivatives(terms, w)
        added = damping * np.trace(curvature, axis1=1, axis2=2) / unknowns.width
        damped = curvature + added[:, None, None] * np.eye(unknowns.width)
        step = -(np.linalg.pinv(damped, hermitian=True) @ gradient[:, :, None])[:, :, 0]
        step[:, unknowns.is_discrete] = 0
        trial = (w + step).clip(-_MAX_FITTED_SCORE, _MAX_FITTED_SCORE)
        gain = cost - total_cost(trial)
        w, cost = np.where(gain[:, None] > 0, trial, w), cost - np.fmax(gain, 0)
        damping *= np.where(gain > 0, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        if (np.abs(gain) < _TOLERANCE).all():
            break
    order = np.argsort(cost, kind="stable")
    linearised = [term.linearised(w[order[:1]]) for term in terms]
    root = np.linalg.inv(unknowns.whitener)
    return BestFit(
        w=w[order[0]],
        residuals=[residuals[0, :-1] for residuals, _ in linearised],
        slopes=[(root @ slopes[0, :, :-1]).T for _, slopes in linearised],
        beyond_edges=[term.beyond_edges(w[order[0]]) for term in terms],
        gain=float(first_cost - cost.min()),
        local_w=w[order],
        local_roots=np.array([_root_of_inverse(one) for one in curvature[order]]),
    )


def _derivatives(terms: Sequence[_Term], w: Floats) -> tuple[Floats, Floats]:
    """Return the cost's gradient at each row of w, and Gauss and Newton's curvature."""
    whitener = terms[0].observed.unknowns.whitener
    precision = whitener @ whitener.T
    gradient, curvature = w @ precision, np.tile(precision, (len(w), 1, 1))
    for term in terms:
        residuals, slopes = term.linearised(w)
        squares = (residuals**2).sum(axis=1)
        variance = term.observed.elements.likeliest_variance(squares, term.noise_range)
        gradient += np.einsum("sdm,sm->sd", slopes, residuals) / variance[:, None]
        curvature += slopes @ slopes.transpose(0, 2, 1) / variance[:, None, None]
    return gradient, curvature


def _root_of_inverse(curvature: Floats) -> Floats:
    """Return the lower Cholesky factor of the inverse, even if rounding has made it singular."""
    values, vectors = np.linalg.eigh(curvature)
    root = triangular_factor((vectors / np.sqrt(np.maximum(values, 1))).T).T
    return root * np.sign(root.diagonal())
