"""Tuning Kriging's lengths, nugget and output warp by restricted maximum likelihood."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.kernels import KERNELS, Kernel, Pairs, gaps
from prefect_uq.surrogates.warp import Warp

LARGEST_NUGGET, _FIRST_NUGGET = 1e3, 1e-4
# The ranges searched. They only keep the arithmetic sound; the priors do the steering.
_LOG_NUGGET = (np.log(1e-11), np.log(LARGEST_NUGGET))
_LOG_GAP = (-20.0, 6.0)
_POWER = (-1.2, 1.0)
_THETA = (-20.0, 9.0)
# Weak normal priors, as (mean, spread): hardly any nugget, and a warp near a mild logarithm.
_LOG_NUGGET_PRIOR, _LOG_GAP_PRIOR, _POWER_PRIOR = (-14.0, 10.0), (0.0, 3.0), (0.0, 0.5)
# The search ends where no parameter's slope passes this many nats, or the cost hardly falls.
_SLOPE_TOLERANCE, _COST_TOLERANCE = 0.02, 1e-6
_SINGULAR_COST = 1e10


@dataclass(frozen=True)
class Settings:
    """Everything about a Kriging model but the runs it passes through."""

    kernel: Kernel
    scale: int
    theta: Floats
    nugget: float
    warp: Warp | None
    cost: float = np.inf
    inputs: tuple[int, ...] | None = None  # those that it reads, if not all

    @classmethod
    def start(
        cls,
        kernel: Kernel,
        d: int,
        scale: int,
        warp: Warp | None,
        inputs: tuple[int, ...] | None = None,
    ) -> "Settings":
        theta = kernel.prior(len(inputs) if inputs else d)[0]
        return cls(kernel, scale, theta, _FIRST_NUGGET, warp, inputs=inputs)

    def columns(self, d: int) -> list[int]:
        return list(self.inputs or range(d))

    def covering(self, y: Floats) -> "Settings":
        """Return these settings with a warp that is defined at every y."""
        return replace(self, warp=self.warp and self.warp.covering(y))

    def to_json(self) -> dict[str, Any]:
        warp = self.warp and asdict(self.warp)
        return vars(self) | {"kernel": self.kernel.name, "theta": self.theta.tolist(), "warp": warp}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Settings":
        typed: dict[str, Any] = {
            "kernel": KERNELS[stored["kernel"]],
            "theta": np.array(stored["theta"]),
            "warp": stored["warp"] and Warp(**stored["warp"]),
            "inputs": stored["inputs"] and tuple(stored["inputs"]),
        }
        return cls(**stored | typed)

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
        columns, n = start.columns(data.space.d), len(data)
        x, categorical = data.points[:, columns, start.scale].T, data.space.categorical[columns]
        later, earlier = np.tril_indices(n, -1)
        # Where each pair lies in a matrix stored by columns, as LAPACK has it.
        self._places = later + n * earlier
        ends = np.ascontiguousarray(x[:, later]), np.ascontiguousarray(x[:, earlier])
        self._pairs = Pairs(gaps(*ends, categorical), (ends[0] - ends[1]) * ~categorical[:, None])
        priors = [*zip(*start.kernel.prior(len(columns)), strict=True), _LOG_NUGGET_PRIOR]
        self.bounds = [_THETA] * len(start.theta) + [_LOG_NUGGET]
        self.vector = np.append(start.theta, np.log(start.nugget))
        if start.warp:
            priors += [_LOG_GAP_PRIOR, _POWER_PRIOR]
            self.bounds += [_LOG_GAP, _POWER]
            self.vector = np.append(self.vector, [np.log(start.warp.gap), start.warp.power])
        self._mean, self._spread = np.transpose(priors)

    def settings(self, vector: Floats, cost: float = np.inf) -> Settings:
        k, warp = len(self._start.theta), self._start.warp
        if warp:
            warp = replace(warp, gap=float(np.exp(vector[-2])), power=float(vector[-1]))
        nugget = float(np.exp(vector[k]))
        return replace(self._start, theta=vector[:k], nugget=nugget, warp=warp, cost=cost)

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        settings, y, n = self.settings(vector), self._data.y, len(self._data)
        correlations, pullback = settings.kernel.with_gradient(settings.theta, self._pairs)
        flat = np.zeros(n * n)
        flat[self._places] = correlations
        matrix = flat.reshape(n, n).T
        np.fill_diagonal(matrix, 1 + settings.nugget)
        try:
            root, log_determinant = projected_inverse(matrix)
        except np.linalg.LinAlgError:
            return _SINGULAR_COST, np.zeros_like(vector)
        whitened = root @ settings.targets(y)
        variance = (whitened**2).sum(axis=0) / (n - 1) + TINY
        alpha = root.T @ whitened
        pull = alpha * (self._data.column_weights / variance)
        cost = 0.5 * ((n - 1) * self._data.column_weights @ np.log(variance) + log_determinant)
        slope = root.T @ root - pull @ alpha.T
        gradient: list = [
            pullback(slope.ravel()[self._places]),
            [0.5 * settings.nugget * slope.trace()],
        ]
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
        options={
            "maxiter": steps,
            "maxfun": 2 * steps,
            "ftol": _COST_TOLERANCE,
            "gtol": _SLOPE_TOLERANCE / size,
        },
    )
    return likelihood.settings(found.x, float(found.fun) * size)
