"""Indices for each dependent input, against closed forms and enumeration."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI_INPUTS, ends, exactly, finish, holds, ishigami, manual
from scipy import stats

from prefect_uq import analyse

KINDS = ("shapley", "full_first", "independent_total")
LINEAR_INPUTS = {"x1": stats.norm(0, 1), "x2": stats.norm(0, 1), "x3": stats.norm(0, 2)}
LINEAR = np.array([[0.1042, 0.4182, 0.4776], [0.1042, 0.8167, 0.8760], [0.1042, 0.0198, 0.0792]])
ISHIGAMI = [[0.2050, 0.5774, 0.2176], [0.3074, 0.5774, 0.3199], [0.1027, 0.5774, 0.1152]]


def pair(first, second, copula=0.9):
    spearman = 6 / np.pi * np.arcsin(copula / 2)
    return {"inputs": [first, second], "matrix": [[1, spearman], [spearman, 1]]}


def total(x1, x2, x3):
    return x1 + x2 + x3


def agrees(output, truth, tolerance=0.01):
    for kind, values in zip(KINDS, truth, strict=True):
        value, low, high = ends(output, kind)
        assert value == pytest.approx(values, abs=tolerance)
        # The published values have four decimals.
        assert (low - 1e-4 <= values).all() and (values <= high + 1e-4).all()


def test_the_linear_case_and_what_it_means(tmp_path):
    result = finish(manual(LINEAR_INPUTS, correlation=pair("x2", "x3")), tmp_path, total)
    output = result.summary()["outputs"]["y"]
    agrees(output, LINEAR, 0.002)
    assert list(output["total"]) == ["x1", "x2+x3"]
    assert output["full_first"]["x1"] == output["first"]["x1"]
    assert "x2 matters almost only through its correlation with x3" in repr(result)


def test_ishigami_with_a_copula(tmp_path):
    study = manual(ISHIGAMI_INPUTS, correlation=pair("x1", "x3"), **exactly(96))
    agrees(finish(study, tmp_path, ishigami).summary()["outputs"]["y"], ISHIGAMI)


def test_independent_inputs_get_them_on_request_and_share_each_interaction(tmp_path):
    plain = finish(manual(ISHIGAMI_INPUTS, **exactly(64)), tmp_path, ishigami)
    assert "shapley" not in plain.summary()["outputs"]["y"]
    study = manual(ISHIGAMI_INPUTS, sensitivity={"shapley": True}, **exactly(64))
    output = finish(study, tmp_path, ishigami).summary()["outputs"]["y"]
    assert holds(output, "shapley", [0.31391 + 0.12184, 0.44241, 0.12184])
    assert output["independent_total"] == output["total"]


def test_they_count_towards_index_error_only_when_written(tmp_path):
    def run(**sensitivity):
        tables = {"correlation": pair("x1", "x3"), "sensitivity": sensitivity, **exactly(24)}
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        return finish(manual(ISHIGAMI_INPUTS, **tables), folder, ishigami).summary()["outputs"]["y"]

    without, by_default, written = run(shapley=False), run(), run(shapley=True)
    assert {key: by_default[key] for key in without} == without
    value, low, high = np.hstack([ends(written, kind) for kind in ("first", "total", *KINDS)])
    assert written["index_error"] == pytest.approx(np.maximum(value - low, high - value).max())


def test_an_array_pools_its_elements_by_variance(tmp_path):
    def model(x1, x2, x3):
        return np.column_stack([total(x1, x2, x3), 2 * x1])

    result = finish(manual(LINEAR_INPUTS, correlation=pair("x2", "x3")), tmp_path, model)
    agrees(result.summary()["outputs"]["y"], (9.6 * LINEAR + [4, 0, 0]) / 13.6, 0.002)


def test_noise_takes_its_share(tmp_path):
    def model(x1, x2, x3, rng):
        return total(x1, x2, x3) + [np.random.default_rng(seed).normal(0, 2) for seed in rng]

    inputs = LINEAR_INPUTS | {"rng": {"distribution": "seed"}}
    result = finish(manual(inputs, correlation=pair("x2", "x3"), **exactly(160)), tmp_path, model)
    agrees(result.summary()["outputs"]["y"], LINEAR * 9.6 / 13.6, 0.08)


def test_a_discrete_input_tells_only_its_value_about_its_partners(tmp_path):
    copula = np.full((3, 3), 0.8) + 0.2 * np.eye(3)
    cells = np.array(list(product([0, 1], repeat=3)))
    signs = [np.outer(2 * cell - 1, 2 * cell - 1) * copula for cell in cells]
    # The chance that three normal scores are all positive.
    chances = np.array(
        [1 / 8 + np.arcsin(c[np.triu_indices(3, 1)]).sum() / (4 * np.pi) for c in signs]
    )
    y = cells @ [1.0, 2.0, 0.0]
    y -= chances @ y

    def explained(kept):
        groups = cells[:, list(kept)] @ 2 ** np.arange(len(kept))
        return (np.bincount(groups, chances * y) ** 2 / np.bincount(groups, chances)).sum()

    truth = np.zeros((3, 3))
    for order in permutations(range(3)):
        added = np.diff([explained(order[:k]) for k in range(4)]) / explained(order)
        truth[0, list(order)] += added / 6
        truth[1, order[0]], truth[2, order[2]] = added[0], added[2]
    correlation = {"inputs": list("abc"), "matrix": 6 / np.pi * np.arcsin(copula / 2)}
    study = manual(
        dict.fromkeys("abc", stats.randint(0, 2)), correlation=correlation, **exactly(64)
    )
    result = finish(study, tmp_path, lambda a, b, c: a + 2 * b)
    agrees(result.summary()["outputs"]["y"], truth)


def test_the_direct_method_fits_a_surrogate_for_them_on_request(tmp_path):
    sensitivity = {"method": "direct", "shapley": True}
    study = manual(
        LINEAR_INPUTS, correlation=pair("x2", "x3"), sensitivity=sensitivity, stop={"max_runs": 64}
    )
    output = finish(study, tmp_path, total).summary()["outputs"]["y"]
    assert holds(output, "shapley", LINEAR[0])


def test_a_table_allows_for_its_estimated_correlation():
    covariance = [[1, 0, 0], [0, 1, 1.8], [0, 1.8, 4]]
    x = np.random.default_rng(0).multivariate_normal([0, 0, 0], covariance, 300)
    table = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=x.sum(axis=1))
    output = analyse(table, "y").summary()["outputs"]["y"]
    agrees(output, LINEAR, 0.04)
    assert output["full_first"]["x2"]["high"] - output["full_first"]["x2"]["low"] > 0.02


def test_an_input_is_called_safe_to_fix_only_if_it_is(tmp_path):
    def advice(model, folder, copula):
        study = manual(LINEAR_INPUTS, correlation=pair("x2", "x3", copula))
        return repr(finish(study, tmp_path / folder, model))

    assert "x2 could be held fixed" in advice(lambda x1, x2, x3: 9 * x1 + x3 / 2, "idle", 0.2)
    # Their difference hardly varies, but would if either were fixed.
    cancelling = advice(lambda x1, x2, x3: x1 + 2 * x2 - x3, "cancelling", 0.9995)
    assert "held fixed" not in cancelling
