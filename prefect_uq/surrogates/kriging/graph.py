"""The kernels of kernels.py as parts of a graph.

The points x are a list that has a column (n, 1) for each input. The runs have shape (d, runs).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats
from prefect_uq.surrogates.graph.tensors import Tensor, hstack, squared_distances
from prefect_uq.surrogates.kriging.kernels import (
    CATEGORY_SQUARED_DIFFERENCE,
    MAX_EXPONENT,
    Correlation,
    Kernel,
    Product,
    Radial,
    Slanted,
    Trended,
    gaussian,
    matern52,
)


def between_graph(
    kernel: Kernel, theta: Floats, x: list[Tensor], runs: Floats, categorical: Bools
) -> Tensor:
    """Return what `kernel.between` does: the correlations (n, runs)."""
    return _FAMILIES[type(kernel)](kernel, theta, x, runs, categorical)


def _gaussian(s: Tensor) -> Tensor:
    return (-s.at_most(MAX_EXPONENT)).exp()


def _matern52(s: Tensor) -> Tensor:
    r = (s * 6).sqrt()
    return (r + 1 + s * 2) * _gaussian(r)


def _squared_differences(column: Tensor, runs: Floats, is_categorical: bool) -> Tensor:
    if is_categorical:
        return column.equals(runs).where(0.0, CATEGORY_SQUARED_DIFFERENCE)
    differences = column - runs
    return differences * differences


def _radial(
    kernel: Radial, theta: Floats, x: list[Tensor], runs: Floats, categorical: Bools
) -> Tensor:
    # Stretching is linear, so its matrix is what it makes of the identity.
    stretch = kernel.stretched(theta, np.eye(len(x)), categorical)
    s = squared_distances(hstack(x) @ stretch.T, kernel.stretched(theta, runs, categorical).T)
    for i in np.flatnonzero(categorical):
        s = s + _squared_differences(x[i], runs[i], is_categorical=True) * np.exp(theta[i])
    return _CORRELATIONS[kernel.correlation](s)


def _trended(
    kernel: Trended, theta: Floats, x: list[Tensor], runs: Floats, categorical: Bools
) -> Tensor:
    local = _radial(kernel, theta[:-3] + theta[-3], x, runs, categorical)
    trend = _radial(Radial(gaussian), np.full(len(x), theta[-2]), x, runs, categorical)
    return (local - trend) * expit(theta[-1]) + trend


def _product(
    kernel: Product, theta: Floats, x: list[Tensor], runs: Floats, categorical: Bools
) -> Tensor:
    rates, shares = np.exp(theta[: len(x)]), expit(theta[len(x) :])
    result = None
    for i, (rate, share) in enumerate(zip(rates, shares, strict=True)):
        s = _squared_differences(x[i], runs[i], categorical[i]) * rate
        factor = _CORRELATIONS[kernel.correlation](s) * share + (1 - share)
        result = factor if result is None else result * factor
    assert result is not None
    return result


# The graph of each correlation function.
_CORRELATIONS: dict[Correlation, Callable[[Tensor], Tensor]] = {
    gaussian: _gaussian,
    matern52: _matern52,
}
# The graph of each family of kernels.
_FAMILIES: dict[type[Kernel], Callable[..., Tensor]] = {
    Radial: _radial,
    Slanted: _radial,
    Trended: _trended,
    Product: _product,
}
