"""Rare categories and the ends of discrete inputs, against sums of normal probabilities."""

import numpy as np
import pytest
from helpers import finish, manual, stop_reason, stored, within
from limit_studies import settles
from scipy import stats

from prefect_uq.questions.probabilities.category_order import RarestLastScores
from prefect_uq.study.inputs import Inputs

SLOW = pytest.mark.slow


def categories(**weights):
    return {"distribution": "categorical", "values": [*weights], "weights": [*weights.values()]}


def study(level, **stop):
    inputs = {"a": stats.norm(), "b": stats.norm(), "level": level}
    stop = {"probability_error": 0.1, "max_runs": 60} | stop
    return manual(inputs, probabilities={"p": {"output": "y", "above": 4}}, stop=stop)


def shifted(shifts):
    """A standard normal output, which some levels raise."""
    return lambda a, b, level: (a + b) / np.sqrt(2) + [shifts.get(one, 0) for one in level]


def exact(probabilities, shifts):
    total = sum(probabilities.values())
    return sum(w * stats.norm.sf(4 - shifts.get(k, 0)) for k, w in probabilities.items()) / total


@pytest.mark.parametrize(
    ("weights", "shifts"),
    [
        ({"x": 600, "flawed": 1, "y": 399}, {"flawed": 4}),
        pytest.param({"x": 5e4, "flawed": 1, "y": 5e4}, {"flawed": 6}, marks=SLOW),
        pytest.param(
            {"harmless": 2, "x": 5000, "weak": 10, "y": 4980, "weaker": 5, "broken": 3},
            {"weak": 2, "weaker": 4, "broken": 7},
            marks=SLOW,
        ),
    ],
    ids=["one", "very rare", "several"],
)
def test_rare_categories_are_tried_and_counted(tmp_path, weights, shifts):
    result = finish(study(categories(**weights)), tmp_path, shifted(shifts))
    assert settles(result, exact(weights, shifts)) <= 48


@SLOW
def test_a_category_that_shows_only_under_load_is_run_on_its_own_boundary(tmp_path):
    def model(a, b, level):
        return a + 3 * np.maximum(a - 1, 0) * (level == "brittle")

    result = finish(study(categories(x=600, brittle=1, y=399)), tmp_path, model)
    settles(result, 0.999 * stats.norm.sf(4) + 0.001 * stats.norm.sf(1.75))


@SLOW
@pytest.mark.parametrize(("chance", "end"), [(0.3, 6), (0.7, 0)])
def test_the_rare_end_of_an_integer_is_tried(tmp_path, chance, end):
    law = stats.binom(6, chance)
    result = finish(study(law), tmp_path, shifted({end: 4}))
    settles(result, exact({k: law.pmf(k) for k in range(7)}, {end: 4}))


@SLOW
def test_an_integer_without_an_end_is_tried_as_far_as_it_matters(tmp_path):
    law, shifts = stats.poisson(2), {k: 0.3 * k for k in range(40)}
    result = finish(study(law), tmp_path, shifted(shifts))
    assert settles(result, exact({k: law.pmf(k) for k in shifts}, shifts)) <= 30


@SLOW
def test_a_harmless_category_costs_two_runs_and_a_negligible_one_none(tmp_path):
    result = finish(study(categories(never=1e-6, usual=999, rare=1)), tmp_path, shifted({}))
    assert settles(result, stats.norm.sf(4)) <= 28
    aimed = stored(tmp_path)["aimed/design"]
    trials = aimed["x"].values[aimed["purpose"].values == "trial", -1].tolist()
    # A category is stored as its position in the list.
    assert (trials.count(2), trials.count(0)) == (2, 0)


@pytest.mark.parametrize("shift", [9, -9])
def test_the_interval_allows_for_a_category_that_no_run_has(tmp_path, shift):
    weights, shifts = {"x": 600, "rare": 1, "y": 399}, {"rare": shift}
    result = finish(study(categories(**weights), max_runs=8), tmp_path, shifted(shifts))
    assert result.summary()["state"] == "budget_exhausted"
    assert within(result.summary()["probabilities"]["p"], exact(weights, shifts))
    assert within(
        result.probability(above=-4), exact(weights, {k: 8 + shifts.get(k, 0) for k in weights})
    )


@SLOW
def test_a_category_at_which_the_simulator_fails_stays_in_the_interval(tmp_path):
    result = finish(study(categories(usual=999, rare=1)), tmp_path, shifted({"rare": np.nan}))
    assert stop_reason(tmp_path) == ("stalled", "failing_level")
    found = result.summary()["probabilities"]["p"]
    assert within(found, 0.999 * stats.norm.sf(4)) and found["high"] > 0.001


def test_sorting_the_categories_keeps_their_probabilities_and_the_far_tails():
    scores = RarestLastScores(inputs := Inputs.of_specs({"k": categories(x=3, z=1, y=6)}, None))
    u = stats.norm.ppf((np.arange(1000)[:, None] + 0.5) / 1000)
    assert inputs.x(scores.unit(u)).ravel().tolist() == [2] * 600 + [0] * 300 + [1] * 100
    u = np.array([[-7.0], [0.3], [7.0]])
    assert scores.from_unit(scores.unit(u)) == pytest.approx(u, abs=1e-3)
