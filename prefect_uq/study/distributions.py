"""Reading an input's distribution from a study file's table or a SciPy object."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, stats

from prefect_uq import limits
from prefect_uq.arrays import Floats
from prefect_uq.errors import guess, listing
from prefect_uq.study.one_input import Input, is_finite_number
from prefect_uq.study.seeds import MODULUS

# The distributions that the study file names in its own way, and the keys that each one needs.
_PARAMETERS = {
    "uniform": ["low", "high"],
    "loguniform": ["low", "high"],
    "normal": ["mean", "std"],
    "lognormal": ["log_mean", "log_std"],
    "triangular": ["low", "mode", "high"],
    "gumbel": ["mean", "std"],
    "weibull": ["mean", "std"],
    "integer": ["low", "high"],
    "discrete": ["values"],
    "categorical": ["values"],
    "empirical": ["points", "probabilities"],
    "constant": ["value"],
    "seed": [],
}
# The keys that any distribution may have.
_SHARED_KEYS = ("distribution", "units", "truncate", "estimated_from")
# The quantiles at this probability and at one minus it must be finite, and must differ.
_FAR_TAIL = 1e-9
# The exponential of a larger number overflows.
_LARGEST_LOG = 700
# The least and greatest ratio of standard deviation to mean for which Weibull's shape is solved.
_WEIBULL_RATIOS = (1e-4, 10)
# SciPy's newer distribution classes, each with our name for it and our names for its parameters.
_NEWER_OBJECTS: dict[str, tuple[str, dict[str, str]]] = {
    "Normal": ("normal", {"mean": "mu", "std": "sigma"}),
    "Uniform": ("uniform", {"low": "a", "high": "b"}),
    "Binomial": ("binom", {"n": "n", "p": "p"}),
    "Logistic": ("logistic", {}),
}
# The base classes of the distributions that scipy.stats offers by name.
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


class _Truncated:
    """A continuous SciPy distribution, restricted to the interval from `low` to `high`."""

    def __init__(self, law: Any, low: float, high: float) -> None:
        self._law = law
        self._ends = max(low, law.support()[0]), min(high, law.support()[1])
        # Far in the upper tail the cumulative probability rounds to one; its complement does not.
        self._to, self._back = (law.sf, law.isf) if law.cdf(low) > 0.5 else (law.cdf, law.ppf)
        self._start, self._width = self._to(low), self._to(high) - self._to(low)
        if not abs(self._width) > 1e-300:
            raise ValueError("the distribution has no probability inside truncate. Widen it.")

    def support(self) -> tuple[float, float]:
        return self._ends

    def ppf(self, unit: Floats) -> Floats:
        return np.clip(self._back(self._start + self._width * unit), *self._ends)

    def cdf(self, x: Floats) -> Floats:
        return np.clip((self._to(x) - self._start) / self._width, 0, 1)

    def logpdf(self, x: Floats) -> Floats:
        inside = (self._ends[0] <= x) & (x <= self._ends[1])
        return np.where(inside, self._law.logpdf(x) - np.log(abs(self._width)), -np.inf)


def parse_input(given: Any) -> Input:
    """Build an input from a study file's table or a SciPy distribution."""
    if isinstance(given, Input):
        return given
    spec = dict(given) if isinstance(given, Mapping) else _from_scipy(given)
    name = spec.get("distribution")
    if not isinstance(name, str):
        raise ValueError(f'needs a key such as distribution = "uniform", but has {listing(spec)}.')
    if not isinstance(spec.get("units", ""), str):
        raise ValueError("units must be text in quotes.")
    if "estimated_from" in spec and not (type(rows := spec["estimated_from"]) is int and rows >= 4):
        raise ValueError(f"estimated_from is a number of rows, from 4, but is {rows!r:.40}.")
    parameters = {k: v for k, v in spec.items() if k not in _SHARED_KEYS}
    law = _named(name, parameters) if name in _PARAMETERS else _scipy(name, parameters)
    if "truncate" in spec:
        if law is None or Input(spec, law).discrete:
            raise ValueError(f"truncate is for continuous distributions, and {name} is not one.")
        law = _Truncated(law, *(ends := _interval(spec["truncate"])))
        # Stored studies are strict JSON, which has no infinity.
        spec["truncate"] = [end if math.isfinite(end) else None for end in ends]
    if law is not None:
        with np.errstate(all="ignore"):
            ends = law.ppf(np.array([_FAR_TAIL, 1 - _FAR_TAIL]))
        if not np.isfinite(ends).all():
            raise ValueError(f"{name} gives no finite values for {_show(parameters)}. Check them.")
        if ends[0] == ends[1]:
            raise ValueError('has a single possible value. Use distribution = "constant".')
    return Input(spec, law)


