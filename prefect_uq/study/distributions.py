"""Reading an input's distribution from a study file's table or a SciPy object."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from prefect_uq import limits
from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, listing
from prefect_uq.formulas import Formula
from prefect_uq.study import matching
from prefect_uq.study.forms import OWN_FORMS, check_keys, scipy_parameters
from prefect_uq.study.one_input import Input, is_finite_number
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.seeds import MODULUS

# The keys that any distribution may have.
_SHARED_KEYS = ("distribution", "units", "truncate", "estimated_from")
# The quantiles at this probability and at one minus it must be finite, and must differ.
_FAR_TAIL = 1e-9
# The exponential of a larger number overflows.
_LARGEST_LOG = 700
# These parameters must be above 0, in whichever of our forms they appear.
_POSITIVE = ("std", "cov", "log_std", "shape", "scale", "rate")
# A cov from this on is taken for a percentage, and refused...
_MAX_COV = 2
# ...or from this on for a distribution of positive values, which can have a long tail.
_MAX_COV_IF_POSITIVE = 5
# A PERT distribution's mean is (low + this * mode + high) / (this + 2).
_PERT_WEIGHT = 4
# The families that are matched to moments or quantiles in a way of their own.
_MATCHERS: dict[str, Callable[[matching.Target], Any]] = {
    "uniform": partial(matching.location_and_scale, stats.uniform),
    "loguniform": matching.loguniform,
    "normal": partial(matching.location_and_scale, stats.norm),
    "lognormal": matching.lognormal,
    "lognorm": matching.lognormal,
    "gumbel": matching.gumbel,
    "weibull": matching.weibull,
    "weibull_min": matching.weibull,
    "exponential": partial(matching.location_and_scale, stats.expon),
}
# SciPy's newer distribution classes, each with our name for it and our names for its parameters.
_NEWER_OBJECTS: dict[str, tuple[str, dict[str, str]]] = {
    "Normal": ("normal", {"mean": "mu", "std": "sigma"}),
    "Uniform": ("uniform", {"low": "a", "high": "b"}),
    "Binomial": ("binom", {"n": "n", "p": "p"}),
    "Logistic": ("logistic", {}),
}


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
    if not isinstance(spec.get("units", ""), str):
        raise ValueError("units must be text in quotes.")
    if "formula" in spec:
        return _derived(spec)
    name = spec.get("distribution")
    if not isinstance(name, str):
        raise ValueError(
            f'needs a key such as distribution = "uniform", but has {listing(spec)}. For an input '
            'that follows from others, write formula = "1 - sand - silt".'
        )
    if "estimated_from" in spec and not (type(rows := spec["estimated_from"]) is int and rows >= 4):
        raise ValueError(f"estimated_from is a number of rows, from 4, but is {rows!r:.40}.")
    parameters = {k: v for k, v in spec.items() if k not in _SHARED_KEYS}
    check_keys(name, parameters)
    if "quantiles" in spec:
        spec["quantiles"] = parameters["quantiles"] = _quantile_table(spec["quantiles"])
    with np.errstate(all="ignore"):
        law = _law(name, parameters)
        if "cov" in spec:
            _refuse_percentage(name, spec["cov"], spec["mean"], law)
    if "truncate" in spec:
        if law is None or Input(spec, law).discrete:
            raise ValueError(f"truncate is for continuous distributions, and {name} is not one.")
        law = _Truncated(law, *(ends := _interval(spec["truncate"])))
        # Stored studies are strict JSON, which has no infinity.
        spec["truncate"] = [end if math.isfinite(end) else None for end in ends]
    if law is not None:
        try:
            with np.errstate(all="ignore"):
                ends = law.ppf(np.array([_FAR_TAIL, 1 - _FAR_TAIL]))
        except (ValueError, RuntimeError, ArithmeticError):
            # SciPy finds some families' quantiles by a search, which can fail.
            raise ValueError(
                f"SciPy cannot compute the quantiles of {name} far in its tails, for "
                f'{_show(parameters)}. Use another family, or "empirical" with points of this one.'
            ) from None
        if not np.isfinite(ends).all():
            raise ValueError(f"{name} gives no finite values for {_show(parameters)}. Check them.")
        if ends[0] == ends[1]:
            raise ValueError('has a single possible value. Use distribution = "constant".')
    return Input(spec, law)


def _refuse_percentage(name: str, cov: float, mean: float, law: Any) -> None:
    is_positive = law.support()[0] >= 0
    if cov >= (_MAX_COV_IF_POSITIVE if is_positive else _MAX_COV):
        raise ValueError(
            f"cov is {cov:g}, which gives this {name} a std of {cov:g} times its mean. Write "
            f"{cov:g}% as {cov / 100:g}. If it really is that wide, give std = {cov * abs(mean):g}."
        )


def _derived(spec: dict[str, Any]) -> Input:
    """Check the table of an input that is a formula of others."""
    if others := [key for key in spec if key not in ("formula", "units")]:
        raise ValueError(
            f"has a formula, so the other inputs decide its values. Remove {listing(others)}."
        )
    if not isinstance(spec["formula"], str):
        raise KeyProblem("formula", 'must be text in quotes, such as "1 - sand - silt".')
    try:
        Formula.parse(spec["formula"])
    except InputError as error:
        raise KeyProblem("formula", str(error)) from None
    return Input(spec)


def _law(name: str, given: dict[str, Any]) -> Any:
    """Check the values of a distribution's parameters, and return the SciPy distribution."""
    match name:
        case "seed":
            return stats.randint(1, MODULUS)
        case "discrete":
            return _discrete(given["values"], given.get("weights"))
        case "categorical":
            return _categorical(given["values"], given.get("weights"))
        case "empirical":
            return _empirical(given["points"], given["probabilities"])
        case "constant" if _plain(given["value"]):
            return None
        case "constant":
            raise ValueError(
                "value must be a finite number, text, true or false, or a list of them."
            )
    p = _numbers({key: value for key, value in given.items() if key != "quantiles"})
    if name not in OWN_FORMS and scipy_parameters(getattr(stats, name)).fits(given):
        return _scipy(name, p)
    positive = {"loguniform": ["low"], "beta": ["a", "b"]}.get(name, [])
    for key in (*_POSITIVE, *positive):
        if p.get(key, 1) <= 0:
            raise ValueError(f"{key} must be above 0 for {name}, but is {p[key]}.")
    p = {"low": 0, "high": 1} | p if name == "beta" else p
    if p.get("low", 0) >= p.get("high", math.inf):
        raise ValueError(f"low ({p['low']}) must be below high ({p['high']}).")
    if target := _target(given):
        return _matched(name, target, p)
    return _by_own_parameters(name, p)


