"""The sets of keys by which each distribution can be given, and the fix for any other set."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import product
from typing import Any

from scipy import stats

from prefect_uq.errors import guess, listing
from prefect_uq.study.matching import SHAPE_AND_SCALE


@dataclass(frozen=True)
class Form:
    """One way to give a distribution: the keys that it needs, and those that it may have."""

    keys: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def fits(self, given: Collection[str]) -> bool:
        return set(self.keys) <= set(given) <= {*self.keys, *self.optional}

    def __str__(self) -> str:
        return listing([*self.keys, *(f"optional {key}" for key in self.optional)])


def _by_two_numbers(*shapes: str, optional: tuple[str, ...] = ()) -> list[Form]:
    """Return the forms that `matching` solves, for a family that also needs these `shapes`."""
    pairs = [("mean", "std"), ("mean", "cov"), ("quantiles",)]
    return [Form((*shapes, *keys), optional) for keys in pairs]


# The distributions that the study file names in its own way.
OWN_FORMS = {
    "uniform": [Form(("low", "high")), *_by_two_numbers()],
    "loguniform": [Form(("low", "high")), *_by_two_numbers()],
    "normal": _by_two_numbers(),
    "lognormal": [Form(("log_mean", "log_std")), *_by_two_numbers()],
    "triangular": [Form(("low", "mode", "high"))],
    "pert": [Form(("low", "mode", "high"))],
    "gumbel": _by_two_numbers(),
    "weibull": [*_by_two_numbers(), Form(("shape", "scale"))],
    "exponential": [Form(("mean",)), Form(("rate",)), *_by_two_numbers()],
    "integer": [Form(("low", "high"))],
    "discrete": [Form(("values",), ("weights",))],
    "categorical": [Form(("values",), ("weights",))],
    "empirical": [Form(("points", "probabilities"))],
    "constant": [Form(("value",))],
    "seed": [Form(())],
}
# The forms that two of SciPy's families have besides SciPy's own.
_ADDED_FORMS = {
    "gamma": [Form(("shape", "scale")), *_by_two_numbers()],
    "beta": [Form(("a", "b", "low", "high")), *_by_two_numbers(optional=("low", "high"))],
}
# The base classes of the distributions that scipy.stats offers by name.
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
# SciPy's name for some of our distributions. It takes SciPy's parameters.
_SCIPY_NAMES = {
    "lognormal": "lognorm",
    "triangular": "triang",
    "gumbel": "gumbel_r",
    "weibull": "weibull_min",
    "exponential": "expon",
}
# What other programs and textbooks call some distributions, in small letters and without spaces.
_OTHER_NAMES = {
    "normal": ("gauss", "gaussian"),
    "uniform": ("rectangular", "flat"),
    "pert": ("betapert", "threepoint"),
    "gumbel": ("gumbelmax", "extremevalue", "ev1"),
    "gumbel_l": ("gumbelmin",),
    "exponential": ("exp",),
    "invweibull": ("frechet", "fréchet"),
    "genextreme": ("gev",),
    "genpareto": ("gpd",),
    "fisk": ("loglogistic",),
    "t": ("student", "studentt"),
    "binom": ("binomial",),
    "integer": ("int", "discreteuniform", "uniformint"),
    "categorical": ("choice", "bool", "boolean"),
    "empirical": ("histogram",),
    "constant": ("fixed", "deterministic"),
}
# What they call some parameters, in small letters.
_OTHER_KEYS = {
    "mean": ("average", "avg"),
    "std": ("sd", "stdev", "stddev", "std_dev", "std_deviation", "deviation"),
    "cov": ("cv", "coefficient_of_variation"),
    "log_mean": ("mu", "meanlog", "mu_log", "lambda"),
    "log_std": ("sigma", "sdlog", "sigma_log", "zeta"),
    "low": ("min", "minimum", "lower", "lower_bound", "a", "left"),
    "high": ("max", "maximum", "upper", "upper_bound", "b", "right"),
    "mode": ("peak", "likely", "most_likely", "m"),
    "shape": ("k", "m", "modulus"),
    "rate": ("lambda", "lam"),
    "quantiles": ("percentiles",),
    "a": ("alpha",),
    "b": ("beta",),
    "df": ("nu", "dof"),
}
# These words have that meaning for one distribution only. Gumbel's mu is not its mean, for example.
_OTHER_KEYS_OF: dict[str, dict[str, tuple[str, ...]]] = {
    "normal": {"mean": ("mu", "loc"), "std": ("sigma", "scale")},
    "weibull": {"scale": ("lambda", "eta")},
    "gamma": {"scale": ("theta",)},
    "exponential": {"mean": ("scale",)},
    "poisson": {"mu": ("mean", "lambda", "lam", "rate")},
}
# Advice on keys that no renaming can mend.
_ADVICE = {
    ("var", "variance"): "Give std, which is the square root of the variance.",
    ("median",): 'Give a median as one of two quantiles: quantiles = { "0.5" = 2, "0.95" = 6 }.',
    ("low", "high", "min", "max", "lower", "upper"): "To cut it off, write truncate = [low, high].",
}


def scipy_parameters(family: Any) -> Form:
    """Return the parameters that SciPy itself gives a family."""
    optional = ("loc",) if isinstance(family, stats.rv_discrete) else ("loc", "scale")
    return Form(tuple((family.shapes or "").replace(",", " ").split()), optional)


def forms_of(name: str) -> list[Form]:
    """Return the ways to give a distribution. Raises `ValueError` if there is none of this name."""
    if name in OWN_FORMS:
        return OWN_FORMS[name]
    family = getattr(stats, name, None)
    if not isinstance(family, _FAMILIES):
        raise ValueError(
            f"there is no distribution {name!r:.60}.{_name_fix(name)} "
            f"Use {listing(OWN_FORMS, most=len(OWN_FORMS))}, or a name from scipy.stats."
        )
    own = scipy_parameters(family)
    if name in _ADDED_FORMS:
        return [own, *_ADDED_FORMS[name]]
    # The shapes of a truncated family are its ends before scaling. Next to a mean, they would be
    # taken for its true ends.
    if isinstance(family, stats.rv_discrete) or name.startswith("trunc") or name == "reciprocal":
        return [own]
    return [own, *_by_two_numbers(*(() if name in SHAPE_AND_SCALE else own.keys))]


def check_keys(name: str, given: Collection[str]) -> None:
    """Raise `ValueError`, with the likely fix, unless the keys are a form of the distribution."""
    forms = forms_of(name)
    if any(form.fits(given) for form in forms):
        return
    if name == "seed":
        raise ValueError(f"seed takes no parameters, but got {listing(given)}. Remove them.")
    takes = "; or ".join(map(str, forms))
    got = " and ".join(listing(given).rsplit(", ", 1)) or "none"
    message = f"{name} takes {takes}; but got {got}. {_keys_fix(name, forms, list(given))}"
    if name == "lognormal":
        message += " The log_mean and log_std are those of ln X, and mean and std those of X."
    raise ValueError(message)


def _name_fix(name: str) -> str:
    word = "".join(filter(str.isalnum, name.casefold()))
    if word.startswith("trunc"):
        return ' Name the whole distribution, such as "normal", and add truncate = [low, high].'
    for ours, others in _OTHER_NAMES.items():
        if word in others:
            return f" Did you mean {ours!r}?"
    in_scipy = [key for key, value in vars(stats).items() if isinstance(value, _FAMILIES)]
    exact = [known for known in in_scipy if known.replace("_", "") == word]
    return guess(name, exact) or guess(name, OWN_FORMS) or guess(name, in_scipy)


def _keys_fix(name: str, forms: list[Form], given: list[str]) -> str:
    """Return the sentence that turns the given keys into the nearest form."""
    for form in forms:
        if renamed := _renamed(name, given, form):
            changes = [
                f"{new} for {old}" for old, new in zip(given, renamed, strict=True) if old != new
            ]
            return f"Write {' and '.join(changes)}."
    if name in _SCIPY_NAMES and given and forms_of(_SCIPY_NAMES[name])[0].fits(given):
        return f'For SciPy\'s parameters, write distribution = "{_SCIPY_NAMES[name]}".'
    if name == "weibull" and {"loc", "location"} & set(given):
        return 'To shift it, write distribution = "weibull_min", with c (shape), loc and scale.'
    if name == "truncnorm":
        return 'Or write distribution = "normal", with mean, std and truncate = [low, high].'
    nearest = min(forms, key=lambda form: len(set(given) - {*form.keys, *form.optional}))
    known = [key for form in forms for key in (*form.keys, *form.optional)]
    for key in (key for key in given if key not in known):
        for words, advice in _ADVICE.items():
            if key in words and "std" in known and "low" not in known:
                return advice
        if hint := guess(key, [*known, "units", "truncate", "estimated_from"]):
            return f"{hint.strip()[:-1]} for {key!r:.60}?"
    extra = [key for key in given if key not in (*nearest.keys, *nearest.optional)]
    missing = [key for key in nearest.keys if key not in given]
    steps = {"Remove": extra, "Add": missing}
    return " ".join(f"{verb} {listing(keys)}." for verb, keys in steps.items() if keys)


def _renamed(name: str, given: list[str], form: Form) -> tuple[str, ...] | None:
    """Return the keys under the form's own names, if each is another word for one of them."""
    ours = (*form.keys, *form.optional)
    if len(given) > len(ours):
        return None
    special = _OTHER_KEYS_OF.get(name, {})
    words = {own: (own, *_OTHER_KEYS.get(own, ()), *special.get(own, ())) for own in ours}
    options = [[own for own in ours if str(key).casefold() in words[own]] for key in given]
    fitting = (keys for keys in product(*options) if len(set(keys)) == len(keys))
    return next((keys for keys in fitting if form.fits(keys)), None)