def _named(name: str, given: dict[str, Any]) -> Any:
    """Check the parameters of one of `_PARAMETERS`, and return the SciPy distribution."""
    wanted = _PARAMETERS[name]
    if name == "lognormal" and set(given) != set(wanted):
        wanted = ["mean", "std"]
        if set(given) != set(wanted):
            raise ValueError(
                "lognormal takes log_mean and log_std (of ln X) or mean and std (of X), "
                f"but got {' and '.join(given) or 'neither'}."
            )
    if name == "seed":
        if given:
            raise ValueError(f"seed takes no parameters, but got {listing(given)}. Remove them.")
        return stats.randint(1, MODULUS)
    _check_keys(name, given, wanted, ["weights"] * (name in ("categorical", "discrete")))
    if name == "discrete":
        return _discrete(given["values"], given.get("weights"))
    if name == "categorical":
        return _categorical(given["values"], given.get("weights"))
    if name == "empirical":
        return _empirical(given["points"], given["probabilities"])
    if name == "constant":
        if not _plain(given["value"]):
            raise ValueError(
                "value must be a finite number, text, true or false, or a list of them."
            )
        return None
    p = _numbers(given)
    for key in (
        "std",
        "log_std",
        *{"loguniform": ["low"], "lognormal": ["mean"], "weibull": ["mean"]}.get(name, []),
    ):
        if p.get(key, 1) <= 0:
            raise ValueError(f"{key} must be above 0 for {name}, but is {p[key]}.")
    if p.get("low", 0) >= p.get("high", math.inf):
        raise ValueError(f"low ({p['low']}) must be below high ({p['high']}).")
    match name:
        case "uniform":
            return stats.uniform(p["low"], p["high"] - p["low"])
        case "loguniform":
            return stats.loguniform(p["low"], p["high"])
        case "normal":
            return stats.norm(p["mean"], p["std"])
        case "lognormal" if "mean" in p:
            variance = math.log1p(min(p["std"] / p["mean"], 1e100) ** 2)
            return stats.lognorm(math.sqrt(variance), scale=p["mean"] * math.exp(-variance / 2))
        case "lognormal":
            if abs(p["log_mean"]) > _LARGEST_LOG:
                raise ValueError("log_mean is the mean of ln X, and too large. Use mean and std.")
            return stats.lognorm(p["log_std"], scale=math.exp(p["log_mean"]))
        case "gumbel":
            scale = p["std"] * math.sqrt(6) / math.pi
            return stats.gumbel_r(p["mean"] - np.euler_gamma * scale, scale)
        case "weibull":
            return _weibull(p["mean"], p["std"])
        case "triangular":
            if not p["low"] <= p["mode"] <= p["high"]:
                raise ValueError(f"mode ({p['mode']}) must lie between low and high.")
            width = p["high"] - p["low"]
            return stats.triang((p["mode"] - p["low"]) / width, p["low"], width)
    if any(value != int(value) or abs(value) > 2**52 for value in p.values()):
        raise ValueError(f"low and high must be whole numbers within ±2^52, but got {_show(p)}.")
    return stats.randint(int(p["low"]), int(p["high"]) + 1)


