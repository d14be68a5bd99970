"""Probabilities after the data, of outputs that were not measured, against exact counts."""

import numpy as np
import pytest
from helpers import evaluate, finish, stop_reason, stored, within
from scipy import stats

from prefect_uq import Campaign, Study
from prefect_uq.questions.calibration import check

pytestmark = pytest.mark.slow

INPUTS = {"a": stats.uniform(5, 10), "b": stats.norm(7, 1.2), "c": stats.norm(1, 0.1)}
# Draws after the data, since a is measured as 9 with a noise of 0.1.
EXACT = np.random.default_rng(0).normal([9, 7, 1], [0.1, 1.2, 0.1], (10**6, 3)).T


def resonance(a, b, c):
    return {"y": a, "z": c / np.hypot(1 - (b / a) ** 2, 0.1 * b / a)}


def plane(a, b, c):
    return {"y": a, "z": a + b - 10 * c}


def study_of(**tables):
    usual = {
        "seed": 1,
        "observations": {"y": {"value": 9, "noise": 0.1}},
        "calibration": {"inputs": ["a"]},
        "probabilities": {"p": {"output": "z", "above": 6}},
        "stop": {"posterior_error": 0.2},
    }
    return Study(INPUTS, {"outputs": ["y", "z"]}, **usual | tables)


def chance(result):
    return result.summary()["calibration"]["probabilities"]["p"]


def truth(model, limit=6):
    return np.mean(model(*EXACT)["z"] > limit)


def runs_to_test(folder):
    return int((stored(folder)["aimed/design/purpose"] == "prediction").sum())


def test_runs_find_a_resonance_that_the_posterior_does_not_need(tmp_path):
    result = finish(study_of(), tmp_path, resonance)
    assert result.summary()["state"] == "converged" and 8 <= runs_to_test(tmp_path) <= 64
    assert within(found := chance(result), truth(resonance)) and found["high"] < 2 * found["low"]
    assert "to test probabilities after the data" in repr(result)


def test_stored_runs_that_miss_the_resonance_give_a_wide_interval(tmp_path):
    result = finish(study_of(stop={"max_runs": 24}), tmp_path, resonance)
    assert within(chance(result), truth(resonance))
    outputs = result.summary()["calibration"]["outputs"]
    assert outputs["y"]["error"] < 0.05 and outputs["z"]["error"] > 0.2
    assert "the surrogate misses z by" in repr(result)
    assert "No runs have been made to test that" in repr(result)


@pytest.mark.parametrize(
    ("tables", "runs"),
    [
        ({}, 8),
        ({"calibration": {}}, 0),
        ({"probabilities": {}}, 0),
        ({"probabilities": {"p": {"when": "a + b - 10 * c > 6"}}}, 0),
    ],
    ids=["scatter", "all learnt", "no limit", "a limit on inputs"],
)
def test_an_easy_limit_costs_at_most_one_batch(tmp_path, tables, runs):
    result = finish(study := study_of(**tables), tmp_path, plane)
    assert result.summary()["state"] == "converged" and runs_to_test(tmp_path) == runs
    assert not study.probabilities or within(chance(result), truth(plane))
    assert "rough guide" not in repr(result)


def test_the_effort_is_bounded_for_each_set_of_limits(tmp_path, monkeypatch):
    def rough(a, b, c):
        return {"y": a, "z": 5 + 2 * np.sin(40 * b) * np.sin(400 * c)}

    monkeypatch.setattr(check, "_MAX_PREDICTION_RUNS", 8)
    result = finish(study_of(), tmp_path, rough)
    assert result.summary()["state"] == "converged" and runs_to_test(tmp_path) == 8
    assert "The chance of p after the data is less sure" in repr(result)
    assert within(chance(result), truth(rough))
    finish(study_of(stop={"posterior_error": 0.19}), tmp_path, rough)
    assert runs_to_test(tmp_path) == 16


def test_out_of_budget_before_the_test_and_then_resumed(tmp_path):
    study = study_of(stop={"posterior_error": 0.2, "max_runs": 24})
    assert within(chance(finish(study, tmp_path, plane)), truth(plane))
    assert stop_reason(tmp_path) == ("budget_exhausted", "untested_probabilities")
    points = Campaign(study_of(), tmp_path).ask()
    assert len(points) == 8 and points.a.between(8.5, 9.5).all()
    Campaign(study_of(), tmp_path).tell(evaluate(plane, points))
    assert Campaign(study_of(), tmp_path).result().summary()["state"] == "converged"
