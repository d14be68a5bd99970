"""Kriging's kernels, with their gradients.

A kernel combines a *family*, which says how the inputs enter, with a *correlation function* ρ of a
scaled squared distance s. Below, Δᵢ is the difference between two points in input i, and the rate
λᵢ is 1 / length² for that input.

    gaussian   ρ(s) = exp(−s)
    matern52   ρ(s) = (1 + r + r² / 3) exp(−r), with r = √(6 s)

    radial     ρ(Σ λᵢ Δᵢ²)
    slanted    ρ(Σ λᵢ Δᵢ² + Σ (vⱼ · Δ)²), with learnt directions vⱼ
    trended    w ρ(Σ λᵢ Δᵢ²) + (1 − w) exp(−λ₀ Σ Δᵢ²), with a small λ₀
    product    Π (1 − wᵢ + wᵢ ρ(λᵢ Δᵢ²))

A kernel's parameters form the vector theta. Arrays of coordinates have shape (d, n). Stored
campaigns name their kernels, as in "radial gaussian", so these names must not change.

Source: the two correlation functions are scikit-learn's `RBF` and `Matern`, with other units of
length. Those follow chapter 4 of Rasmussen and Williams (2006).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats

# Maps scaled squared distances s to the correlations ρ(s) and their rates of decay −ρ'(s).
Correlation = Callable[[Floats], tuple[Floats, Floats]]
# Maps a weight for each pair of runs to the gradient, with respect to theta, of the weighted sum
# of the pairs' correlations.
Gradient = Callable[[Floats], Floats]

# Exponents are capped here. The correlation is already negligible, and smaller values would lead
# to subnormal numbers, on which arithmetic is slow.
MAX_EXPONENT = 200.0
# The squared difference between two different categories. It equals the mean squared difference
# between two random values of a numeric input of unit variance.
CATEGORY_SQUARED_DIFFERENCE = 2.0


def gaussian(s: Floats) -> tuple[Floats, Floats]:
    """Return the Gaussian correlation exp(−s), and the negative of its derivative."""
    value = np.minimum(s, MAX_EXPONENT)
    np.exp(np.negative(value, out=value), out=value)
    return value, value


def matern52(s: Floats) -> tuple[Floats, Floats]:
    """Return the Matérn 5/2 correlation at squared distance s, and the negative of its derivative.

    The distance is scaled so that the slope at s = 0 is that of `gaussian`.
    """
    # The arrays are large, so they are updated in place.
    r = np.sqrt(6 * s)
    value = gaussian(r)[0]
    decay = r
    decay += 1
    decay *= value  # (1 + r) exp(−r)
    value *= s
    value *= 2
    value += decay  # (1 + r + 2 s) exp(−r)
    return value, decay


def squared_differences(a: Floats, b: Floats, categorical: Bools) -> Floats:
    """Return (a − b)² for arrays whose first axis is the input.

    Any two different values of a categorical input are given the same squared difference.
    """
    result = a - b
    result *= result
    if categorical.any():
        result[categorical] = (result[categorical] > 0) * CATEGORY_SQUARED_DIFFERENCE
    return result


@dataclass(frozen=True)
class Pairs:
    """The differences between the two runs of each pair, in arrays of shape (d, pairs)."""

    squares: Floats  # the squared differences
    differences: Floats  # the signed differences, which are zero for categorical inputs


class Kernel(ABC):
    def __init__(self, correlation: Correlation) -> None:
        self.correlation = correlation

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()} {self.correlation.__name__}"

    @abstractmethod
    def prior(self, d: int) -> tuple[Floats, Floats]:
        """Return the means and standard deviations of the normal prior on theta, for d inputs."""

    @abstractmethod
    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Gradient]:
        """Return the correlation of each pair, and a function that computes gradients.

        Given a weight w for each pair, that function returns d(w · correlations) / d theta.
        """

    @abstractmethod
    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        """Return the correlation of each point in `x` with each run, in shape (n, runs)."""

    def mixed(
        self,
        theta: Floats,
        a: Floats,
        b: Floats,
        runs: Floats,
        categorical: Bools,
        subsets: Sequence[Sequence[int]],
    ) -> Iterator[Floats]:
        """For each subset, yield `between` for the points `a` with those inputs taken from `b`."""
        for subset in subsets:
            x = a.copy()
            x[list(subset)] = b[list(subset)]
            yield self.between(theta, x, runs, categorical)


class Radial(Kernel):
    """A function of one distance, in which each input has its own correlation length.

    theta holds log(1 / length²) for each input.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        # At the prior mean, two random runs have a correlation of about 0.7.
        return np.full(d, np.log(0.2 / d)), np.full(d, 5.0)

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Gradient]:
        rate = np.exp(theta)
        value, decay = self.correlation(rate @ pairs.squares)
        return value, lambda w: -rate * (pairs.squares @ (w * decay))

    def stretched(self, theta: Floats, x: Floats, categorical: Bools) -> Floats:
        """Rescale x so that the kernel's distance over the numeric inputs is the Euclidean one."""
        return x * (np.exp(theta[: len(x)] / 2) * ~categorical)[:, None]

    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        p, q = (self.stretched(theta, v, categorical) for v in (x, runs))
        # One matrix product gives all squared distances, as |p|² + |q|² − 2 p·q.
        left = np.vstack([p, (p * p).sum(axis=0), np.ones(p.shape[1])])
        right = np.vstack([-2 * q, np.ones(q.shape[1]), (q * q).sum(axis=0)])
        s = np.abs(left.T @ right)
        for i in np.flatnonzero(categorical):
            s += np.exp(theta[i]) * CATEGORY_SQUARED_DIFFERENCE * (x[i, :, None] != runs[i])
        return self.correlation(s)[0]


