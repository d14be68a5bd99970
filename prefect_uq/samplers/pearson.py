"""The correlation of a Gaussian copula that gives two inputs a wanted Pearson correlation.

This is the Nataf model. An input is a rising function g of its standard normal score z. Scaled to
unit variance, g has coefficients a_k in the orthonormal Hermite polynomials h_k. If two scores have
the correlation r, then by Mehler's formula the inputs have the correlation sum(a_k b_k r^k), over
k >= 1. That rises with r, and is solved for it.

Each g is held as a staircase, which is exact for a discrete input. Integration by parts then gives
a_k = sum(jump * phi(z) * h_(k-1)(z)) / sqrt(k) over its steps, with the normal density phi.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats

# A continuous input gets a step at each of these scores. Further out, a probability rounds to one.
# The error of a correlation is about a twelfth of the square of their spacing.
_SCORES = np.linspace(-8, 8, 8193)
# The number of terms of the series.
_TERMS = 1024
# Up to this size of r, the terms beyond those add less than 1e-6, whatever the inputs are.
_SERIES_REACH = 0.99
# Values beyond this score are the far tails.
_FAR_SCORE = 7
# If the far tails hold more than this share of the variance, too much of it lies beyond the steps.
_MAX_FAR_SHARE = 0.01


class Marginal:
    """One input's distribution, from its quantile function and its cumulative probability."""

    def __init__(self, quantile: Callable[[Floats], Floats], cdf: Callable[[Floats], Floats]):
        values = np.unique(quantile(ndtr(_SCORES)))
        values = values[np.isfinite(values)]
        # The cumulative probabilities at which the staircase steps from one value to the next.
        self.steps = np.maximum.accumulate(cdf(values[:-1] / 2 + values[1:] / 2))
        weights = np.diff(self.steps, prepend=0, append=1)
        values = (values - weights @ values) / np.ptp(values)
        self._values = values / np.sqrt(weights @ values**2)
        is_far = np.abs(ndtri(np.cumsum(weights) - weights / 2)) > _FAR_SCORE
        self.has_variance = bool((weights * self._values**2)[is_far].sum() < _MAX_FAR_SHARE)

    @cached_property
    def coefficients(self) -> Floats:
        """The Hermite coefficients a_1, a_2 and so on."""
        is_inside = (self.steps > 0) & (self.steps < 1)
        z, jumps = ndtri(self.steps[is_inside]), np.diff(self._values)[is_inside]
        before, term = np.zeros_like(z), jumps * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        coefficients = np.empty(_TERMS)
        for k in range(1, _TERMS + 1):
            coefficients[k - 1] = term.sum() / np.sqrt(k)
            before, term = term, (z * term - np.sqrt(k - 1) * before) / np.sqrt(k)
        return coefficients

    def at(self, unit: Floats) -> Floats:
        """Return the standardised values at cumulative probabilities."""
        return self._values[np.searchsorted(self.steps, unit)]


def attainable_range(first: Marginal, second: Marginal) -> tuple[float, float]:
    """Return the least and greatest Pearson correlation that any dependence can give two inputs.

    They are reached when one input falls, or rises, strictly with the other.
    """
    ends = []
    for is_falling in (True, False):
        steps = 1 - second.steps if is_falling else second.steps
        edges = np.unique(np.concatenate([[0, 1], first.steps, steps]))
        unit = (edges[:-1] + edges[1:]) / 2
        products = first.at(unit) * second.at(1 - unit if is_falling else unit)
        ends.append(float(np.diff(edges) @ products))
    return ends[0], ends[1]


def copula_correlation(first: Marginal, second: Marginal, pearson: float) -> float | None:
    """Return the normal scores' correlation, or None if `pearson` cannot be attained."""
    products = first.coefficients * second.coefficients

    def series(r: float) -> float:
        return float(products @ np.cumprod(np.full(len(products), r)))

    if not series(-_SERIES_REACH) < pearson < series(_SERIES_REACH):
        least, greatest = attainable_range(first, second)
        if not least < pearson < greatest:
            return None
        # One odd and one even term stand in for the rest, so that the series is exact at r = ±1.
        below, above = least - series(-1), greatest - series(1)
        products = np.append(products, [(above - below) / 2, (above + below) / 2])
    return float(brentq(lambda r: series(r) - pearson, -1, 1, xtol=1e-13))