def _weibull(mean: float, std: float) -> Any:
    """Return the two-parameter Weibull distribution with this mean and standard deviation.

    The ratio of the two depends on the shape alone, so the shape is solved for first.
    """

    def excess(log_shape: float) -> float:
        k = math.exp(log_shape)
        return math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - math.log1p((std / mean) ** 2)

    if not _WEIBULL_RATIOS[0] <= std / mean <= _WEIBULL_RATIOS[1]:
        raise ValueError(
            "weibull needs std from {:g} to {:g} times the mean.".format(*_WEIBULL_RATIOS)
        )
    shape = math.exp(optimize.brentq(excess, -3, 12, xtol=1e-14))
    return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))


def _discrete(values: Any, weights: Any) -> Any:
    """Return the distribution over a list of numbers."""
    is_list = isinstance(values, list) and all(map(is_finite_number, values))
    if not is_list or (np.diff(values) <= 0).any():
        raise ValueError('values must be rising numbers. For any others, use "categorical".')
    return stats.rv_discrete(values=(np.array(values, float), _categorical(values, weights).pk))


def _categorical(values: Any, weights: Any) -> Any:
    """Return the distribution of the positions 0, 1, 2... in a list of values."""
    if not isinstance(values, list) or any(isinstance(v, list) or not _plain(v) for v in values):
        raise ValueError("values must be a list of numbers, texts, or true and false.")
    if not 2 <= len(values) <= limits.CATEGORIES:
        raise ValueError(f"needs 2 to {limits.CATEGORIES} values, but has {len(values)}.")
    if min(len(set(values)), len(set(map(str, values)))) < len(values):
        raise ValueError("values has the same value twice. List it once, with a larger weight.")
    weights = [1] * len(values) if weights is None else weights
    if not isinstance(weights, list) or len(weights) != len(values):
        raise ValueError(f"weights must list one number for each of the {len(values)} values.")
    if not all(is_finite_number(weight) and weight > 0 for weight in weights):
        raise ValueError("weights must be numbers above 0. Leave out a value that cannot occur.")
    return stats.rv_discrete(values=(np.arange(len(values)), np.divide(weights, sum(weights))))


def _empirical(points: Any, probabilities: Any) -> Any:
    """Return the distribution whose cumulative probability is linear between the points."""
    for key, column in (("points", points), ("probabilities", probabilities)):
        is_list = (
            isinstance(column, list) and len(column) > 1 and all(map(is_finite_number, column))
        )
        if not is_list or (np.diff(column) <= 0).any():
            raise ValueError(f"{key} must be a list of at least two rising numbers.")
    if len(points) != len(probabilities) or (probabilities[0], probabilities[-1]) != (0, 1):
        raise ValueError("probabilities must go from 0 to 1, with one for each of the points.")
    return stats.rv_histogram((np.diff(probabilities), np.array(points, float)), density=False)


def _scipy(name: str, given: dict[str, Any]) -> Any:
    """Check the parameters of a distribution from scipy.stats, and return it."""
    family = getattr(stats, name, None)
    if not isinstance(family, _FAMILIES):
        known = [key for key, value in vars(stats).items() if isinstance(value, _FAMILIES)]
        hint = guess(name, _PARAMETERS) or guess(name, known)
        raise ValueError(
            f"there is no distribution {name!r}.{hint} "
            f"Use {listing(_PARAMETERS, most=len(_PARAMETERS))}, or a name from scipy.stats."
        )
    shapes, optional = _parameter_names(family)
    _check_keys(name, given, shapes, optional)
    law = family(**_numbers(given))
    if np.isnan(law.support()).any() or (len(optional) == 1 and given.get("loc", 0) % 1):
        raise ValueError(f"{name} does not allow {_show(given)}. See scipy.stats.{name}.")
    return law


