"""The surrogate of a boundary of which the runs tell only on which side they lie.

A floor, a marker for a collapse, a jump, a crash and a pass-or-fail verdict are all such
boundaries. Each is modelled as the place where a smooth latent function s(x) changes its sign:

    s(x) = t(x) − t₀ + offset(x) + noise.

The *guide* t is Kriging of the values that the runs give on one side, such as the flood volume
where there is a flood, with its own error. It starts from the last of those values, t₀. The offset
is a Gaussian process: a constant, a linear term and a Matérn 5/2 term, which share a relevance for
each input. If the boundary lies at one level of the guide, the offset is nearly a constant, and a
few runs on each side find it. If the guide says nothing of the boundary, the offset dominates. No
assumption is made about how the output sets in.

propagation.py conditions s on the runs' sides. The hyperparameters maximise the resulting
evidence, once with the guide and once without, and the band spans whichever of the two are likely.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_ndtr

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.reliability.margin import (
    OUTER_FACTOR,
    TAIL_PROBABILITY,
    Band,
    Surrogate,
    likely_models,
)
from prefect_uq.reliability.offset import Offset
from prefect_uq.reliability.propagation import SignPosterior, Sites, given_signs
from prefect_uq.surrogates.base import blocks
from prefect_uq.surrogates.kriging.model import JointPrediction, Kriging
from prefect_uq.surrogates.scores import Scores

# The model learns from at most this many runs, as its cost grows with the cube of their number.
_MAX_RUNS = 640
# Its hyperparameters are tuned on at most this many of them.
_MAX_TUNING_RUNS = 256
# The optimiser's iterations.
_ITERATIONS = 20
# The optimiser stops when no derivative of the cost is larger than this.
_GRADIENT_TOLERANCE = 0.15
# It also stops when an iteration lowers the cost by less than this share.
_COST_TOLERANCE = 2e-3
# The cost is divided by this, because the optimiser's first step is as long as the gradient.
_COST_SCALE = 4.0
# The cost where the covariance is singular, which makes the optimiser step back.
_SINGULAR_COST = 1e6
# The prior variance of the level of the guide at which the boundary lies, as a share of the
# variance of the guide's values.
_LEVEL_VARIANCE = 0.5
# The standard error of the noise's standard deviation, as a share of it.
_NOISE_ERROR = 0.15


@dataclass(frozen=True)
class Guide:
    """Kriging of the values on one side of a boundary, rescaled to rise through zero towards it."""

    kriging: Kriging
    last: float  # t₀, on Kriging's warped scale
    unit: float  # the spread of the values on that scale; negative if they fall towards s > 0

    def prior(self, points: Floats, runs: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean and variance of t − t₀ at the points, and its covariances with `runs`."""
        mean, variance, covariances = self.kriging.with_covariances(points, runs)
        square = self.unit**2
        return (
            (mean - self.last) / self.unit,
            variance / square + _LEVEL_VARIANCE,
            covariances / square + _LEVEL_VARIANCE,
        )


