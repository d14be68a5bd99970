"""Finding the member of a family of distributions that has two given moments or quantiles.

Each function returns a SciPy distribution, or raises `ValueError` if the family has no such member.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

# SciPy's families of positive values that a shape and a scale settle, if their `loc` is 0. The
# number is the value that the shape must exceed for the variance to be finite.
SHAPE_AND_SCALE = {
    "gamma": 0,
    "weibull_min": 0,
    "lognorm": 0,
    "invgauss": 0,
    "invgamma": 2,
    "invweibull": 2,
    "fisk": 2,
    "pareto": 2,
}
# The logarithms of a shape parameter between which a solution is looked for.
_LOG_SHAPES = np.arange(-12, 25.5, 0.5)
# The least and greatest ratio of standard deviation to mean for which Weibull's shape is solved.
_WEIBULL_RATIOS = (1e-4, 10)
# The logarithm of a shape is solved for to within this.
_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Moments:
    mean: float
    std: float


@dataclass(frozen=True)
class Quantiles:
    """Two rising cumulative probabilities, and the rising values that have them."""

    probabilities: tuple[float, float]
    values: tuple[float, float]


Target = Moments | Quantiles


def location_and_scale(family: Any, target: Target, **shapes: float) -> Any:
    """Shift and stretch a distribution whose shape is fixed."""
    loc, scale = _location_and_scale(family, target, **shapes)
    return family(**shapes, loc=loc, scale=scale)


def _location_and_scale(family: Any, target: Target, **shapes: float) -> tuple[float, float]:
    if isinstance(target, Quantiles):
        first, second = family.ppf(target.probabilities, **shapes)
        scale = (target.values[1] - target.values[0]) / (second - first)
        return float(target.values[0] - scale * first), float(scale)
    mean, variance = family.stats(**shapes, moments="mv")
    if not 0 < variance < math.inf:
        raise ValueError("has no finite standard deviation. Give two quantiles instead.")
    scale = target.std / math.sqrt(variance)
    return float(target.mean - scale * mean), scale


def shape_and_scale(family: Any, target: Target) -> Any:
    """Match one of `SHAPE_AND_SCALE`.

    The ratio of the two given numbers depends on the shape alone, so that is solved for first.
    """
    _require_positive(target)
    if isinstance(target, Quantiles):
        first, second = target.probabilities
        ratio = target.values[1] / target.values[0]
        shape = _solve(lambda s: np.log(family.ppf(second, s) / family.ppf(first, s) / ratio))
        return family(shape, scale=target.values[1] / family.ppf(second, shape))
    least, ratio = SHAPE_AND_SCALE[family.name], target.std / target.mean
    shape = least + _solve(lambda s: np.log(family.std(least + s) / family.mean(least + s) / ratio))
    return family(shape, scale=target.mean / family.mean(shape))


def lognormal(target: Target) -> Any:
    _require_positive(target)
    if isinstance(target, Quantiles):
        log_mean, log_std = _location_and_scale(stats.norm, _logarithms(target))
        return stats.lognorm(log_std, scale=np.exp(log_mean))
    variance = math.log1p(min(target.std / target.mean, 1e100) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=target.mean * math.exp(-variance / 2))


def loguniform(target: Target) -> Any:
    _require_positive(target)
    if isinstance(target, Quantiles):
        log_low, width = _location_and_scale(stats.uniform, _logarithms(target))
        return stats.loguniform(np.exp(log_low), np.exp(log_low + width))
    # With w = ln(high / low), the squared coefficient of variation is (w / 2) / tanh(w / 2) - 1.
    width = _solve(lambda w: np.sqrt(w / 2 / np.tanh(w / 2) - 1) - target.std / target.mean)
    high = target.mean * width / -math.expm1(-width)
    return stats.loguniform(high * math.exp(-width), high)


def gumbel(target: Target) -> Any:
    if isinstance(target, Quantiles):
        return location_and_scale(stats.gumbel_r, target)
    scale = target.std * math.sqrt(6) / math.pi
    return stats.gumbel_r(target.mean - np.euler_gamma * scale, scale)


def weibull(target: Target) -> Any:
    """Match the Weibull distribution that starts at 0.

    Its moments are taken through logarithms, which keeps a small deviation accurate.
    """
    if isinstance(target, Quantiles):
        return shape_and_scale(stats.weibull_min, target)
    _require_positive(target)
    ratio = target.std / target.mean

    def excess(log_shape: float) -> float:
        k = math.exp(log_shape)
        return math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - math.log1p(ratio**2)

    if not _WEIBULL_RATIOS[0] <= ratio <= _WEIBULL_RATIOS[1]:
        raise ValueError("needs std from {:g} to {:g} times the mean.".format(*_WEIBULL_RATIOS))
    shape = math.exp(optimize.brentq(excess, -3, 12, xtol=_TOLERANCE))
    return stats.weibull_min(shape, scale=target.mean / math.gamma(1 + 1 / shape))


def beta(target: Target, low: float, high: float) -> Any:
    """Match the beta distribution between two given ends."""
    width = high - low
    given = np.array(target.values if isinstance(target, Quantiles) else [target.mean])
    if not ((low < given) & (given < high)).all():
        noun = "quantiles" if isinstance(target, Quantiles) else "mean"
        raise ValueError(
            f"lies between {low:g} and {high:g}, and so must its {noun}. Set its ends with low "
            "and high."
        )
    unit = (given - low) / width
    if isinstance(target, Quantiles):
        first, second = target.probabilities

        def b_for(a: Any) -> Any:
            """Return the second shape that gives the first quantile, with this first shape."""
            return special.btdtrib(a, first, unit[0])

        a = _solve(lambda a: special.betainc(a, b_for(a), unit[1]) - second)
        return stats.beta(a, b_for(a), low, width)
    largest = width * math.sqrt(unit[0] * (1 - unit[0]))
    if target.std >= largest:
        raise ValueError(
            f"with this mean and these ends needs std below {largest:.4g}, but it is "
            f"{target.std:g}. Lower it, or move low and high apart."
        )
    total = np.divide(largest, target.std) ** 2 - 1
    return stats.beta(total * unit[0], total * (1 - unit[0]), low, width)


def _require_positive(target: Target) -> None:
    if isinstance(target, Quantiles) and target.values[0] <= 0:
        raise ValueError(f"takes only values above 0, but a quantile is {target.values[0]}.")
    if isinstance(target, Moments) and target.mean <= 0:
        raise ValueError(f"takes only values above 0, but its mean is {target.mean}.")


def _logarithms(target: Quantiles) -> Quantiles:
    return Quantiles(target.probabilities, (math.log(target.values[0]), math.log(target.values[1])))


def _solve(excess: Callable[[Any], Any]) -> float:
    """Return the positive shape at which a monotonic function, which takes arrays, is zero."""
    values = excess(np.exp(_LOG_SHAPES))
    is_finite = np.isfinite(values)
    crosses = is_finite[:-1] & is_finite[1:] & (values[:-1] * values[1:] <= 0)
    if not crosses.any():
        raise ValueError("cannot be that narrow or that wide. Check the numbers.")
    low, high = _LOG_SHAPES[crosses.argmax() :][:2]
    return math.exp(optimize.brentq(lambda t: excess(np.exp(t)), low, high, xtol=_TOLERANCE))
