"""Expectation propagation: a Gaussian process of which only the signs at the runs are known.

Let s be the process at the n runs, with the prior mean m and covariance K, and let y = ±1 be each
run's sign. The posterior is that normal distribution cut to y s > 0. Each cut is replaced by a
*site*, a normal factor in s − m with the precision τ and the precision-weighted mean η. A site is
chosen so that, with all other sites in place, it gives the same mean and variance as the cut would.
The distribution with one site left out is the *cavity*: a prediction of that run from the others.

With T = diag(τ) and B = I + √T K √T = L Lᵀ, a point whose covariances with the runs are k has

    the mean m + kᵀw, with w = η − RᵀR K η,   and the variance k₀ − |R k|², with R = L⁻¹ √T.

The derivative of the log evidence with respect to an element of K is that of ½ (w wᵀ − RᵀR).

Source: the manual of the R package SINATRA (`ExpectationPropagation`) describes the method, after
chapter 3 of Rasmussen and Williams (2006). Here a step takes the place of their probit likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular
from scipy.special import erfcx, log_ndtr

from prefect_uq.arrays import Floats

# The sites are updated in at most this many passes over the runs.
_MAX_SWEEPS = 12
# The passes end once no update moves a mean by more than this many standard deviations.
_TOLERANCE = 0.02
# An update that would move the mean by less than this many standard deviations is skipped.
_NEGLIGIBLE_MOVE = 0.002
# A cut leaves at least this share of the cavity's variance, which keeps the precisions finite.
_MIN_VARIANCE_SHARE = 1e-4
# A run that lies this many standard deviations on its own side needs no site.
_SURE_SCORE = 6.0
# The passes have failed if they leave a run this many standard deviations on the wrong side.
_WRONG_SIDE_SCORE = 1.0


@dataclass(frozen=True)
class Sites:
    precisions: Floats  # τ
    weighted_means: Floats  # η

    @classmethod
    def none(cls, n: int) -> "Sites":
        return cls(np.zeros(n), np.zeros(n))


@dataclass(frozen=True)
class SignPosterior:
    sites: Sites
    weights: Floats  # w
    root: Floats  # R, without the rows of runs that have no site
    # The logarithm of the probability of the signs under the prior.
    log_evidence: float


def given_signs(mean: Floats, covariance: Floats, signs: Floats, start: Sites) -> SignPosterior:
    """Condition a normal distribution on the sign of each element, starting from earlier sites.

    Raises `LinAlgError` if the passes diverge, as they do when the signs are all but impossible.
    """
    precisions, weighted_means = start.precisions.copy(), start.weighted_means.copy()
    for _ in range(_MAX_SWEEPS):
        root = _root(covariance, precisions)[0]
        explained = root @ covariance
        posterior = np.asfortranarray(covariance - explained.T @ explained)
        if _sweep(mean, posterior, signs, precisions, weighted_means) < _TOLERANCE:
            break
    root, log_determinant = _root(covariance, precisions)
    explained = root @ covariance
    site_means = np.divide(weighted_means, precisions, np.zeros(len(mean)), where=precisions > 0)
    whitened = root @ site_means
    weights = root.T @ whitened
    variances = covariance.diagonal() - np.einsum("ij,ij->j", explained, explained)
    # This is the share of each cavity's variance that its site leaves.
    shares = np.maximum(1 - precisions * variances, _MIN_VARIANCE_SHARE**2)
    cavity_variances = np.maximum(variances, np.finfo(float).tiny) / shares
    cavity_means = covariance @ weights - cavity_variances * weights
    scores = signs * (mean + cavity_means) / np.sqrt(cavity_variances)
    misfits = (cavity_means - site_means) ** 2 * precisions * shares
    log_evidence = log_ndtr(scores).sum() + 0.5 * (
        (misfits - np.log(shares)).sum() - log_determinant - whitened @ whitened
    )
    allowance = _WRONG_SIDE_SCORE * np.sqrt(np.maximum(variances, 0))
    # The logarithm of a probability cannot be positive, though its approximation can be a little.
    if not (log_evidence < 1 and (signs * (mean + covariance @ weights) >= -allowance).all()):
        raise np.linalg.LinAlgError("the runs' sides could not be fitted")
    return SignPosterior(Sites(precisions, weighted_means), weights, root, float(log_evidence))


def _root(covariance: Floats, precisions: Floats) -> tuple[Floats, float]:
    """Return the rows of R for the runs that have a site, and log det B."""
    rows = np.flatnonzero(precisions)
    scales = np.sqrt(precisions[rows])
    matrix = covariance[np.ix_(rows, rows)] * np.outer(scales, scales) + np.eye(len(rows))
    root = np.zeros((len(rows), len(precisions)))
    if not len(rows):
        return root, 0.0
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("the covariance of the runs is not a number")
    factor = cholesky(matrix, lower=True, check_finite=False)
    root[:, rows] = solve_triangular(factor, np.diag(scales), lower=True, check_finite=False)
    return root, float(2 * np.log(factor.diagonal()).sum())


def _sweep(
    mean: Floats, posterior: Floats, signs: Floats, precisions: Floats, weighted_means: Floats
) -> float:
    """Update each site in turn, in place, and return the largest move of a mean.

    `posterior` is the covariance under the present sites. It is overwritten.
    """
    shifts, largest = posterior @ weighted_means, 0.0
    for i, (prior_mean, sign) in enumerate(zip(mean.tolist(), signs.tolist(), strict=True)):
        variance, shift = posterior.item(i, i), shifts.item(i)
        precision, weighted_mean = precisions.item(i), weighted_means.item(i)
        if variance <= 0 or (cavity_precision := 1 / variance - precision) <= 0:
            continue
        cavity_shift = (shift / variance - weighted_mean) / cavity_precision
        deviation = cavity_precision**-0.5
        score = sign * (prior_mean + cavity_shift) / deviation
        if score > _SURE_SCORE and not precision:
            continue
        # These are the moments of a normal distribution that is cut at zero. Writing them with
        # erfcx keeps them accurate far into the tail.
        ratio = 0.0
        if score <= _SURE_SCORE:
            ratio = math.sqrt(2 / math.pi) / float(erfcx(-score / math.sqrt(2)))
        share = min(max(1 - ratio * (ratio + score), _MIN_VARIANCE_SHARE), 1.0)
        new_shift, new_variance = cavity_shift + sign * deviation * ratio, share * deviation**2
        move = abs(new_shift - shift) / new_variance**0.5 + abs(variance / new_variance - 1) / 2
        if move < _NEGLIGIBLE_MOVE:
            continue
        largest = max(largest, move)
        precisions[i] = cavity_precision * (1 / share - 1)
        weighted_means[i] = cavity_precision * (new_shift / share - cavity_shift) * (share < 1)
        column = posterior[:, i] / variance
        shifts += (new_shift - shift) * column
        blas.dger(new_variance - variance, column, column, a=posterior, overwrite_a=True)
    return largest
