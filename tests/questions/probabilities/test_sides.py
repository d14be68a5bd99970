"""Floors, markers, jumps, verdicts and crashes, whose runs tell only their side of a limit."""

import numpy as np
import pytest
from helpers import finish, stop_reason, within
from limit_studies import NORMAL, aiming, has_warning, plane, settles
from scipy import stats

SLOW = pytest.mark.slow
THREE = NORMAL | {"c": stats.norm()}


@pytest.mark.parametrize("power", [1, *(pytest.param(p, marks=SLOW) for p in (0.5, 2.5))])
def test_an_output_that_rests_at_its_limit_and_sets_in_as_any_power(tmp_path, power):
    result = finish(aiming(above=0), tmp_path, lambda a, b: np.maximum(plane(a, b) - 1, 0) ** power)
    settles(result, stats.norm.sf(1))
    assert not has_warning(result, "equals the limit")


@SLOW
@pytest.mark.parametrize(
    "output",
    [
        lambda g: np.where(g > 0, g, -9999),
        lambda g: np.where(g > 0, g, -1e30),
        lambda g: g - 2 * (g < 0),
        lambda g: np.where(g > 0, 1.0, -1.0),
        lambda g: np.floor(2 * g),
    ],
    ids=["marker", "huge marker", "jump", "verdict", "count"],
)
def test_what_lies_beyond_the_limit_does_not_move_it(tmp_path, output):
    result = finish(aiming(below=0), tmp_path, lambda a, b: output(2.8 - plane(a, b)))
    settles(result, stats.norm.sf(2.8))


@SLOW
def test_a_marker_that_has_nothing_to_do_with_the_other_values_adds_its_own_region(tmp_path):
    result = finish(aiming(above=3), tmp_path, lambda a, b: np.where(b < -2.8, 9999, a))
    settles(result, 1 - stats.norm.cdf(3) * stats.norm.cdf(2.8))


@SLOW
def test_a_jump_that_the_values_give_no_hint_of(tmp_path):
    study = aiming(THREE, {"max_runs": 256}, above=2)
    result = finish(study, tmp_path, lambda a, b, c: 0.2 * c + 5 * (plane(a, b) > 2.3))
    settles(result, stats.norm.sf(2.3))


@SLOW
def test_a_crash_counts_only_for_the_limit_that_says_so(tmp_path):
    limits = {"p": {"output": "y", "above": 2.5, "crash_counts": True}}
    result = finish(aiming(limits=limits), tmp_path, lambda a, b: np.where(b > 2.2, np.nan, a))
    tails = stats.norm.sf([2.5, 2.2])
    truth = 1 - (1 - tails).prod()
    settles(result, truth)
    shares = result.summary()["probability_checks"]["p"]["shares"]
    assert shares["the simulator fails"] == pytest.approx(tails[1] / truth, abs=0.05)
    assert has_warning(result, "count as violations of p") and not has_warning(result, "near a")
    assert result.probability(above=2.5)["value"] < truth / 2


@SLOW
def test_crashes_that_count_may_be_most_of_the_runs(tmp_path):
    study = aiming(above=9, crash_counts=True)
    settles(
        finish(study, tmp_path, lambda a, b: np.where(b > -0.5, np.nan, a)), stats.norm.sf(-0.5)
    )


@SLOW
def test_crashes_at_random_are_never_taken_for_a_boundary(tmp_path):
    luck = np.random.default_rng(0)
    study = aiming(stop={"max_runs": 64}, above=2, crash_counts=True)
    result = finish(study, tmp_path, lambda a, b: np.where(luck.random(len(a)) < 0.2, np.nan, a))
    assert stop_reason(tmp_path)[0] != "converged"
    assert within(result.summary()["probabilities"]["p"], 1 - 0.8 * stats.norm.cdf(2))
