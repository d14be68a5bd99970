"""Kriging's restricted likelihood, and its maximisation over the continuous hyperparameters.

In the notation of model.py, the cost that is minimised is

    ½ [(n − 1) log σ² + log det K + log(1ᵀ K⁻¹ 1)] − log Jacobian of the warp − log prior.

This is restricted maximum likelihood: the mean μ is integrated out, and σ² takes its best value.
With several output columns, log σ² is their weighted average. The derivative with respect to an
element of K is that element of ½ (P − w wᵀ / σ²). The priors are weak normal distributions.

Source: scikit-learn's `GaussianProcessRegressor`, which follows Rasmussen and Williams (2006),
maximises the same likelihood for a known mean.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.hyperparameters import MAX_NUGGET, Hyperparameters
from prefect_uq.surrogates.kriging.kernels import Pairs, squared_differences

# The bounds of each kernel parameter. They are wide, and serve only to prevent overflow.
_THETA_BOUNDS = (-20.0, 9.0)
# The bounds of the logarithm of the nugget.
_LOG_NUGGET_BOUNDS = (np.log(1e-11), np.log(MAX_NUGGET))
# The prior (mean, standard deviation) of the log nugget. Most simulators have almost no noise.
_LOG_NUGGET_PRIOR = (-14.0, 10.0)
# The optimiser stops when no derivative of the cost is larger than this.
_GRADIENT_TOLERANCE = 0.02
# The optimiser also stops when an iteration lowers the cost by less than this share.
_COST_TOLERANCE = 1e-6
# The cost returned where the correlation matrix is singular, to make the optimiser step back.
_SINGULAR_COST = 1e10


def projected_inverse_root(matrix: Floats) -> tuple[Floats, float]:
    """Return R such that RᵀR is the inverse of `matrix`, with a constant mean projected out.

    The second result is log det K + log(1ᵀ K⁻¹ 1) for this matrix K, which the restricted
    likelihood needs. Only the lower triangle of `matrix` is read, and it may be overwritten.
    """
    factor, info = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the correlation matrix is not positive definite")
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    # Projecting the inverse of the Cholesky factor is more accurate than projecting the inverse of
    # the matrix itself, which matters when the nugget is tiny.
    root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    ones = root.sum(axis=1)
    total = ones @ ones
    root -= np.outer(ones / total, ones @ root)
    return root, float(log_determinant + np.log(total))


class Likelihood:
    """The negative log posterior and its gradient, as a function of a vector of hyperparameters.

    The vector holds the kernel's parameters, the log nugget and, if there is a warp, its log gap
    and its power. The kernel, the scale and the choice of inputs stay those of `start`.
    """

    def __init__(self, data: Data, start: Hyperparameters) -> None:
        self._data, self._start = data, start
        columns, n = start.columns(data.space.d), len(data)
        x, categorical = data.points[:, columns, start.scale].T, data.space.categorical[columns]
        later, earlier = np.tril_indices(n, -1)
        # The position of each pair of runs in a flat matrix, stored column by column for LAPACK.
        self._positions = later + n * earlier
        a, b = np.ascontiguousarray(x[:, later]), np.ascontiguousarray(x[:, earlier])
        self._pairs = Pairs(squared_differences(a, b, categorical), (a - b) * ~categorical[:, None])
        priors = [*zip(*start.kernel.prior(len(columns)), strict=True), _LOG_NUGGET_PRIOR]
        self.bounds = [_THETA_BOUNDS] * len(start.theta) + [_LOG_NUGGET_BOUNDS]
        self.vector = np.append(start.theta, np.log(start.nugget))
        if start.warp:
            priors += [start.warp.log_gap_prior, start.warp.power_prior]
            self.bounds += [start.warp.log_gap_bounds, start.warp.power_bounds]
            self.vector = np.append(self.vector, [np.log(start.warp.gap), start.warp.power])
        self._prior_mean, self._prior_std = np.transpose(priors)

    def hyperparameters(self, vector: Floats, cost: float = np.inf) -> Hyperparameters:
        k, warp = len(self._start.theta), self._start.warp
        if warp:
            warp = replace(warp, gap=float(np.exp(vector[-2])), power=float(vector[-1]))
        nugget = float(np.exp(vector[k]))
        return replace(self._start, theta=vector[:k], nugget=nugget, warp=warp, cost=cost)

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        trial, y, n = self.hyperparameters(vector), self._data.y, len(self._data)
        correlations, theta_gradient = trial.kernel.with_gradient(trial.theta, self._pairs)
        flat = np.zeros(n * n)
        flat[self._positions] = correlations
        matrix = flat.reshape(n, n).T
        np.fill_diagonal(matrix, 1 + trial.nugget)
        try:
            root, log_determinant = projected_inverse_root(matrix)
        except np.linalg.LinAlgError:
            return _SINGULAR_COST, np.zeros_like(vector)
        whitened = root @ trial.warped(y)
        variance = (whitened**2).sum(axis=0) / (n - 1) + TINY
        weights = root.T @ whitened
        cost = 0.5 * ((n - 1) * self._data.column_weights @ np.log(variance) + log_determinant)
        # The derivative of the cost with respect to the warped outputs, and twice its derivative
        # with respect to the correlation matrix.
        by_targets = weights * (self._data.column_weights / variance)
        by_matrix = root.T @ root - by_targets @ weights.T
        gradient: list = [
            theta_gradient(by_matrix.ravel()[self._positions]),
            [0.5 * trial.nugget * by_matrix.trace()],
        ]
        if warp := trial.warp:
            # With the warp's Jacobian, this is the likelihood of the original outputs. The costs
            # of models with different warps, or with none, can then be compared.
            share = (n - 1) / n
            targets_by_gap, targets_by_power, logs_by_gap = warp.derivatives(y)
            logs = warp.logs(y).sum()
            cost -= share * (warp.power - 1) * logs
            by_gap = np.vdot(by_targets, targets_by_gap)
            by_gap -= share * (warp.power - 1) * logs_by_gap.sum()
            gradient.append([by_gap, np.vdot(by_targets, targets_by_power) - share * logs])
        z = (vector - self._prior_mean) / self._prior_std
        return float(cost + 0.5 * z @ z), np.concatenate(gradient) + z / self._prior_std


def maximise_likelihood(data: Data, start: Hyperparameters, iterations: int) -> Hyperparameters:
    """Improve `start` by at most this many iterations of L-BFGS-B."""
    likelihood, n = Likelihood(data, start), len(data)

    # When every variable has bounds, the first step of L-BFGS-B is as long as the gradient.
    # Dividing by the number of runs keeps that step short.
    def cost_per_run(vector: Floats) -> tuple[float, Floats]:
        cost, gradient = likelihood(vector)
        return cost / n, gradient / n

    found = minimize(
        cost_per_run,
        likelihood.vector,
        jac=True,
        method="L-BFGS-B",
        bounds=likelihood.bounds,
        options={
            "maxiter": iterations,
            "maxfun": 2 * iterations,
            "ftol": _COST_TOLERANCE,
            "gtol": _GRADIENT_TOLERANCE / n,
        },
    )
    return likelihood.hyperparameters(found.x, float(found.fun) * n)
