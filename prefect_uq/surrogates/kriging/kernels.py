"""Correlation functions for Kriging, with their gradients.

Coordinates have the input on their first axis: (d, n).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats

Shape = Callable[[Floats], tuple[Floats, Floats]]
Pullback = Callable[[Floats], Floats]

# Past this exponent a correlation is nil, and the subnormal numbers beyond are slow.
_NEGLIGIBLE_EXPONENT = 200.0
# The mean squared gap between two values of unit variance, which is given to unlike categories.
_CATEGORY_GAP = 2.0


def gaussian(s: Floats) -> tuple[Floats, Floats]:
    """Return the correlation at scaled squared distance s and minus its slope."""
    value = np.minimum(s, _NEGLIGIBLE_EXPONENT)
    np.exp(np.negative(value, out=value), out=value)
    return value, value


def matern52(s: Floats) -> tuple[Floats, Floats]:
    """Like `gaussian`, and scaled to fall as fast as it does near zero."""
    r = np.sqrt(6 * s)
    decay = gaussian(r)[0]
    r += 1
    r *= decay
    decay *= s
    decay *= 2
    decay += r
    return decay, r


def gaps(a: Floats, b: Floats, categorical: Bools) -> Floats:
    """Broadcast squared differences of a and b, shaped (d, ...). Categories are equally apart."""
    result = a - b
    result *= result
    if categorical.any():
        result[categorical] = (result[categorical] > 0) * _CATEGORY_GAP
    return result


@dataclass(frozen=True)
class Pairs:
    """Pairs of runs: their `gaps`, and their signed `steps`, which are zero for categories."""

    gaps: Floats
    steps: Floats


class Kernel(ABC):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()} {self.shape.__name__}"

    @abstractmethod
    def prior(self, d: int) -> tuple[Floats, Floats]:
        """Return the mean and spread of a weak normal prior on the parameters."""

    @abstractmethod
    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        """Return the pairs' correlations, and w ↦ d(w · correlations) / d theta."""

    @abstractmethod
    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        """Return the correlations (n, runs) of points with runs."""

    def mixed(
        self,
        theta: Floats,
        a: Floats,
        b: Floats,
        runs: Floats,
        categorical: Bools,
        subsets: Sequence[Sequence[int]],
    ) -> Iterator[Floats]:
        """Yield the correlations of `a`, with each subset's inputs taken from `b`."""
        for subset in subsets:
            x = a.copy()
            x[list(subset)] = b[list(subset)]
            yield self.between(theta, x, runs, categorical)


class Radial(Kernel):
    """A function of one distance, with a length per input. theta is log(1 / length²)."""

    def prior(self, d: int) -> tuple[Floats, Floats]:
        # Centred where two random runs have a correlation of about 0.7.
        return np.full(d, np.log(0.2 / d)), np.full(d, 5.0)

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        rate = np.exp(theta)
        value, fall = self.shape(rate @ pairs.gaps)
        return value, lambda w: -rate * (pairs.gaps @ (w * fall))

    def _stretched(self, theta: Floats, x: Floats, categorical: Bools) -> Floats:
        """Return coordinates in which the numeric inputs' distance is Euclidean."""
        return x * (np.exp(theta[: len(x)] / 2) * ~categorical)[:, None]

    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        p, q = (self._stretched(theta, v, categorical) for v in (x, runs))
        # |p - q|² = |p|² + |q|² - 2 p·q, as one matrix product.
        left = np.vstack([p, (p * p).sum(axis=0), np.ones(p.shape[1])])
        right = np.vstack([-2 * q, np.ones(q.shape[1]), (q * q).sum(axis=0)])
        s = np.abs(left.T @ right)
        for i in np.flatnonzero(categorical):
            s += np.exp(theta[i]) * _CATEGORY_GAP * (x[i, :, None] != runs[i])
        return self.shape(s)[0]


