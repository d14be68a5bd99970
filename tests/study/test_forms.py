"""Distributions that are given by moments, by quantiles, or by engineers' own parameters."""

import tomllib

import numpy as np
import pytest
from scipy import stats

from prefect_uq import InputError, Study
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.writing import as_stored, as_toml

POINTS = np.array([1e-6, 0.5, 1 - 1e-6])
# For each name, the keys that it needs besides two numbers, and one member of its family.
MEMBERS = [
    ("uniform", {}, stats.uniform(2, 3)),
    ("loguniform", {}, stats.loguniform(0.1, 50)),
    ("loguniform", {}, stats.loguniform(99, 100)),
    ("normal", {}, stats.norm(-10, 2)),
    ("lognormal", {}, stats.lognorm(1.5, scale=2e-9)),
    ("gumbel", {}, stats.gumbel_r(1865, 234)),
    ("weibull", {}, stats.weibull_min(0.6, scale=3)),
    ("weibull", {}, stats.weibull_min(40, scale=3e8)),
    ("exponential", {}, stats.expon(1, 4)),
    ("gamma", {}, stats.gamma(0.5, scale=7)),
    ("gamma", {}, stats.gamma(1e4, scale=7)),
    ("beta", {}, stats.beta(0.7, 3)),
    ("beta", {}, stats.beta(2, 30000)),
    ("beta", {"low": -5, "high": 20}, stats.beta(60, 3, -5, 25)),
    ("lognorm", {}, stats.lognorm(0.2, scale=5)),
    ("weibull_min", {}, stats.weibull_min(2, scale=5)),
    ("invweibull", {}, stats.invweibull(5, scale=30)),
    ("invgamma", {}, stats.invgamma(2.5, scale=30)),
    ("invgauss", {}, stats.invgauss(0.3, scale=2)),
    ("fisk", {}, stats.fisk(6, scale=2)),
    ("pareto", {}, stats.pareto(3, scale=2)),
    ("logistic", {}, stats.logistic(3, 2)),
    ("laplace", {}, stats.laplace(3, 2)),
    ("gumbel_l", {}, stats.gumbel_l(30, 2)),
    ("rayleigh", {}, stats.rayleigh(1, 2)),
    ("t", {"df": 5}, stats.t(5, 3, 2)),
    ("genextreme", {"c": -0.1}, stats.genextreme(-0.1, 30, 2)),
]


def agrees(spec, law):
    item = parse_input(spec)
    np.testing.assert_allclose(item.quantile(POINTS), law.ppf(POINTS), rtol=1e-8)
    np.testing.assert_array_equal(parse_input(item.spec).quantile(POINTS), item.quantile(POINTS))


@pytest.mark.parametrize(("name", "keys", "law"), MEMBERS)
def test_two_numbers_give_back_scipys_distribution(name, keys, law):
    mean, std = float(law.mean()), float(law.std())
    for numbers in (
        {"mean": mean, "std": std},
        {"mean": mean, "cov": std / abs(mean)},
        {"quantiles": {str(p): float(law.ppf(p)) for p in (0.1, 0.9)}},
        {"quantiles": {p: float(law.ppf(p)) for p in (0.999, 0.5)}},
    ):
        agrees({"distribution": name, **keys, **numbers}, law)


@pytest.mark.parametrize(
    ("name", "keys", "law"),
    [
        ("pert", {"low": 1, "mode": 2, "high": 5}, stats.beta(2, 4, 1, 4)),
        ("pert", {"low": -1, "mode": -1, "high": 5}, stats.beta(1, 5, -1, 6)),
        ("weibull", {"shape": 2, "scale": 8}, stats.rayleigh(scale=8 / np.sqrt(2))),
        ("exponential", {"mean": 4}, stats.expon(scale=4)),
        ("exponential", {"rate": 4}, stats.expon(scale=0.25)),
        ("gamma", {"shape": 3, "scale": 2}, stats.chi2(6)),
        ("beta", {"a": 2, "b": 3, "low": 10, "high": 14}, stats.beta(2, 3, 10, 4)),
        ("cauchy", {"quantiles": {"0.25": 1, "0.75": 5}}, stats.cauchy(3, 2)),
        ("normal", {"mean": 2, "cov": 1, "truncate": [0, 8]}, stats.truncnorm(-1, 3, 2, 2)),
    ],
)
def test_other_forms_agree_with_scipy(name, keys, law):
    agrees({"distribution": name, **keys}, law)


def study_of(table):
    return Study(tomllib.loads(f"x = {{ distribution = {table} }}"), {"outputs": ["y"]}, seed=1)


def test_quantiles_are_stored_alike_however_they_are_written():
    tables = ['{ "0.05" = 1, "0.9" = 5 }', '{ "0.90" = 5, "5e-2" = 1 }', "{ 0.05 = 1, 0.9 = 5 }"]
    for table in tables:
        stored = as_stored(study_of(f'"lognormal", quantiles = {table}'))
        assert stored["inputs"]["x"]["quantiles"] == {"0.05": 1, "0.9": 5}
        assert as_stored(Study(**tomllib.loads(as_toml(stored))))["inputs"] == stored["inputs"]


