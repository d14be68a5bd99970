"""Widening a probability's interval for distributions that were estimated from n values.

Let g(x) be the probability of a violation when one input has the value x. The probability p is the
mean of g, so n values of that input tell it with the variance S / n, where S is the variance of g.
That is more than a fitted family would claim, but the values cannot confirm a family in its tails.

Nor do n values show what lies beyond them. So the upper bound is that of n values and one more with
g = 1, and the lower bound that of n values and one more with g = 0. Each is a quantile of the beta
distribution with the mean and variance that a Bayesian bootstrap of the n + 1 values would have.

If the input alone decides the outcome, then S = p (1 − p), and these are exactly Clopper and
Pearson's bounds for n p violations in n trials. The upper bound is never much below 3.7 / n.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import ndtr

from prefect_uq.arrays import TINY, Floats
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.study.inputs import Inputs

# The probability that the truth lies beyond one end of the interval.
_TAIL_PROBABILITY = 0.025
# The function g is taken as constant between these normal scores.
_BIN_EDGES = np.linspace(-6, 6, 97)


def fewest_values(inputs: Inputs) -> int | None:
    """Return the least number of values from which a distribution was estimated, if any was."""
    sizes = [item.estimated_from for item in inputs.sampled.values() if item.estimated_from]
    return min(sizes, default=None)


def least_bound(n: int) -> float:
    """Return the upper bound on the probability of something that none of n values shows."""
    return float(1 - _TAIL_PROBABILITY ** (1 / n))


@dataclass(frozen=True)
class Estimation:
    """The uncertainty that estimated distributions add to the probability of one limit."""

    n: int
    # S, summed over the estimated inputs, as a share of its greatest possible value p (1 − p).
    variance_share: float

    @classmethod
    def of(cls, runs: LimitRuns, sampled: SampledProbability | None) -> Self | None:
        """Return None if every distribution is known. `sampled` is None for a count of runs."""
        if not (n := fewest_values(runs.inputs)):
            return None
        estimated = [bool(item.estimated_from) for item in runs.inputs.sampled.values()]
        if runs.inputs.is_constrained[estimated].any():
            # Only the values that the constraints allow tell anything of the probability.
            return cls(max(round(n * runs.inputs.allowed_share), 1), 1.0)
        if not sampled:
            # A count of the very rows behind the distributions has their uncertainty already.
            return None if runs.counts_imported_rows(n) else cls(n, 1.0)
        # The rarer outcome is the better sampled, and both have the same S.
        p = min(sampled.value, 1 - sampled.value)
        weights = sampled.weights * ((sampled.band.value > 0) == (sampled.value <= 0.5))
        items = enumerate(runs.inputs.sampled.values())
        sizes = {column: item.estimated_from for column, item in items if item.estimated_from}
        # A correlation may have been estimated as well, so such inputs get the greatest variance.
        if not p or not weights.any() or runs.scores.is_correlated[list(sizes)].any():
            return cls(n, 1.0)
        z, weights = runs.scores.correlated(sampled.u), weights * p / weights.sum()
        variance = sum(_variance(z[:, column], weights) * n / m for column, m in sizes.items())
        return cls(n, min(variance / (p * (1 - p)), 1.0))

    def bounds(self, p: Floats) -> tuple[Floats, Floats]:
        """Return the 95% interval of probabilities that are exact but for the distributions."""
        low = self._quantile(p, 0, _TAIL_PROBABILITY)
        high = np.maximum(self._quantile(p, 1, 1 - _TAIL_PROBABILITY), least_bound(self.n))
        return np.minimum(low, p), np.maximum(high, p)

    def widened(self, low: Floats, value: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Add this uncertainty to an interval's, as an independent error."""
        least, most = self.bounds(value)
        # The low end is combined in logarithms, which keeps it above zero.
        logs = [np.log((end + TINY) / (value + TINY)) for end in (low, least)]
        low = value * np.exp(-np.hypot(*logs))
        high = np.minimum(value + np.hypot(high - value, most - value), 1)
        return np.where(low < MIN_PROBABILITY, 0, low), high

    def _quantile(self, p: Floats, added: int, probability: float) -> Floats:
        """Return a quantile of the mean of g, over the n values and one at which g is `added`."""
        n = self.n
        mean = (n * p + added) / (n + 1)
        spread = n * self.variance_share * p * (1 - p) + n / (n + 1) * (added - p) ** 2
        variance = spread / (n + 1) / (n + 2)
        size = mean * (1 - mean) / (variance + TINY) - 1
        quantile = stats.beta.ppf(probability, mean * size, (1 - mean) * size)
        return np.where(p == added, p, quantile)


def _variance(z: Floats, weights: Floats) -> float:
    """Return S for one input, from its scores z in draws whose weights sum to the probability."""
    bins = np.diff(np.r_[0, ndtr(_BIN_EDGES), 1])
    g = np.bincount(np.searchsorted(_BIN_EDGES, z), weights, len(bins)) / bins
    return max(float(bins @ (g * np.minimum(g, 1)) - weights.sum() ** 2), 0.0)