class Slanted(Radial):
    """A radial kernel whose distance also grows along a few learnt directions.

    A front that lies across the axes then needs one short length, instead of one for each input.
    theta is log(1 / length²) per input, then each direction's components.
    """

    @staticmethod
    def rank(d: int) -> int:
        """Each direction costs d more parameters, so many inputs can afford only one."""
        return 2 if 2 < d <= 8 else 1

    def prior(self, d: int) -> tuple[Floats, Floats]:
        mean, spread = super().prior(d)
        components = self.rank(d) * d
        return np.r_[mean, np.zeros(components)], np.r_[spread, np.full(components, 2 / d**0.5)]

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        d = len(pairs.gaps)
        rate, along = np.exp(theta[:d]), theta[d:].reshape(-1, d) @ pairs.steps
        value, fall = self.shape(rate @ pairs.gaps + (along * along).sum(axis=0))

        def pullback(w: Floats) -> Floats:
            w = w * fall
            return -np.r_[rate * (pairs.gaps @ w), 2 * ((along * w) @ pairs.steps.T).ravel()]

        return value, pullback

    def _stretched(self, theta: Floats, x: Floats, categorical: Bools) -> Floats:
        directions = theta[len(x) :].reshape(-1, len(x)) * ~categorical
        return np.vstack([super()._stretched(theta, x, categorical), directions @ x])


class Trended(Radial):
    """A radial kernel on top of a long, round Gaussian one, which acts as a polynomial trend.

    It carries a slope far beyond the runs, and learns one in many inputs from few runs. theta is
    each input's log(1 / length²) less their common part, then that part, the trend's own
    log(1 / length²), and the logit of the radial kernel's share.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        return np.r_[np.zeros(d), np.log([0.2 / d, 0.01 / d]), -3], np.r_[np.full(d, 2.0), 2, 3, 4]

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        rate, share = np.exp(theta[:-3] + theta[-3]), expit(theta[-1])
        apart = np.exp(theta[-2]) * pairs.gaps.sum(axis=0)
        (local, fall), trend = self.shape(rate @ pairs.gaps), gaussian(apart)[0]

        def pullback(w: Floats) -> Floats:
            by_rate = -share * rate * (pairs.gaps @ (w * fall))
            by_trend = -(1 - share) * (w * trend) @ apart
            by_share = share * (1 - share) * w @ (local - trend)
            return np.r_[by_rate, by_rate.sum(), by_trend, by_share]

        return trend + share * (local - trend), pullback

    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        local = super().between(theta[:-3] + theta[-3], x, runs, categorical)
        trend = Radial(gaussian).between(np.full(len(x), theta[-2]), x, runs, categorical)
        local -= trend
        local *= expit(theta[-1])
        local += trend
        return local


class Product(Kernel):
    """The product over inputs of 1 - w + w k(x): each has a length and a share w of its own.

    An input can then act quickly but weakly, or by itself, and costs few runs to learn.
    theta is log(1 / length²) per input, then logit(w) per input.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        # Centred on lengths of about two standard deviations, and shares that add to about one.
        return np.repeat([np.log(0.3), np.log(1 / d)], d), np.repeat([2.0, 5.0], d)

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        d = len(pairs.gaps)
        rate, share = np.exp(theta[:d]), expit(theta[d:])
        each, fall = self.shape(rate[:, None] * pairs.gaps)
        factors = each * share[:, None]
        factors += (1 - share)[:, None]
        value = factors.prod(axis=0)

        def pullback(w: Floats) -> Floats:
            w = w * value
            inverse = 1 / factors
            by_share = (1 - share) * (w.sum() - inverse @ w)
            inverse *= fall
            inverse *= pairs.gaps
            return np.concatenate([-share * rate * (inverse @ w), by_share])

        return value, pullback

    def _factors(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        rate, share = np.exp(theta[: len(x), None, None]), expit(theta[len(x) :, None, None])
        scaled = gaps(x[:, :, None], runs[:, None, :], categorical)
        scaled *= rate
        factors = self.shape(scaled)[0]
        factors *= share
        factors += 1 - share
        return factors

    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        return self._factors(theta, x, runs, categorical).prod(axis=0)

    def mixed(
        self,
        theta: Floats,
        a: Floats,
        b: Floats,
        runs: Floats,
        categorical: Bools,
        subsets: Sequence[Sequence[int]],
    ) -> Iterator[Floats]:
        at_a, ratios = (self._factors(theta, x, runs, categorical) for x in (a, b))
        ratios /= at_a
        base = at_a.prod(axis=0)
        for subset in subsets:
            value = base
            for i in subset:
                value = value * ratios[i]
            yield value


KERNELS = {
    kernel.name: kernel
    for kind in (Product, Radial, Slanted, Trended)
    for kernel in (kind(gaussian), kind(matern52))
}