@pytest.mark.parametrize(
    ("table", "fix"),
    [
        ('"Gaussian", mean = 1, std = 1', "Did you mean 'normal'?"),
        ('"log-normal", mean = 1, std = 1', "Did you mean 'lognormal'?"),
        ('"Frechet", mean = 1, std = 1', "Did you mean 'invweibull'?"),
        ('"PERT", low = 1, mode = 2, high = 3', "Did you mean 'pert'?"),
        ('"Gamma", mean = 1, std = 1', "Did you mean 'gamma'?"),
        ('"truncated_normal", mean = 1, std = 1', "add truncate = [low, high]"),
        ('"truncnorm", a = 0, b = 9, mean = 5, std = 1', 'write distribution = "normal"'),
        ('"normal", mu = 1, sigma = 1', "Write mean for mu and std for sigma."),
        ('"normal", mean = 1, CoV = 1', "Write cov for CoV."),
        ('"normal", mean = 1, variance = 1', "square root"),
        ('"normal", mean = 1, std = 1, low = 0', "truncate = [low, high]"),
        ('"normal", mean = 1, std = 1, cov = 1', "Remove cov."),
        ('"normal", mean = 1, std = 1, unit = "m"', "Did you mean 'units' for 'unit'?"),
        ('"normal", mean = 1', "Add std."),
        ('"normal", mean = 0, cov = 0.1', "Give std instead."),
        ('"normal", mean = 1, cov = "15%"', "Write 15% as 0.15."),
        ('"normal", mean = 1, cov = -0.1', "cov must be above 0"),
        ('"lognormal", mu = 1, sigma = 1', "Write log_mean for mu and log_std for sigma."),
        ('"lognormal", median = 1, std = 1', "one of two quantiles"),
        ('"lognormal", mean = -1, cov = 1', "only values above 0"),
        ('"gumbel", loc = 1, scale = 1', 'write distribution = "gumbel_r"'),
        ('"gumbel", mu = 1, sigma = 1', "Remove mu, sigma. Add mean, std."),
        ('"weibull", k = 2, lambda = 1', "Write shape for k and scale for lambda."),
        ('"weibull", shape = 0, scale = 1', "shape must be above 0"),
        ('"exponential", lambda = 2', "Write rate for lambda."),
        ('"exponential", mean = 0', "mean must be above 0"),
        ('"poisson", mean = 2', "Write mu for mean."),
        ('"pert", min = 1, likely = 2, max = 3', "low for min and mode for likely and high for"),
        ('"pert", low = 1, mode = 4, high = 3', "must lie between low and high"),
        ('"triangular", mean = 1, std = 1', "Remove mean, std. Add low, mode, high."),
        ('"beta", mean = 5, std = 1', "Set its ends with low and high."),
        ('"beta", mean = 0.5, std = 0.6', "needs std below 0.5"),
        ('"cauchy", mean = 1, std = 1', "Give two quantiles instead."),
        ('"t", mean = 1, std = 1', "Add df."),
        ('"t", df = -1, mean = 1, std = 1', "t does not allow df = -1"),
        ('"gamma", mean = 1, cov = 1e-12', "cannot be that narrow"),
        ('"gamma", quantiles = { "0.1" = 0, "0.9" = 5 }', "only values above 0"),
        ('"normal", quantiles = [1, 5]', 'as in quantiles = { "0.1" = 1, "0.9" = 5 }'),
        ('"normal", quantiles = { "10" = 1, "90" = 5 }', "probabilities between 0 and 1"),
        ('"normal", quantiles = { P10 = 1, P90 = 5 }', "probabilities between 0 and 1"),
        ('"normal", quantiles = { "0.1" = 5, "0.9" = 1 }', "must rise"),
        ('"normal", quantiles = { "0.1" = 1, "0.10" = 2 }', "must rise"),
        ('"normal", quantiles = { "0.1" = "1", "0.9" = 2 }', "without quotes"),
    ],
)
def test_a_mistake_gets_the_form_that_works(table, fix):
    with pytest.raises(InputError, match=r"^inputs\.x: ") as refusal:
        study_of(table)
    assert fix in str(refusal.value)


@pytest.mark.parametrize("name", sorted({name for name, keys, _ in MEMBERS if not keys}))
def test_extreme_numbers_are_matched_or_refused(name):
    for low, high in ((1e-300, 1e300), (1e-300, 2e-300), (0.5, 0.5 + 1e-13), (1e300, 9e307)):
        for keys in ({"mean": low, "cov": high}, {"quantiles": {"0.1": low, "0.9": high}}):
            try:
                item = parse_input({"distribution": name, **keys})
            except ValueError:
                continue
            if "quantiles" in keys:
                assert item.quantile(np.array(0.9)) == pytest.approx(high, rel=1e-6, abs=0)
