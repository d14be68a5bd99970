"""Pearson correlations, against closed forms and against samples."""

import tomllib

import numpy as np
import pytest
from scipy import stats

from prefect_uq import Campaign, InputError, Study
from prefect_uq.study.model import inputs_of
from prefect_uq.study.writing import as_stored, as_toml

NORMAL = {"distribution": "normal", "mean": 1e9, "std": 2}
UNIFORM = {"distribution": "uniform", "low": 0, "high": 3}
COIN = {"distribution": "integer", "low": 0, "high": 1}


def lognormal(log_std):
    return {"distribution": "lognormal", "log_mean": 1, "log_std": log_std}


def study_of(specs, matrix, **tables):
    names = list("abc"[: len(specs)])
    matrix = [[1, matrix], [matrix, 1]] if np.isscalar(matrix) else matrix
    correlation = {"inputs": names, "matrix": matrix, "kind": "pearson"}
    inputs = dict(zip(names, specs, strict=True))
    return Study(inputs, {"outputs": ["y"]}, correlation=correlation, seed=1, **tables)


@pytest.mark.parametrize(
    ("specs", "pearson", "copula"),
    [
        ((NORMAL, NORMAL), -0.8, -0.8),
        ((NORMAL, NORMAL), 0.9999, 0.9999),
        ((UNIFORM, UNIFORM), 0.6, 2 * np.sin(0.6 * np.pi / 6)),
        ((UNIFORM, NORMAL), 0.97, 0.97 * np.sqrt(np.pi / 3)),
        ((NORMAL, lognormal(1)), 0.7, 0.7 * np.sqrt(np.e - 1)),
        ((lognormal(1), lognormal(1)), -0.3, np.log1p(-0.3 * (np.e - 1))),
        (
            (lognormal(0.5), lognormal(1.5)),
            0.5,
            np.log1p(0.5 * np.sqrt(np.expm1(0.25) * np.expm1(2.25))) / 0.75,
        ),
        ((COIN, COIN), 0.9, np.sin(0.9 * np.pi / 2)),
        ((COIN, NORMAL), 0.5, 0.5 * np.sqrt(np.pi / 2)),
    ],
)
def test_the_copula_agrees_with_the_closed_form(specs, pearson, copula):
    assert inputs_of(study_of(specs, pearson)).copula[0, 1] == pytest.approx(copula, abs=2e-6)


def test_samples_have_the_stated_correlations():
    specs = [
        {"distribution": "exponential", "mean": 2, "truncate": [0, 12]},
        {"distribution": "discrete", "values": [1, 2, 10], "weights": [3, 2, 1]},
        {"distribution": "empirical", "points": [0, 1, 9], "probabilities": [0, 0.7, 1]},
    ]
    matrix = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
    inputs = inputs_of(study_of(specs, matrix))
    x = inputs.x(inputs.dependent(stats.qmc.Sobol(3, seed=1).random(2**16)))
    np.testing.assert_allclose(np.corrcoef(x.T), matrix, atol=2e-3)


def test_the_design_follows_them(tmp_path):
    study = study_of([UNIFORM, {"distribution": "pert", "low": 0, "mode": 0, "high": 1}], -0.7)
    points = Campaign(study, tmp_path / "study.uq").ask()
    assert points["a"].corr(points["b"]) == pytest.approx(-0.7, abs=0.08)


@pytest.mark.parametrize(
    ("specs", "matrix", "message"),
    [
        # The ends are (1 / e - 1) / (e - 1) and 1, and ±sqrt(3 / pi).
        ((lognormal(1), lognormal(1)), -0.5, r"a and b cannot .* between -0\.3679 and 1\. "),
        ((UNIFORM, NORMAL), 0.98, r"between -0\.9772 and 0\.9772"),
        ((NORMAL, {"distribution": "t", "df": 2}), 0.1, "b has so heavy a tail"),
        ((NORMAL, {"distribution": "categorical", "values": [1, 2]}), 0.1, "b is categorical"),
        ([lognormal(1)] * 3, (1.3 * np.eye(3) - 0.3).tolist(), "in pairs, but not together"),
    ],
)
def test_what_the_inputs_cannot_have_is_refused(specs, matrix, message):
    with pytest.raises(InputError, match=rf"^correlation\.\w+: .*{message}"):
        study_of(specs, matrix)


def test_only_pearsons_kind_is_stored():
    stored = as_stored(study_of([NORMAL, UNIFORM], 0.5))
    tables = tomllib.loads(as_toml(stored))
    assert Study(**tables).correlation.kind == "pearson"
    tables["correlation"]["kind"] = "spearman"
    assert list(as_stored(Study(**tables))["correlation"]) == ["inputs", "matrix"]
