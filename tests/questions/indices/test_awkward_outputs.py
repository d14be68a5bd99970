import json

import numpy as np
import pytest
from helpers import cube, ends, finish, holds, manual, stored
from scipy import stats


def product(a, b, c):
    return np.exp(a) * (1 + b) ** 1.5 / (1 + 0.5 * np.sin(3 * c) * a)


@pytest.mark.slow
def test_shift_and_scale_change_neither_indices_nor_stop(tmp_path):
    study = manual(cube("abc"), stop={"index_error": 0.004})
    models = [product, lambda **x: product(**x) + 1e9, lambda **x: product(**x) * 1e-12]
    models.append(lambda **x: product(**x) * -1e200)
    plain, *others = (finish(study, tmp_path / str(k), m).summary() for k, m in enumerate(models))
    assert plain["state"] == "converged"
    for other in others:
        assert other["runs"] == plain["runs"]
        for order in ("first", "total"):
            found, expected = (ends(s["outputs"]["y"], order) for s in (other, plain))
            # 1e9 leaves the output seven digits.
            np.testing.assert_allclose(found[0], expected[0], atol=2e-4)
            np.testing.assert_allclose(found[1:], expected[1:], atol=1e-3)


def test_constant_output_is_undefined_and_blocks_nothing(tmp_path):
    study = manual(outputs=["y", "flat"], stop={"cv_error": 0.05, "index_error": 0.02})
    result = finish(study, tmp_path, lambda a, b: {"y": a + 2 * b, "flat": 0.1 + 0 * a})
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["state"] == "converged"
    assert summary["outputs"]["flat"]["first"]["a"] == {"value": None, "low": None, "high": None}
    assert summary["outputs"]["flat"]["mean"] == pytest.approx(0.1)
    assert "flat is constant" in summary["warnings"][0]
    assert holds(summary["outputs"]["y"], "first", [0.2, 0.8])
    assert result.predict({"a": 0.5, "b": 0.5}).iloc[0].tolist() == pytest.approx([1.5, 0.1])


def test_array_output_has_indices_per_element_and_weighted(tmp_path):
    t = np.linspace(0, 1, 11)
    study = manual(outputs={"y": {"dimension": "t", "coordinates": t}})
    result = finish(study, tmp_path, lambda a, b: np.outer(a, t) + np.outer(b, 2 * t**2))
    found = stored(tmp_path)["sensitivity/y"]
    assert found["first_by_element"].dims == ("input", "t")
    assert np.isnan(found["first_by_element"].sel(t=0)).all()
    expected = 1 / (1 + 4 * t[1:] ** 2)
    np.testing.assert_allclose(found["first_by_element"].sel(input="a")[1:], expected, atol=2e-3)
    weighted = (t**2).sum() / (t**2 + 4 * t**4).sum()
    summary = result.summary()
    assert holds(summary["outputs"]["y"], "total", [weighted, 1 - weighted])
    assert "constant in 1 of its 11 elements" in summary["warnings"][0]
    np.testing.assert_allclose(result.predict([[1, 1]])["y"][0], t + 2 * t**2, atol=1e-6)


@pytest.mark.parametrize("stop", [{"cv_error": 0.5}, {"index_error": 0.2}])
@pytest.mark.slow
def test_pure_noise_never_converges(tmp_path, stop):
    rng = np.random.default_rng(0)
    study = manual(cube("abcd"), stop=stop | {"max_runs": 64})
    summary = finish(study, tmp_path, lambda **x: rng.normal(size=len(x["a"]))).summary()
    assert summary["state"] == "budget_exhausted"
    assert summary["outputs"]["y"]["cv_error"] > 0.9
    assert summary["outputs"]["y"]["std"] == pytest.approx(1, abs=0.25)


def test_input_without_effect_has_zero_in_its_interval(tmp_path):
    summary = finish(manual(cube("abcd")), tmp_path, lambda a, b, c, d: product(a, b, c)).summary()
    for order in ("first", "total"):
        assert summary["outputs"]["y"][order]["d"]["low"] == 0


def test_discontinuous_output_gets_wide_intervals(tmp_path):
    study = manual(
        cube("abc"), design={"initial_groups": 8}, stop={"index_error": 0.02, "max_runs": 64}
    )
    summary = finish(study, tmp_path, lambda a, b, c: 1.0 * (a + b > 1)).summary()
    assert summary["state"] == "budget_exhausted"
    assert holds(summary["outputs"]["y"], "first", [1 / 3, 1 / 3, 0])
    assert holds(summary["outputs"]["y"], "total", [2 / 3, 2 / 3, 0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_heavy_tailed_output_gets_wide_intervals(tmp_path, seed):
    inputs = {"a": stats.norm(0, 1.6), "b": stats.norm(0, 1)}
    study = manual(inputs, seed=seed, stop={"index_error": 0.02, "max_runs": 32})
    summary = finish(study, tmp_path, lambda a, b: np.exp(a + b)).summary()
    first = np.expm1([1.6**2, 1]) / np.expm1(1.6**2 + 1)
    assert summary["state"] == "budget_exhausted"
    assert holds(summary["outputs"]["y"], "first", first)
    assert holds(summary["outputs"]["y"], "total", 1 - first[::-1])


def test_one_input(tmp_path):
    study = manual(cube("a"), sensitivity={"second_order": True}, stop={"index_error": 0.02})
    summary = finish(study, tmp_path, lambda a: np.sin(5 * a)).summary()
    assert summary["state"] == "converged"
    assert holds(summary["outputs"]["y"], "first", [1])


def test_failed_fit_is_not_converged(tmp_path):
    class Broken:
        def fit(self, x, y):
            raise RuntimeError("no licence")

        def predict(self, x):
            return x

    summary = finish(
        manual(surrogate=Broken(), stop={"max_runs": 40}), tmp_path, lambda a, b: a
    ).summary()
    assert summary["state"] == "budget_exhausted"
    assert summary["outputs"]["y"]["cv_error"] is None
    assert "no licence" in summary["warnings"][0]