def _parameter_names(family: Any) -> tuple[list[str], list[str]]:
    """Return the required and the optional parameters of a SciPy family."""
    optional = ["loc"] if isinstance(family, stats.rv_discrete) else ["loc", "scale"]
    return (family.shapes or "").replace(",", " ").split(), optional


def _from_scipy(law: Any) -> dict[str, Any]:
    """Return the study file's table for a SciPy distribution, so that it can be stored."""
    # Most of SciPy's newer objects do not reveal their family and parameters. These few do.
    for kind, (name, parameters) in _NEWER_OBJECTS.items():
        if isinstance(law, getattr(stats, kind, ())):
            given = {key: np.asarray(getattr(law, own)).tolist() for key, own in parameters.items()}
            return {"distribution": name, **given}
    if hasattr(law, "icdf") and not isinstance(law, type):
        raise ValueError(
            f"{' '.join(str(law).split())[:60]} cannot be stored with a campaign. Use SciPy's "
            'named form, such as stats.gamma(2), or a table with "truncate".'
        )
    family: Any = getattr(law, "dist", None)
    namesake = getattr(stats, getattr(family, "name", ""), None)
    if namesake is None or type(namesake) is not type(family):
        raise ValueError(
            'must be a table such as { distribution = "uniform", low = 0, high = 1 }, or in '
            f"Python a named SciPy distribution such as stats.norm(0, 1), but is {law!r:.60}."
        )
    shapes, optional = _parameter_names(family)
    given = dict(zip(shapes + optional, law.args, strict=False)) | law.kwds
    p = {key: np.asarray(value).tolist() for key, value in given.items()}
    loc, scale = p.get("loc", 0), p.get("scale", 1)
    # The study file describes these families by different parameters from those of SciPy.
    match family.name:
        case "uniform":
            return {"distribution": "uniform", "low": loc, "high": loc + scale}
        case "loguniform" if loc == 0:
            return {"distribution": "loguniform", "low": p["a"] * scale, "high": p["b"] * scale}
        case "loguniform":
            return {"distribution": "reciprocal", **p}
        case "norm":
            return {"distribution": "normal", "mean": loc, "std": scale}
        case "truncnorm":
            ends = [loc + scale * p["a"], loc + scale * p["b"]]
            return {"distribution": "normal", "mean": loc, "std": scale, "truncate": ends}
    return {"distribution": family.name, **p}


def _check_keys(name: str, given: dict[str, Any], wanted: list[str], optional: list[str]) -> None:
    takes = f"{name} takes {listing(wanted + [f'optional {key}' for key in optional])}"
    for key in given:
        if key not in wanted + optional:
            hint = guess(key, [*wanted, *optional, "units", "truncate"])
            raise ValueError(f"{takes}, but got {key!r}.{hint}")
    if missing := [key for key in wanted if key not in given]:
        raise ValueError(f"{takes}. Add {listing(missing)}.")


def _numbers(given: dict[str, Any]) -> dict[str, Any]:
    for key, value in given.items():
        if not is_finite_number(value):
            raise ValueError(f"{key} must be a finite number without quotes, but is {value!r:.40}.")
    return given


def _interval(ends: Any) -> tuple[float, float]:
    """Read the two ends of `truncate`. A stored study has None for an infinite end."""
    if isinstance(ends, list) and len(ends) == 2:
        low = -math.inf if ends[0] is None else ends[0]
        high = math.inf if ends[1] is None else ends[1]
        if all(type(end) in (int, float) for end in (low, high)) and low < high:
            return low, high
    raise ValueError(f"truncate must be [low, high] with low below high, but is {ends!r:.40}.")


def _plain(value: Any) -> bool:
    """Tell whether a value is text, a bool, a finite number, or a list of such values."""
    if isinstance(value, list):
        return all(map(_plain, value))
    return isinstance(value, str | bool) or is_finite_number(value)


def _show(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in parameters.items())
