"""Runs that the surrogate has not seen must agree with it before a campaign converges."""

import numpy as np
import pytest
from helpers import finish, stop_reason, stored
from limit_studies import NORMAL, aiming, plane, settles
from scipy import stats


def confirming_runs(folder):
    design = stored(folder)["aimed/design"]
    return design["x"].values[design["purpose"].values == "confirm"]


def test_the_last_runs_land_on_both_sides_and_the_answer_says_so(tmp_path):
    result = finish(aiming(above=3), tmp_path, plane)
    y = plane(*confirming_runs(tmp_path).T)
    assert ((y > 3).sum(), (y < 3).sum()) == (3, 3) and np.abs(y - 3).max() < 0.05
    checks = result.summary()["probability_checks"]["p"]
    assert (checks["confirming_runs"], checks["misses"]) == (6, 0) and checks["ruled_out"] > 0.9
    for words in ("6 fresh runs", "The runs rule out", "cannot rule out an island"):
        assert words in " ".join(repr(result).split())


@pytest.mark.slow
def test_a_budget_that_ends_before_the_confirmation_is_not_convergence(tmp_path):
    runs = settles(finish(aiming(above=3), tmp_path / "whole", plane), stats.norm.sf(3))
    finish(aiming(stop={"max_runs": runs - 1}, above=3), tmp_path / "short", plane)
    assert stop_reason(tmp_path / "short") == ("budget_exhausted", "unconfirmed")


@pytest.mark.slow
def test_a_surrogate_that_is_sure_and_wrong_is_caught(tmp_path):
    """No earlier run has met the bump, so the surrogate takes the output for a plane."""

    def model(a, b):
        return (y := plane(a, b)) + 0.15 * np.exp(-(((y - 2.9) / 0.12) ** 4))

    result = finish(aiming(above=3), tmp_path, model)
    levels = np.linspace(2.5, 3.5, 10_001)
    boundary = levels[model(levels / np.sqrt(2), levels / np.sqrt(2)) > 3][0]
    assert stats.norm.sf(boundary) > 1.5 * stats.norm.sf(3)
    settles(result, stats.norm.sf(boundary))


@pytest.mark.slow
def test_a_steep_second_way_to_fail_is_found_among_five_inputs(tmp_path):
    inputs = NORMAL | dict.fromkeys("cde", stats.norm())

    def model(a, b, c, d, e):
        return np.maximum(plane(a, b) - 3.2, 20 * ((c - d + e) / np.sqrt(3) - 2.8))

    result = finish(aiming(inputs, {"max_runs": 256}, above=0), tmp_path, model)
    settles(result, 1 - stats.norm.cdf(3.2) * stats.norm.cdf(2.8))


@pytest.mark.slow
def test_a_second_way_to_fail_is_found_though_every_corner_suppresses_it(tmp_path):
    """It has the causes of the first way, with c in reverse, and needs an ordinary value of d."""
    inputs = NORMAL | dict.fromkeys("cd", stats.norm())

    def model(a, b, c, d):
        second = np.minimum((a + b - c) / np.sqrt(3) - 2.9, 2.5 - np.abs(d))
        return np.maximum((a + b + c) / np.sqrt(3) - 2.9, 30 * second)

    result = finish(aiming(inputs, {"max_runs": 72}, above=0), tmp_path, model)
    both = stats.multivariate_normal([0, 0], [[1, 1 / 3], [1 / 3, 1]]).cdf([-2.9, -2.9])
    truth = stats.norm.sf(2.9) + (stats.norm.sf(2.9) - both) * (1 - 2 * stats.norm.sf(2.5))
    found = result.summary()["probabilities"]["p"]
    assert found["low"] <= truth <= found["high"]