def _by_own_parameters(name: str, p: dict[str, Any]) -> Any:
    """Return a distribution that is given neither by moments nor by quantiles."""
    if "mode" in p and not p["low"] <= p["mode"] <= p["high"]:
        raise ValueError(f"mode ({p['mode']}) must lie between low and high.")
    width = p.get("high", 0) - p.get("low", 0)
    match name:
        case "uniform":
            return stats.uniform(p["low"], width)
        case "loguniform":
            return stats.loguniform(p["low"], p["high"])
        case "lognormal":
            if abs(p["log_mean"]) > _LARGEST_LOG:
                raise ValueError("log_mean is the mean of ln X, and too large. Use mean and std.")
            return stats.lognorm(p["log_std"], scale=math.exp(p["log_mean"]))
        case "triangular":
            return stats.triang((p["mode"] - p["low"]) / width, p["low"], width)
        case "pert":
            rise = _PERT_WEIGHT * (p["mode"] - p["low"]) / width
            return stats.beta(1 + rise, 1 + _PERT_WEIGHT - rise, p["low"], width)
        case "beta":
            return stats.beta(p["a"], p["b"], p["low"], width)
        case "weibull":
            return stats.weibull_min(p["shape"], scale=p["scale"])
        case "gamma":
            return stats.gamma(p["shape"], scale=p["scale"])
        case "exponential":
            if p.get("mean", 1) <= 0:
                raise ValueError(f"mean must be above 0 for exponential, but is {p['mean']}.")
            return stats.expon(scale=p["mean"] if "mean" in p else 1 / p["rate"])
    if any(value != int(value) or abs(value) > 2**52 for value in p.values()):
        raise ValueError(f"low and high must be whole numbers within ±2^52, but got {_show(p)}.")
    return stats.randint(int(p["low"]), int(p["high"]) + 1)


