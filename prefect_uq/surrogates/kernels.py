"""Correlation functions for Kriging, with their gradients.

Gaps are squared differences per input, with the input on the first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats

Shape = Callable[[Floats], tuple[Floats, Floats]]
Pullback = Callable[[Floats], Floats]


def gaussian(s: Floats) -> tuple[Floats, Floats]:
    """Return the correlation at scaled squared distance s and minus its slope."""
    value = np.exp(-np.minimum(s, 200.0))
    return value, value


def matern52(s: Floats) -> tuple[Floats, Floats]:
    r = np.sqrt(6 * s)
    decay = np.exp(-np.minimum(r, 200.0))
    r += 1
    r *= decay
    return r + 2 * s * decay, r


def gaps(a: Floats, b: Floats, categorical: Bools) -> Floats:
    """Broadcast squared differences of a and b, shaped (d, ...). Categories are equally apart."""
    result = a - b
    result *= result
    if categorical.any():
        result[categorical] = (result[categorical] > 0) * 2.0
    return result


class Kernel(ABC):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    @abstractmethod
    def prior(self, d: int) -> tuple[Floats, Floats]:
        """Return the mean and spread of a weak normal prior on the parameters."""

    @abstractmethod
    def with_gradient(self, theta: Floats, gap: Floats) -> tuple[Floats, Pullback]:
        """Return correlations for gaps (d, pairs), and w ↦ d(w · correlations) / d theta."""

    @abstractmethod
    def mixed(
        self, theta: Floats, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]
    ) -> Iterator[Floats]:
        """Yield correlations for gaps `a`, with each subset's inputs taken from gaps `b`."""

    def __call__(self, theta: Floats, gap: Floats) -> Floats:
        return next(self.mixed(theta, gap, gap[:0], [[]]))


class Radial(Kernel):
    """A function of one distance, with a length per input. theta is log(1 / length²)."""

    def prior(self, d: int) -> tuple[Floats, Floats]:
        return np.full(d, np.log(0.2 / d)), np.full(d, 5.0)

    def with_gradient(self, theta: Floats, gap: Floats) -> tuple[Floats, Pullback]:
        rate = np.exp(theta)
        value, fall = self.shape(rate @ gap)
        return value, lambda w: -rate * (gap @ (w * fall))

    def mixed(
        self, theta: Floats, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]
    ) -> Iterator[Floats]:
        rate = np.exp(theta)
        base = np.tensordot(rate, a, 1)
        for subset in subsets:
            s = base
            for i in subset:
                s = s + rate[i] * (b[i] - a[i])
            yield self.shape(np.maximum(s, 0.0))[0]


class Product(Kernel):
    """The product over inputs of 1 - w + w k(x): each has a length and a share w of its own.

    An input can then act quickly but weakly, or by itself, and costs few runs to learn.
    theta is log(1 / length²) per input, then logit(w) per input.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        return np.repeat([np.log(0.3), np.log(1 / d)], d), np.repeat([2.0, 5.0], d)

    def with_gradient(self, theta: Floats, gap: Floats) -> tuple[Floats, Pullback]:
        d = len(gap)
        rate, share = np.exp(theta[:d]), expit(theta[d:])
        each, fall = self.shape(rate[:, None] * gap)
        factors = each * share[:, None]
        factors += (1 - share)[:, None]
        value = factors.prod(axis=0)

        def pullback(w: Floats) -> Floats:
            w = w * value
            inverse = 1 / factors
            by_share = (1 - share) * (w.sum() - inverse @ w)
            inverse *= fall
            inverse *= gap
            return np.concatenate([-share * rate * (inverse @ w), by_share])

        return value, pullback

    def mixed(
        self, theta: Floats, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]
    ) -> Iterator[Floats]:
        d = len(a)
        rate, share = np.exp(theta[:d]), expit(theta[d:])

        def factor(i: int, gap: Floats) -> Floats:
            return 1 - share[i] + share[i] * self.shape(rate[i] * gap[i])[0]

        base, ratios = np.ones(a.shape[1:]), []
        for i in range(d):
            here = factor(i, a)
            base *= here
            if len(b):
                ratios.append(factor(i, b) / here)
        for subset in subsets:
            value = base
            for i in subset:
                value = value * ratios[i]
            yield value
