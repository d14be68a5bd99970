import numpy as np
import pytest
from helpers import (
    ISHIGAMI_FIRST,
    ISHIGAMI_INPUTS,
    ISHIGAMI_TOTAL,
    cube,
    ends,
    finish,
    holds,
    ishigami,
    manual,
    stored,
)
from scipy import stats
from sklearn.linear_model import LinearRegression

NORMALS = {name: stats.norm(0, 1) for name in "abc"}


def test_ishigami_to_a_tolerance_with_pairs_and_groups(tmp_path):
    sensitivity = {"second_order": True, "groups": {"odd": ["x1", "x3"]}}
    study = manual(ISHIGAMI_INPUTS, stop={"index_error": 0.02}, sensitivity=sensitivity)
    result = finish(study, tmp_path, ishigami)
    summary = result.summary()
    output = summary["outputs"]["y"]
    assert summary["state"] == "converged"
    assert summary["runs"]["done"] <= 96
    assert holds(output, "first", [*ISHIGAMI_FIRST, 0.55759])
    assert holds(output, "total", [*ISHIGAMI_TOTAL, 0.55759])
    value, low, high = ends(output, "total")
    assert max((high - value).max(), (value - low).max()) <= 0.02
    assert output["second"]["x1"]["x3"]["low"] < 0.24368 < output["second"]["x1"]["x3"]["high"]
    assert output["second"]["x1"]["x2"]["low"] == 0
    assert (output["mean"], output["std"]) == pytest.approx((3.5, 3.7208), abs=0.02)
    assert result.suggest_subspaces() == [["x1", "x3"], ["x2"]]


@pytest.mark.parametrize(
    "method", ["thin_plate", "kriging", "polynomial_chaos", LinearRegression()]
)
def test_each_surrogate_on_a_linear_model(tmp_path, method):
    study = manual(NORMALS, surrogate={"method": method})
    result = finish(study, tmp_path, lambda a, b, c: a + 2 * b + 5)
    output = result.summary()["outputs"]["y"]
    assert output["surrogate"] == (method if isinstance(method, str) else "LinearRegression")
    np.testing.assert_allclose(ends(output, "total")[0], [0.2, 0.8, 0], atol=2e-3)
    assert output["quantiles"]["0.95"] == pytest.approx(stats.norm(5, 5**0.5).ppf(0.95), abs=0.03)
    assert result.predict({"a": [1], "b": [-1], "c": [0]})["y"][0] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("method", ["surrogate", "direct"])
def test_correlated_block_gets_one_index(tmp_path, method):
    study = manual(
        NORMALS,
        correlation={"inputs": ["a", "c"], "matrix": [[1, 0.7], [0.7, 1]]},
        sensitivity={"method": method},
        design={"initial_groups": 8 if method == "surrogate" else 256},
        stop={"max_runs": 4096, "index_error": 0.1},
    )
    output = finish(study, tmp_path, lambda a, b, c: a + b + c).summary()["outputs"]["y"]
    block = 2 + 4 * np.sin(np.pi * 0.7 / 6)
    assert list(output["first"]) == ["a+c", "b"]
    assert holds(output, "total", [block / (block + 1), 1 / (block + 1)])
    unit = stored(tmp_path)["design"]["unit"].values
    assert stats.spearmanr(unit[:, 0], unit[:, 2]).statistic == pytest.approx(0.7, abs=0.05)
    assert (np.sort(np.floor(unit[:8] * 8), axis=0) == np.arange(8)[:, None]).all()


@pytest.mark.slow
def test_direct_method_extends_reuses_runs_and_keeps_its_budget(tmp_path):
    calls = []

    def counted(x1, x2, x3):
        calls.extend(zip(x1, x2, x3, strict=True))
        return ishigami(x1, x2, x3)

    design = {"groups_per_step": "double", "optimization": "none"}
    finish(manual(ISHIGAMI_INPUTS, design=design, stop={"max_runs": 32}), tmp_path, counted)
    for budget in (500, 6000):
        stop = {"max_runs": budget, "index_error": 0.01}
        study = manual(ISHIGAMI_INPUTS, design=design, stop=stop, sensitivity={"method": "direct"})
        summary = finish(study, tmp_path, counted).summary()
        assert summary["state"] == "budget_exhausted"
        assert budget - 40 < len(calls) <= budget
        assert len(set(calls)) == len(calls) == summary["runs"]["done"]
        assert holds(summary["outputs"]["y"], "first", ISHIGAMI_FIRST)
        assert holds(summary["outputs"]["y"], "total", ISHIGAMI_TOTAL)
    assert summary["outputs"]["y"]["index_error"] < 0.12


def test_direct_method_runs_no_point_twice_with_two_inputs(tmp_path):
    sensitivity = {"method": "direct", "second_order": True}
    study = manual(
        cube(), sensitivity=sensitivity, design={"initial_groups": 128}, stop={"max_runs": 2048}
    )
    output = finish(study, tmp_path, lambda a, b: (a - 0.5) * (b - 0.5)).summary()["outputs"]["y"]
    assert len(np.unique(stored(tmp_path)["saltelli/design"]["x"], axis=0)) == 1024
    assert output["second"]["a"]["b"]["value"] > 0.8
