import numpy as np
import pytest
from SALib.util import scale_samples
from scipy import stats

from prefect_uq import Study
from prefect_uq.study.distributions import parse_input

UNIT = np.linspace(0.001, 0.999, 41)


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("uniform", {"low": 2, "high": 5}, stats.uniform(2, 3)),
        ("loguniform", {"low": 0.1, "high": 50}, stats.loguniform(0.1, 50)),
        ("normal", {"mean": -1, "std": 2}, stats.norm(-1, 2)),
        ("lognormal", {"log_mean": 1, "log_std": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ("triangular", {"low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        ("integer", {"low": -1, "high": 2}, stats.randint(-1, 3)),
        ("weibull_min", {"c": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
        ("poisson", {"mu": 4}, stats.poisson(4)),
        (
            "normal",
            {"mean": 1, "std": 2, "truncate": [0, np.inf]},
            stats.truncnorm(-0.5, np.inf, 1, 2),
        ),
        ("normal", {"mean": 0, "std": 1, "truncate": [9, 10]}, stats.truncnorm(9, 10)),
    ],
)
def test_tables_and_scipy_objects_give_scipys_quantiles(name, parameters, law):
    for given in ({"distribution": name, **parameters}, law):
        item = parse_input(given)
        np.testing.assert_allclose(item.quantile(UNIT), law.ppf(UNIT), rtol=1e-9, atol=1e-12)
        np.testing.assert_array_equal(parse_input(item.spec).quantile(UNIT), item.quantile(UNIT))


def test_lognormal_by_its_own_moments():
    law = parse_input({"distribution": "lognormal", "mean": 30, "std": 12}).law
    assert (law.mean(), law.std()) == pytest.approx((30, 12))


def test_values_reach_the_simulator_as_written():
    item = parse_input(
        {"distribution": "categorical", "values": ["x", 2, 0.5], "weights": [2, 1, 1]}
    )
    given = item.as_given(item.quantile(np.array([0.1, 0.49, 0.6, 0.9])))
    assert [(v, type(v)) for v in given] == [("x", str), ("x", str), (2, int), (0.5, float)]
    item = parse_input({"distribution": "integer", "low": 1, "high": 3})
    assert list(map(repr, item.as_given(item.quantile(np.array([0.001, 0.999]))))) == ["1", "3"]


def test_salib_problem_follows_salibs_conventions():
    problem = {
        "num_vars": 7,
        "names": list("abcdefg"),
        "bounds": [[1, 4], [1, 100], [2, 3], [1, 0.4], [1, 5, 0.25], [0, 4, 1, 2], [2, 3, 1]],
        "dists": ["unif", "logunif", "norm", "lognorm", "triang", "truncnorm", "weibull"],
        "groups": ["pair", "pair", "c", "d", "e", "f", "g"],
    }
    study = Study(problem, {"outputs": ["y"]})
    expected = scale_samples(np.tile(UNIT[:, None], 7), dict(problem))
    found = np.column_stack([item.quantile(UNIT) for item in study.inputs.values()])
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert study.sensitivity.groups == {"pair": ["a", "b"]}


def test_a_family_whose_tails_scipy_cannot_compute_is_refused_in_plain_words():
    with pytest.raises(
        ValueError, match=r"cannot compute the quantiles of norminvgauss.*a = 1\.25"
    ):
        parse_input({"distribution": "norminvgauss", "a": 1.25, "b": 0.5})