def _target(given: dict[str, Any]) -> matching.Target | None:
    """Return the moments or quantiles that a distribution is to have, if it is given by them."""
    if "quantiles" in given:
        (first, low), (second, high) = given["quantiles"].items()
        return matching.Quantiles((float(first), float(second)), (low, high))
    if "cov" in given:
        if not given["mean"]:
            raise ValueError("cov is std as a share of the mean, which is 0. Give std instead.")
        return matching.Moments(given["mean"], float(given["cov"]) * abs(given["mean"]))
    return matching.Moments(given["mean"], given["std"]) if "std" in given else None


def _matched(name: str, target: matching.Target, p: dict[str, Any]) -> Any:
    """Return the member of a family that has the target's moments or quantiles."""
    try:
        if name in _MATCHERS:
            return _MATCHERS[name](target)
        if name == "beta":
            return matching.beta(target, p["low"], p["high"])
        family = getattr(stats, name)
        if name in matching.SHAPE_AND_SCALE:
            return matching.shape_and_scale(family, target)
        shapes = {key: p[key] for key in scipy_parameters(family).keys}
        if np.isnan(family.support(**shapes)).any():
            raise ValueError(f"does not allow {_show(shapes)}. See scipy.stats.{name}.")
        return matching.location_and_scale(family, target, **shapes)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def _quantile_table(table: Any) -> dict[str, float]:
    """Check `quantiles`, and return them in rising order with each probability as plain text."""
    example = 'as in quantiles = { "0.1" = 1, "0.9" = 5 }'
    pairs = list(table.items()) if isinstance(table, Mapping) else []
    # Without its quotes, TOML reads the key 0.1 as a table 0 that has the key 1.
    if len(pairs) == 1 and isinstance(inner := table.get("0"), Mapping):
        pairs = [(f"0.{digits}", value) for digits, value in inner.items()]
    if len(pairs) != 2:
        raise ValueError(
            f"quantiles must give two probabilities their values, {example}. For more, use "
            'distribution = "empirical".'
        )
    for key, value in pairs:
        try:
            is_probability = 0 < float(key) < 1
        except (TypeError, ValueError, OverflowError):
            is_probability = False
        if not is_probability:
            raise ValueError(
                f"quantiles has the key {key!r:.40}, but needs probabilities between 0 and 1, "
                f"{example}."
            )
        _numbers({f"the quantile at {key}": value})
    (first, low), (second, high) = sorted((float(key), value) for key, value in pairs)
    if not (first < second and low < high):
        raise ValueError(
            "quantiles must rise with their probabilities. Each is the probability of lying below "
            f"the value, {example}."
        )
    return {repr(first): low, repr(second): high}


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
    """Return a distribution from scipy.stats that is given by SciPy's own parameters."""
    family = getattr(stats, name)
    law = family(**given)
    is_between_integers = isinstance(family, stats.rv_discrete) and given.get("loc", 0) % 1
    if np.isnan(law.support()).any() or is_between_integers:
        raise ValueError(f"{name} does not allow {_show(given)}. See scipy.stats.{name}.")
    return law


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
    form = scipy_parameters(family)
    given = dict(zip(form.keys + form.optional, law.args, strict=False)) | law.kwds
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


def _numbers(given: dict[str, Any]) -> dict[str, Any]:
    for key, value in given.items():
        if not is_finite_number(value):
            hint = " Write 15% as 0.15." if key == "cov" else ""
            raise ValueError(
                f"{key} must be a finite number without quotes, but is {value!r:.40}.{hint}"
            )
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