class Slanted(Radial):
    """A radial kernel whose distance also grows along a few learnt directions.

    An output that changes quickly along an oblique direction then needs a short correlation length
    in that direction only, and not in every input. theta holds log(1 / length²) for each input,
    followed by the components of each direction.
    """

    @staticmethod
    def direction_count(d: int) -> int:
        """Return how many directions are learnt for d inputs.

        Each direction adds d parameters, so only one is learnt when there are many inputs.
        """
        return 2 if 2 < d <= 8 else 1

    def prior(self, d: int) -> tuple[Floats, Floats]:
        mean, spread = super().prior(d)
        components = self.direction_count(d) * d
        return np.r_[mean, np.zeros(components)], np.r_[spread, np.full(components, 2 / d**0.5)]

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Gradient]:
        d = len(pairs.squares)
        rate, along = np.exp(theta[:d]), theta[d:].reshape(-1, d) @ pairs.differences
        value, decay = self.correlation(rate @ pairs.squares + (along * along).sum(axis=0))

        def gradient(w: Floats) -> Floats:
            w = w * decay
            return -np.r_[
                rate * (pairs.squares @ w), 2 * ((along * w) @ pairs.differences.T).ravel()
            ]

        return value, gradient

    def stretched(self, theta: Floats, x: Floats, categorical: Bools) -> Floats:
        directions = theta[len(x) :].reshape(-1, len(x)) * ~categorical
        return np.vstack([super().stretched(theta, x, categorical), directions @ x])


class Trended(Radial):
    """A mixture of a radial kernel and a Gaussian kernel with one long length for all inputs.

    The long Gaussian kernel acts as a polynomial trend. It continues a slope far beyond the runs,
    which suits rare events, and it learns a slope in many inputs from few runs.

    The first d entries of theta are the inputs' deviations from a common log(1 / length²). The last
    three are that common value, the trend's log(1 / length²), and the logit of the radial kernel's
    share in the mixture.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        return np.r_[np.zeros(d), np.log([0.2 / d, 0.01 / d]), -3], np.r_[np.full(d, 2.0), 2, 3, 4]

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Gradient]:
        rate, share = np.exp(theta[:-3] + theta[-3]), expit(theta[-1])
        trend_distance = np.exp(theta[-2]) * pairs.squares.sum(axis=0)
        (local, decay), trend = self.correlation(rate @ pairs.squares), gaussian(trend_distance)[0]

        def gradient(w: Floats) -> Floats:
            by_rate = -share * rate * (pairs.squares @ (w * decay))
            by_trend = -(1 - share) * (w * trend) @ trend_distance
            by_share = share * (1 - share) * w @ (local - trend)
            return np.r_[by_rate, by_rate.sum(), by_trend, by_share]

        return trend + share * (local - trend), gradient

    def between(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        local = super().between(theta[:-3] + theta[-3], x, runs, categorical)
        trend = Radial(gaussian).between(np.full(len(x), theta[-2]), x, runs, categorical)
        local -= trend
        local *= expit(theta[-1])
        local += trend
        return local


class Product(Kernel):
    """The product over the inputs of 1 − w + w ρ, where each input has its own length and share w.

    An input with a small share has a weak and nearly additive effect, which takes few runs to learn
    even if it varies quickly. theta holds log(1 / length²) for each input, then logit(w) for each.
    """

    def prior(self, d: int) -> tuple[Floats, Floats]:
        # At the prior mean, each length is about two standard deviations and the shares sum to 1.
        return np.repeat([np.log(0.3), np.log(1 / d)], d), np.repeat([2.0, 5.0], d)

    def with_gradient(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Gradient]:
        d = len(pairs.squares)
        rate, share = np.exp(theta[:d]), expit(theta[d:])
        each, decay = self.correlation(rate[:, None] * pairs.squares)
        factors = each * share[:, None]
        factors += (1 - share)[:, None]
        value = factors.prod(axis=0)

        def gradient(w: Floats) -> Floats:
            w = w * value
            inverse = 1 / factors
            by_share = (1 - share) * (w.sum() - inverse @ w)
            inverse *= decay
            inverse *= pairs.squares
            return np.concatenate([-share * rate * (inverse @ w), by_share])

        return value, gradient

    def _factors(self, theta: Floats, x: Floats, runs: Floats, categorical: Bools) -> Floats:
        rate, share = np.exp(theta[: len(x), None, None]), expit(theta[len(x) :, None, None])
        scaled = squared_differences(x[:, :, None], runs[:, None, :], categorical)
        scaled *= rate
        factors = self.correlation(scaled)[0]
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


# Every kernel, by the name under which it is stored.
KERNELS = {
    kernel.name: kernel
    for family in (Product, Radial, Slanted, Trended)
    for kernel in (family(gaussian), family(matern52))
}
