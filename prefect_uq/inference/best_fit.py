"""The inputs at which the emulators fit the measurements best, by Levenberg–Marquardt steps.

The search starts from several runs at once, so that each step needs one call of each emulator. It
minimises the misfit at the likeliest noise, plus the negative log density of the prior.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.inference.observed import Observed
from prefect_uq.inference.prior import Prior
from prefect_uq.inference.residual_model import triangular_factor
from prefect_uq.surrogates.scores import MAX_SCORE

# The search makes at most this many steps.
_MAX_STEPS = 40
# It ends when no start has gained more log likelihood than this in a step that was accepted.
_TOLERANCE = 1e-2
# The step of the finite differences, in normal scores.
_DIFFERENCE_STEP = 2e-3
# The damping is divided by this after a step that gains, and multiplied after one that does not.
_DAMPING_FACTOR = 4.0
# The first damping, as a share of the cost's mean curvature.
_FIRST_DAMPING = 1e-3
# Scores are kept within this limit, at which a bounded input is at its end for any purpose.
_MAX_FITTED_SCORE = MAX_SCORE - 1


@dataclass(frozen=True)
class BestFit:
    """The best scores z, and each output's residuals there in units of its noise.

    An output's `slopes` (m, d) are those of its residuals, per standard deviation of the prior.
    """

    z: Floats
    residuals: list[Floats]
    slopes: list[Floats]
    gain: float  # in log density, over the best of the starts
    # Where the search ended from each start, the best first, and the lower Cholesky factor of the
    # covariance that the cost's curvature gives there.
    local_z: Floats
    local_roots: Floats


def best_fit(
    prior: Prior, observed: list[Observed], starts: Floats, trusts_noise: bool = False
) -> BestFit:
    """With `trusts_noise`, the noise is no larger than the study allows, however bad the fit."""
    z = starts.clip(-_MAX_FITTED_SCORE, _MAX_FITTED_SCORE)
    precision = prior.whitener @ prior.whitener.T
    cost, damping = _cost(prior, observed, z, trusts_noise), np.full(len(z), _FIRST_DAMPING)
    first_cost = cost.min()
    for _ in range(_MAX_STEPS):
        gradient, curvature = z @ precision, np.tile(precision, (len(z), 1, 1))
        for one in observed:
            residuals, slopes = _linearised(prior, one, z)
            variance = one.elements.likeliest_variance((residuals**2).sum(axis=1), trusts_noise)
            gradient += np.einsum("sdm,sm->sd", slopes, residuals) / variance[:, None]
            curvature += slopes @ slopes.transpose(0, 2, 1) / variance[:, None, None]
        added = damping * np.trace(curvature, axis1=1, axis2=2) / prior.d
        damped = curvature + added[:, None, None] * np.eye(prior.d)
        step = -(np.linalg.pinv(damped, hermitian=True) @ gradient[:, :, None])[:, :, 0]
        step[:, prior.is_discrete] = 0
        trial = (z + step).clip(-_MAX_FITTED_SCORE, _MAX_FITTED_SCORE)
        gain = cost - _cost(prior, observed, trial, trusts_noise)
        z, cost = np.where(gain[:, None] > 0, trial, z), cost - np.fmax(gain, 0)
        damping *= np.where(gain > 0, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        if (np.abs(gain) < _TOLERANCE).all():
            break
    order = np.argsort(cost, kind="stable")
    best = z[order[:1]]
    linearised = [_linearised(prior, one, best) for one in observed]
    root = np.linalg.inv(prior.whitener)
    return BestFit(
        best[0],
        [residuals[0] for residuals, _ in linearised],
        [(root @ slopes[0]).T for _, slopes in linearised],
        float(first_cost - cost.min()),
        z[order],
        np.array([_root_of_inverse(one) for one in curvature[order]]),
    )


def _root_of_inverse(curvature: Floats) -> Floats:
    """Return the lower Cholesky factor of the inverse, even if rounding has made it singular."""
    values, vectors = np.linalg.eigh(curvature)
    root = triangular_factor((vectors / np.sqrt(np.maximum(values, 1))).T).T
    return root * np.sign(root.diagonal())


def _cost(prior: Prior, observed: list[Observed], z: Floats, trusts_noise: bool) -> Floats:
    cost = 0.5 * ((z @ prior.whitener) ** 2).sum(axis=1)
    for one in observed:
        cost += one.elements.misfit((one.residuals_at(z) ** 2).sum(axis=1), trusts_noise)
    return cost


def _linearised(prior: Prior, one: Observed, z: Floats) -> tuple[Floats, Floats]:
    """Return the residuals (n, m) at each row of z, and their slopes (n, d, m)."""
    steps = np.vstack([np.zeros(prior.d), _DIFFERENCE_STEP * np.diag(~prior.is_discrete)])
    residuals = one.residuals_at((z[:, None] + steps).reshape(-1, prior.d))
    residuals = residuals.reshape(len(z), len(steps), -1)
    return residuals[:, 0], (residuals[:, 1:] - residuals[:, :1]) / _DIFFERENCE_STEP
