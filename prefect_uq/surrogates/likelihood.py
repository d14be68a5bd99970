"""Tuning Kriging's lengths, nugget and output warp by restricted maximum likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kernels import Kernel, gaps
from prefect_uq.surrogates.warp import Warp

_LOG_NUGGET = (np.log(1e-11), np.log(1e3))
_LOG_GAP = (-20.0, 6.0)
_POWER = (-1.2, 1.0)
_THETA = (-20.0, 9.0)


@dataclass(frozen=True)
class Settings:
    """Everything about a Kriging model but the runs it passes through."""

    kernel: Kernel
    scale: int
    theta: Floats
    nugget: float
    warp: Warp | None
    cost: float = np.inf

    @classmethod
    def start(cls, kernel: Kernel, d: int, scale: int, warp: Warp | None) -> "Settings":
        return cls(kernel, scale, kernel.prior(d)[0], 1e-4, warp)

    def targets(self, y: Floats) -> Floats:
        return self.warp.forward(y) if self.warp else y

    def outputs(self, targets: Floats) -> Floats:
        return self.warp.inverse(targets) if self.warp else targets


def projected_inverse(matrix: Floats) -> tuple[Floats, float]:
    """Return R such that RᵀR inverts a correlation matrix, with a constant mean projected out.

    Reads the lower triangle. Also returns the restricted likelihood's log determinant.
    """
    factor, info = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the correlation matrix is not positive definite")
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    # Going through the factor's inverse keeps the projection accurate for tiny nuggets.
    root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    ones = root.sum(axis=1)
    total = ones @ ones
    root -= np.outer(ones / total, ones @ root)
    return root, float(log_determinant + np.log(total))


class Likelihood:
    """Minus the log posterior of a vector of settings, with its gradient."""

    def __init__(self, data: Data, start: Settings) -> None:
        self._data, self._start = data, start
        x = data.points[:, :, start.scale].T
        self._pairs = np.tril_indices(len(data), -1)
        self._gap = gaps(x[:, self._pairs[0]], x[:, self._pairs[1]], data.space.categorical)
        self._gap = np.ascontiguousarray(self._gap)
        mean, spread = start.kernel.prior(data.space.d)
        self.bounds = [_THETA] * len(mean) + [_LOG_NUGGET]
        self.vector = np.append(start.theta, np.log(start.nugget))
        self._mean, self._spread = np.append(mean, -14.0), np.append(spread, 10.0)
        if start.warp:
            self.bounds += [_LOG_GAP, _POWER]
            self.vector = np.append(self.vector, [np.log(start.warp.gap), start.warp.power])
            self._mean = np.append(self._mean, [0.0, 0.0])
            self._spread = np.append(self._spread, [3.0, 0.5])

    def settings(self, vector: Floats, cost: float = np.inf) -> Settings:
        k, warp = len(self._start.theta), self._start.warp
        if warp:
            warp = replace(warp, gap=float(np.exp(vector[-2])), power=float(vector[-1]))
        nugget = float(np.exp(vector[k]))
        return replace(self._start, theta=vector[:k], nugget=nugget, warp=warp, cost=cost)

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        settings, y, n = self.settings(vector), self._data.y, len(self._data)
        correlations, pullback = settings.kernel.with_gradient(settings.theta, self._gap)
        matrix = np.zeros((n, n), order="F")
        matrix[self._pairs] = correlations
        np.fill_diagonal(matrix, 1 + settings.nugget)
        try:
            root, log_determinant = projected_inverse(matrix)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros_like(vector)
        whitened = root @ settings.targets(y)
        variance = (whitened**2).sum(axis=0) / (n - 1) + 1e-300
        alpha = root.T @ whitened
        pull = alpha * (self._data.weights / variance)
        cost = 0.5 * ((n - 1) * self._data.weights @ np.log(variance) + log_determinant)
        slope = root.T @ root - pull @ alpha.T
        gradient: list = [pullback(slope[self._pairs]), [0.5 * settings.nugget * slope.trace()]]
        if warp := settings.warp:
            # The Jacobian puts warped and plain fits on one scale.
            share = (n - 1) / n
            by_gap, by_power, shrink = warp.derivatives(y)
            logs = warp.logs(y).sum()
            cost -= share * (warp.power - 1) * logs
            by_gap = np.vdot(pull, by_gap) - share * (warp.power - 1) * shrink.sum()
            gradient.append([by_gap, np.vdot(pull, by_power) - share * logs])
        z = (vector - self._mean) / self._spread
        return float(cost + 0.5 * z @ z), np.concatenate(gradient) + z / self._spread


def tune(data: Data, start: Settings, steps: int) -> Settings:
    """Climb from `start` for at most `steps` iterations."""
    likelihood = Likelihood(data, start)
    # With all variables bounded L-BFGS-B first steps by the raw gradient, so keep that short.
    size = len(data)

    def scaled(vector: Floats) -> tuple[float, Floats]:
        cost, gradient = likelihood(vector)
        return cost / size, gradient / size

    found = minimize(
        scaled,
        likelihood.vector,
        jac=True,
        method="L-BFGS-B",
        bounds=likelihood.bounds,
        options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-6, "gtol": 0.02 / size},
    )
    return likelihood.settings(found.x, float(found.fun) * size)
