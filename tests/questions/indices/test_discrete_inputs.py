import numpy as np
import pytest
from helpers import ends, finish, holds, manual, stop_reason
from scipy import stats


def categories(*weights):
    return {"distribution": "categorical", "values": ["calm", "fire"], "weights": list(weights)}


def test_integer_and_categorical_inputs(tmp_path):
    inputs = {
        "n": {"distribution": "integer", "low": 1, "high": 4},
        "metal": {
            "distribution": "categorical",
            "values": ["tin", "gold", "zinc"],
            "weights": [2, 1, 1],
        },
        "a": stats.uniform(0, 1),
    }
    effect = np.vectorize({"tin": 0, "gold": 4, "zinc": -2}.get)
    study = manual(inputs, stop={"index_error": 0.02})
    result = finish(study, tmp_path, lambda n, metal, a: n + effect(metal) + 3 * a)
    variances = np.array([1.25, 4.75, 0.75])
    assert holds(result.summary()["outputs"]["y"], "first", variances / variances.sum())
    assert result.predict({"n": 2, "metal": "gold", "a": 0.5})["y"][0] == pytest.approx(
        7.5, abs=0.05
    )


def test_repeated_points_do_not_leak_across_folds(tmp_path):
    inputs = {name: {"distribution": "integer", "low": 0, "high": 4} for name in "ab"}
    table = np.random.default_rng(0).normal(size=(5, 5))
    study = manual(inputs, design={"initial_groups": 16}, stop={"max_runs": 128})
    assert (
        finish(study, tmp_path, lambda a, b: table[a, b]).summary()["outputs"]["y"]["cv_error"]
        > 0.7
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2,), (2, 2), (3, 4)])
def test_every_combination_run_gives_exact_indices_at_once(tmp_path, shape):
    inputs = {name: stats.randint(0, n) for name, n in zip("ab", shape, strict=False)}
    table = np.random.default_rng(1).normal(size=shape)

    def model(**x):
        return table[tuple(x.values())]

    result = finish(manual(inputs), tmp_path, model)
    assert (result.summary()["state"], result.summary()["runs"]["done"]) == ("stalled", 32)
    assert stop_reason(tmp_path) == ("stalled", "every_combination_run")
    assert "cover every combination" in repr(result)
    result = finish(manual(inputs, stop={"index_error": 0.005}), tmp_path, model)
    summary, output = result.summary(), result.summary()["outputs"]["y"]
    assert (summary["state"], summary["runs"]["done"]) == ("converged", 32)
    means = [np.moveaxis(table, k, 0).reshape(n, -1).mean(1) for k, n in enumerate(shape)]
    assert holds(output, "first", np.array([mean.var() for mean in means]) / table.var())
    assert (output["mean"], output["std"]) == pytest.approx((table.mean(), table.std()), abs=1e-3)
    assert result.predict([[1] * len(shape)])["y"][0] == pytest.approx(table[(1,) * len(shape)])


def test_noise_is_not_taken_for_a_table(tmp_path):
    rng = np.random.default_rng(0)
    inputs = {name: stats.randint(0, 3) for name in "ab"}
    study = manual(inputs, stop={"index_error": 0.2, "max_runs": 48})
    summary = finish(study, tmp_path, lambda a, b: rng.normal(size=len(a))).summary()
    assert summary["state"] == "budget_exhausted"


@pytest.mark.parametrize(
    ("rare", "value"), [(categories(99, 1), "fire"), (stats.bernoulli(0.01), 1)]
)
@pytest.mark.slow
def test_rare_value_is_waited_for(tmp_path, rare, value):
    inputs = {"a": stats.norm(), "b": stats.norm(), "mode": rare}
    variances = np.array([1, 1, 400 * 0.01 * 0.99])
    tables = {"design": {"groups_per_step": "double"}, "surrogate": {"method": "polynomial_chaos"}}

    def model(a, b, mode):
        return a + b + 20 * (mode == value)

    result = finish(manual(inputs, stop={"max_runs": 32}, **tables), tmp_path, model)
    output = result.summary()["outputs"]["y"]
    assert result.summary()["state"] == "budget_exhausted"
    assert "still untried" in repr(result)
    np.testing.assert_allclose(ends(output, "total")[0], [0.5, 0.5, 0], atol=2e-3)
    assert holds(output, "total", variances / variances.sum())
    summary = finish(manual(inputs, **tables), tmp_path, model).summary()
    assert (summary["state"], summary["warnings"]) == ("converged", [])
    for end in ends(summary["outputs"]["y"], "total"):
        np.testing.assert_allclose(end, variances / variances.sum(), atol=0.005)


def test_value_whose_runs_fail_is_not_waited_for(tmp_path):
    study = manual({"a": stats.norm(), "mode": categories(3, 1)})
    summary = finish(study, tmp_path, lambda a, mode: np.where(mode == "fire", np.nan, a)).summary()
    assert summary["runs"] == {"done": 24, "failed": 8, "pending": 0}
    assert summary["outputs"]["y"]["total"]["mode"]["high"] == 1


def test_very_rare_values_are_only_named(tmp_path):
    study = manual({"a": stats.norm(), "mode": categories(1e6, 1), "cracks": stats.bernoulli(1e-6)})
    summary = finish(study, tmp_path, lambda a, mode, cracks: a).summary()
    assert summary["state"] == "converged"
    first, second = summary["warnings"]
    assert first.startswith("No finished run has mode = fire")
    assert second.startswith("cracks is 0 in every finished run")