class _Latent:
    """The latent function s under one choice of guide, conditioned on the runs' signs."""

    def __init__(self, scores: Scores, points: Floats, signs: Floats, guide: Guide | None) -> None:
        self._points, self._signs, self._guide = points, signs, guide
        self._mean, self._covariance = np.zeros(len(points)), np.zeros((len(points),) * 2)
        noise = 0.0
        if guide:
            self._mean, _, covariance = guide.prior(points, points)
            # Rounding leaves Kriging's covariance at its own runs with small negative eigenvalues.
            eigenvalues, vectors = np.linalg.eigh(covariance)
            self._covariance = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
            noise = float(guide.kriging.noise_variance[0]) / guide.unit**2
        initial = Offset.initial(scores.space, bool(guide), noise)
        self.offset, sites, self.cost = self._tuned(initial)
        if guide and not np.isfinite(self.cost):
            # The guide is so far from the runs' sides that a small offset cannot be fitted at all.
            self.offset, sites, self.cost = self._tuned(initial.dominant())
        padding = (0, len(points) - len(sites.precisions))
        start = Sites(np.pad(sites.precisions, padding), np.pad(sites.weighted_means, padding))
        covariance = self._covariance + self.offset.between(points, points)
        covariance[np.diag_indices(len(points))] += self.offset.noise_variance
        posterior = given_signs(self._mean, covariance, signs, start)
        # Runs that lie far on their own side have no site, and so no part in any prediction.
        has_site = posterior.sites.precisions > 0
        self._runs, self._weights = points[has_site], posterior.weights[has_site]
        self._root = posterior.root[:, has_site]
        self.scale = float(np.std(self._mean + covariance @ posterior.weights)) + TINY
        self.work = (len(self._runs) + (len(points) if guide else 0)) ** 2

    def _tuned(self, start: Offset) -> tuple[Offset, Sites, float]:
        """Return the offset that makes the signs likeliest, with its sites and its cost."""
        rows = slice(_MAX_TUNING_RUNS)
        mean, covariance, signs = self._mean[rows], self._covariance[rows, rows], self._signs[rows]
        with_gradient = start.at_runs(self._points[rows])
        best = start, Sites.none(len(signs)), np.inf

        def cost(theta: Floats) -> tuple[float, Floats]:
            nonlocal best
            offset = start.with_parameters(theta)
            matrix, gradient = with_gradient(offset)
            try:
                posterior = given_signs(mean, covariance + matrix, signs, best[1])
            except np.linalg.LinAlgError:
                return _SINGULAR_COST, np.zeros_like(theta)
            prior_cost, prior_gradient = offset.prior_cost()
            if (total := prior_cost - posterior.log_evidence) < best[2]:
                best = offset, posterior.sites, total
            slopes = prior_gradient + gradient(_by_covariance(posterior))
            return total / _COST_SCALE, slopes / _COST_SCALE

        options = {
            "maxiter": _ITERATIONS,
            "maxfun": 2 * _ITERATIONS,
            "ftol": _COST_TOLERANCE,
            "gtol": _GRADIENT_TOLERANCE / _COST_SCALE,
        }
        minimize(
            cost, start.theta, jac=True, method="L-BFGS-B", bounds=start.bounds, options=options
        )
        return best

    def _prior(self, points: Floats, others: Floats) -> tuple[Floats, Floats, Floats]:
        """Return s's prior mean and variance at the points, and its covariances with `others`."""
        variance, covariances = self.offset.variance(points), self.offset.between(points, others)
        if not self._guide:
            return np.zeros(len(points)), variance, covariances
        mean, own_variance, own_covariances = self._guide.prior(points, others)
        return mean, variance + own_variance, covariances + own_covariances

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of s, without the noise."""
        means, variances = np.empty((2, len(points)))
        # The blocks are larger than a cache, since the guide has a fixed cost for each.
        for rows in blocks(len(points), len(self._runs) // 4):
            mean, variance, covariances = self._prior(points[rows], self._runs)
            explained = covariances @ self._root.T
            means[rows] = mean + covariances @ self._weights
            variances[rows] = variance - np.einsum("ij,ij->i", explained, explained)
        return means, np.maximum(variances, 0)

    def joint_prediction(self, points: Floats) -> JointPrediction:
        mean, _, covariances = self._prior(points, np.vstack([self._runs, points]))
        with_runs, among_points = np.hsplit(covariances, [len(self._runs)])
        explained = with_runs @ self._root.T
        covariance = among_points - explained @ explained.T
        mean = mean + with_runs @ self._weights
        return JointPrediction(mean, covariance, self.offset.noise_variance)


def _by_covariance(posterior: SignPosterior) -> Floats:
    """Return the derivative of the negative log evidence by each element of the covariance."""
    return (posterior.root.T @ posterior.root - np.outer(posterior.weights, posterior.weights)) / 2


class Boundary(Surrogate):
    """A margin that is positive on the side where `is_beyond` is true. Only its sign has a meaning.

    The `points` of the runs come with the most informative first.
    """

    def __init__(
        self, scores: Scores, points: Floats, is_beyond: Bools, guide: Guide | None, is_noisy: bool
    ) -> None:
        super().__init__(scores, is_noisy)
        rows = _both_sides_in_turn(is_beyond)[:_MAX_RUNS]
        signs = np.where(is_beyond[rows], 1.0, -1.0)
        models = []
        for choice in [guide, None] if guide else [None]:
            # A choice that cannot be fitted to the runs is as good as ruled out by them.
            with suppress(np.linalg.LinAlgError):
                models.append(_Latent(scores, points[rows], signs, choice))
        models.sort(key=lambda model: model.cost)
        if not models or not np.isfinite(models[0].cost):
            raise np.linalg.LinAlgError("no boundary could be fitted to the runs")
        weights = likely_models([model.cost for model in models])
        self._models = list(zip(models, weights, strict=False))
        self.work = sum(model.work for model, _ in self._models)

    def band(self, u: Floats) -> Band:
        points, each = self.scores.points(u), []
        for model, weight in self._models:
            mean, variance = model.mean_and_variance(points)
            # Unless the simulator is noisy, the fitted noise is roughness, and widens the band.
            error = np.sqrt(model.offset.noise_variance)
            if self.is_noisy:
                noise = error * self.noise_scores(u)
                mean, error = mean + noise, _NOISE_ERROR * noise
            half_width = stats.norm.isf(TAIL_PROBABILITY / weight) * np.sqrt(variance + error**2)
            each.append((mean + np.outer([-1, 0, 1, OUTER_FACTOR], half_width)) / model.scale)
        low, values, high, outer = np.stack(each, axis=1)
        return Band(low.min(axis=0), values[0], high.max(axis=0), outer.max(axis=0))

    def joint_prediction(self, u: Floats) -> JointPrediction:
        return self._models[0][0].joint_prediction(self.scores.points(u))

    def information(self, u: Floats) -> Floats:
        """A sign removes at most 2 / π of the variance, where both signs are equally likely."""
        model = self._models[0][0]
        mean, variance = model.mean_and_variance(self.scores.points(u))
        z = mean / np.sqrt(variance + model.offset.noise_variance)
        return np.exp(2 * stats.norm.logpdf(z) - log_ndtr(z) - log_ndtr(-z))


def _both_sides_in_turn(is_beyond: Bools) -> Ints:
    """Return an order of the runs in which any number of the first includes both sides."""
    places = np.where(is_beyond, np.cumsum(is_beyond), np.cumsum(~is_beyond))
    return np.argsort(places, kind="stable")
