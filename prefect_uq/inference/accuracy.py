"""How far the posterior's quantiles may lie from those that the real simulator would give.

An error is the largest shift of any learnt quantity's 2.5, 25, 50, 75 or 97.5% point, in that
quantity's posterior standard deviations. It has three sources:

    emulator   Possible simulators are drawn from the emulators, and from the model of where runs
               fail. Reweighting the draws gives the posterior that each would have.
    sampling   The two halves of the particles are compared, and so are two rounds of draws that
               were made with different proposals.
    held out   Emulators are chosen and fitted without the latest runs. Reweighting gives their
               posterior, which must agree with the one that has seen those runs.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr, ndtri

from prefect_uq.arrays import TINY, Floats
from prefect_uq.inference.failures import FailingRegion
from prefect_uq.inference.likelihood import OutputLikelihood, Posterior

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
# A quantile that lies in a gap, between two modes or two levels of a discrete input, jumps when the
# probabilities change by a hair. So a shift counts as at most this many times the change in the
# normal score of the probability below it. At the median, an error of 0.2 is then a change of 0.02.
_GAP_FACTOR = 4.0
# This many possible simulators are drawn.
_SIMULATORS = 40
# The emulator's error is the one that this share of those simulators stay within.
_CONFIDENCE = 0.9
# A covariance is factorised until no variance is left above this share of the largest.
_FACTOR_TOLERANCE = 1e-4


class Quantiles:
    """Compares the quantiles of draws (n, quantities) with those under other weights."""

    def __init__(self, values: Floats) -> None:
        self._order = np.argsort(values, axis=0, kind="stable")
        self._sorted = np.take_along_axis(values, self._order, axis=0)
        self._deviations = values.std(axis=0) + TINY
        self._equal = self._cumulative(np.ones(len(values)))

    def shift(self, weights: Floats, other_weights: Floats | None = None) -> float:
        """Return the error between two weightings of the draws. The default is equal weights."""
        first = self._cumulative(weights)
        second = self._equal if other_weights is None else self._cumulative(other_weights)
        largest = 0.0
        for k, values in enumerate(self._sorted.T):
            rows = [np.searchsorted(one[:, k], LEVELS) for one in (first, second)]
            rows = [np.minimum(one, len(values) - 1) for one in rows]
            distances = np.abs(values[rows[0]] - values[rows[1]]) / self._deviations[k]
            # These are the two weightings' probabilities of lying below a point between the two.
            between = np.searchsorted(values, (values[rows[0]] + values[rows[1]]) / 2, "right") - 1
            scores = [ndtri(one[between, k].clip(1e-9, 1 - 1e-9)) for one in (first, second)]
            changes = _GAP_FACTOR * np.abs(scores[0] - scores[1])
            largest = max(largest, float(np.minimum(distances, changes).max()))
        return largest

    def shift_by_logs(self, log_weights: Floats) -> float:
        return self.shift(np.exp(log_weights - log_weights.max()))

    def _cumulative(self, weights: Floats) -> Floats:
        return np.cumsum(weights[self._order], axis=0) / weights.sum()


def sampling_error(values: Floats, earlier: Floats | None = None) -> float:
    """Return the Monte Carlo error of draws whose two halves are separate samplings.

    Particles that are all still on their way to the posterior would agree with each other. They
    would not agree with an `earlier` round of their draws.
    """
    # Each half has twice the variance of the whole, and their difference has four times.
    error = _difference(*np.array_split(values, 2)) / 2
    return error if earlier is None else max(error, _difference(values, earlier) / 2)


def _difference(first: Floats, second: Floats) -> float:
    is_first = np.r_[np.ones(len(first)), np.zeros(len(second))]
    return Quantiles(np.vstack([first, second])).shift(is_first, 1 - is_first)


def emulator_error(
    posterior: Posterior, states: Floats, values: Floats, is_noisy: bool, rng: np.random.Generator
) -> float:
    """Return the error that the emulators leave in the `values` of these draws."""
    log_weights = sum(
        _possible_likelihoods(output, states, is_noisy, rng) - output(states)
        for output in posterior.outputs
    )
    if posterior.failing:
        for z in posterior.unknowns.in_every_group(states):
            log_weights = log_weights + _possible_successes(posterior.failing, z, rng)
    quantiles = Quantiles(values)
    shifts = [quantiles.shift_by_logs(logs) for logs in np.asarray(log_weights)]
    return float(np.quantile(shifts, _CONFIDENCE))


def held_out_error(
    posterior: Posterior, earlier: Posterior, states: Floats, values: Floats
) -> float:
    """Return the shift of the quantiles between the posteriors with and without some runs."""
    log_weights = earlier.log_likelihood(states) - posterior.log_likelihood(states)
    return Quantiles(values).shift_by_logs(log_weights)


def _possible_likelihoods(
    output: OutputLikelihood,
    states: Floats,
    is_noisy: bool,
    rng: np.random.Generator,
) -> Floats:
    """Return the log likelihood (simulators, n) that each possible simulator gives the states."""
    emulator, compared = output.observed.emulator, output.compare(states)
    root = _root(emulator.shares_between(output.observed.points(states)))
    # A noisy simulator's nugget is real scatter. Otherwise it is detail that the emulator misses.
    kept = np.full(len(states), emulator.nugget * is_noisy)
    logs = []
    for _ in range(_SIMULATORS):
        normals = rng.standard_normal((root.shape[1], len(output.error_sizes)))
        along = compared.along_errors - root @ normals * output.error_sizes
        logs.append(output.log_density(replace(compared, along_errors=along), kept))
    return np.array(logs)


def _possible_successes(failing: FailingRegion, z: Floats, rng: np.random.Generator) -> Floats:
    """Return how each possible failing region changes the log probability of success at z."""
    latent = failing.latent(z)
    root = _root(latent.covariance)
    possible = latent.mean + rng.standard_normal((_SIMULATORS, root.shape[1])) @ root.T
    expected = log_ndtr(-latent.mean / np.sqrt(latent.run_variance))
    return np.asarray(log_ndtr(-possible / np.sqrt(latent.noise_variance)) - expected, float)


def _root(covariance: Floats) -> Floats:
    """Return a matrix R of few columns with R Rᵀ near the covariance, by pivoted Cholesky."""
    tolerance = _FACTOR_TOLERANCE * max(float(covariance.diagonal().max()), TINY)
    factor, pivots, rank, _ = lapack.dpstrf(covariance, tol=tolerance, lower=1)
    root = np.tril(factor[:, :rank])[np.argsort(pivots)]
    # Rounding can leave the covariance indefinite, which would give some rows too much variance.
    excess = (root**2).sum(axis=1) / np.maximum(covariance.diagonal(), TINY)
    return np.asarray(root / np.sqrt(np.maximum(excess, 1))[:, None], float)
