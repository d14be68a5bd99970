"""Probabilities of violating a limit, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, evaluate, finish, manual, stop_reason, stored, within, write
from limit_studies import NORMAL, ROOT_2, aiming, plane, settles
from scipy import stats

from prefect_uq import Campaign, InputError, revise
from prefect_uq.questions.probabilities.answer import ProbabilitiesAnswer


@pytest.mark.parametrize("distance", [-1, 2, 6])
def test_a_flat_limit_has_the_normal_tails_probability(tmp_path, distance):
    result = finish(aiming(above=distance), tmp_path, plane)
    assert settles(result, stats.norm.sf(distance)) <= 20


def test_a_second_region_that_the_first_runs_cannot_see_is_found(tmp_path):
    result = finish(aiming(above=0), tmp_path, lambda a, b: np.maximum(a - 3, -5 * (a + 3)) + 0 * b)
    settles(result, 2 * stats.norm.sf(3))


@pytest.mark.slow
@pytest.mark.parametrize("corner", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_no_direction_is_left_out_before_a_limit_is_called_unreachable(tmp_path, corner):
    def model(a, b):
        # Only runs towards one corner show anything but a gentle slope.
        return np.maximum(0.1 * a - 4, 10 * (plane(corner[0] * a, corner[1] * b) - 5.5))

    settles(finish(aiming(above=0), tmp_path, model), stats.norm.sf(5.5))


def test_correlated_inputs_follow_their_copula(tmp_path):
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.891456], [0.891456, 1]]}
    study = aiming(below=-4, tables={"correlation": correlation})
    settles(finish(study, tmp_path, plane), stats.norm.cdf(-4 / np.sqrt(1.9)))


def test_skewed_bounded_and_categorical_inputs(tmp_path):
    inputs = {
        "load": {"distribution": "gumbel", "mean": 10, "std": 2},
        "area": {"distribution": "uniform", "low": 1, "high": 2},
        "grade": {"distribution": "categorical", "values": ["x", "y"], "weights": [9, 1]},
    }

    def stress(load, area, grade):
        return load / area * np.where(grade == "y", 1.3, 1)

    scale = 2 * np.sqrt(6) / np.pi
    load, areas = stats.gumbel_r(10 - np.euler_gamma * scale, scale), np.linspace(1, 2, 4001)
    truth = np.mean(0.9 * load.sf(20 * areas) + 0.1 * load.sf(20 * areas / 1.3))
    settles(finish(aiming(inputs, above=20), tmp_path, stress), truth)


def test_a_whole_number_that_equals_the_limit_does_not_violate_it(tmp_path):
    dice = dict.fromkeys("ab", stats.randint(1, 7))
    settles(finish(aiming(dice, above=10), tmp_path, lambda a, b: a + b), 3 / 36)


def test_a_certain_event_has_a_probability_of_one(tmp_path):
    found = finish(manual(), tmp_path, plane).probability(below=100)
    assert found["value"] == found["high"] == 1 > found["low"] > 0.999


@pytest.mark.slow
def test_a_revised_study_samples_its_own_inputs_for_its_statistics(tmp_path):
    finish(manual(NORMAL), tmp_path, plane)
    fixed = aiming(NORMAL | {"b": {"distribution": "constant", "value": 2}}, above=3)
    revise(fixed, tmp_path)
    result = finish(fixed, tmp_path, plane)
    settles(result, stats.norm.sf(3 * ROOT_2 - 2))
    assert result.summary()["outputs"]["y"]["mean"] == pytest.approx(ROOT_2, abs=0.01)


@pytest.mark.slow
def test_any_element_of_an_array_counts(tmp_path):
    result = finish(aiming(above=2.5), tmp_path, lambda a, b: np.column_stack([a, b, 0 * a]))
    settles(result, 1 - stats.norm.cdf(2.5) ** 2)


@pytest.mark.slow
def test_several_limits_share_their_runs(tmp_path):
    def model(a, b):
        return np.sinh(plane(a, b)) + 0 * a

    levels = {"warm": 2.0, "hot": 2.5, "melts": 3.0}
    limits = {name: {"output": "y", "above": np.sinh(z)} for name, z in levels.items()}
    together = finish(aiming(limits=limits), tmp_path / "all", model)
    runs = [settles(together, stats.norm.sf(z), name) for name, z in levels.items()]
    alone = finish(aiming(above=np.sinh(3.0)), tmp_path / "one", model)
    assert runs[0] < 2 * alone.summary()["runs"]["done"]


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_noise_counts_towards_the_probability(tmp_path, declared):
    noise = np.random.default_rng(0)

    def model(a, b, rng=None):
        return plane(a, b) + 0.3 * noise.standard_normal(len(a))

    inputs = NORMAL | ({"rng": {"distribution": "seed"}} if declared else {})
    result = finish(aiming(inputs, {"probability_error": 0.45}, above=2), tmp_path, model)
    assert result.summary()["state"] == "converged"
    assert within(result.summary()["probabilities"]["p"], stats.norm.sf(2 / np.hypot(1, 0.3)))


def test_noise_beyond_the_tolerance_is_named(tmp_path):
    def model(a, b, rng):
        return plane(a, b) + [np.random.default_rng(seed).standard_normal() for seed in rng]

    inputs, tables = NORMAL | {"rng": {"distribution": "seed"}}, {"design": {"size": 128}}
    result = finish(aiming(inputs, {"max_runs": 300}, tables=tables, above=4), tmp_path, model)
    assert stop_reason(tmp_path) == ("stalled", "noise")
    assert "too noisy" in repr(result)
    assert within(result.summary()["probabilities"]["p"], stats.norm.sf(4 / ROOT_2))


@pytest.mark.parametrize("model", [lambda a, b: a + b, lambda a, b: 0 * a], ids=["sum", "constant"])
def test_a_limit_out_of_reach_gets_an_upper_bound(tmp_path, model):
    result = finish(aiming(None, above=3), tmp_path, model)
    summary = result.summary()
    assert summary["state"] == "stalled" and summary["runs"]["done"] < 30
    assert summary["probabilities"]["p"]["low"] == 0 < summary["probabilities"]["p"]["high"]
    assert any("upper bound" in warning for warning in summary["warnings"])
    assert "at most" in repr(result)


def test_a_simulator_that_fails_near_the_limit_is_named(tmp_path):
    def model(a, b):
        return np.where(plane(a, b) > 2.6, np.nan, np.sinh(plane(a, b)))

    summary = finish(aiming(above=np.sinh(3)), tmp_path, model).summary()
    assert stop_reason(tmp_path) == ("stalled", "failures")
    assert any("fails near a limit" in warning for warning in summary["warnings"])
    assert within(summary["probabilities"]["p"], stats.norm.sf(3))


def curved(a, b):
    return a + np.exp(b / 2)


CURVED_ABOVE_6 = stats.norm.expect(lambda b: stats.norm.sf(6 - np.exp(b / 2)), lb=-9, ub=9)


@pytest.mark.slow
def test_a_limit_added_later_is_answered_and_then_settled_beside_the_design(tmp_path):
    before = finish(manual(NORMAL), tmp_path, curved)
    design = stored(tmp_path)["design"].to_dataset()
    asked = manual(NORMAL, probabilities={"p": {"output": "y", "above": 6}})
    campaign = Campaign(asked, tmp_path)
    assert campaign.ask().empty
    answer = campaign.result().summary()["probabilities"]["p"]
    assert within(answer, CURVED_ABOVE_6)
    assert before.probability("y", above=6) == answer

    after = finish(aiming(stop={"cv_error": 0.05}, above=6), tmp_path, curved)
    assert settles(after, CURVED_ABOVE_6) > before.summary()["runs"]["done"]
    assert after.summary()["outputs"] == before.summary()["outputs"]
    assert after.summary()["unseen_probability"] == before.summary()["unseen_probability"]
    assert stored(tmp_path)["design"].to_dataset().identical(design)
    assert after.probability(above=6) == after.summary()["probabilities"]["p"]


@pytest.mark.slow
def test_a_campaign_reopened_at_every_run_ends_the_same(tmp_path):
    study = aiming(above=6)
    whole = finish(study, tmp_path / "whole", curved)
    while len(points := Campaign(study, tmp_path / "parts").ask()):
        Campaign(study, tmp_path / "parts").tell(evaluate(curved, points.tail(1)))
    assert Campaign(study, tmp_path / "parts").result().summary() == whole.summary()
    ours, theirs = (stored(tmp_path / name)["aimed/design"] for name in ("whole", "parts"))
    assert ours.identical(theirs)


def test_batches_suit_the_workers_and_the_budget(tmp_path):
    study = aiming(stop={"max_runs": 17}, tables={"execution": {"workers": 6}}, above=3)
    campaign, sizes = Campaign(study, tmp_path), []
    while len(points := campaign.ask()):
        campaign.tell(evaluate(lambda a, b: np.abs(a) + np.abs(b), points))
        sizes.append(len(points))
    assert sizes == [8, 6, 3]
    assert campaign.result().summary()["state"] == "budget_exhausted"


@pytest.mark.slow
def test_aimed_runs_carry_over_a_revision_for_the_probability_alone(tmp_path):
    finish(aiming(above=3), tmp_path, plane)
    wider = aiming(NORMAL | {"b": stats.norm(0, 1.2)}, above=3)
    revise(wider, tmp_path)
    result = finish(wider, tmp_path, plane)
    settles(result, stats.norm.sf(3 * ROOT_2 / np.hypot(1, 1.2)))
    training = result._snapshot.training
    runs = result._answers.of(ProbabilitiesAnswer).results.runs
    assert np.abs(training.x).max() < 4 < np.abs(runs.x).max()


def test_imported_runs_alone_give_a_probability(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 2)), columns=["a", "b"])
    study = manual(NORMAL, probabilities={"p": {"output": "y", "above": 1}}, stop={"max_runs": 0})
    campaign = Campaign(study, tmp_path)
    campaign.import_runs(table.assign(y=plane(table.a, table.b)))
    assert within(campaign.result().summary()["probabilities"]["p"], stats.norm.sf(1))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"probabilities": {"p": {"output": "y"}}}, "probabilities.p: has no limit"),
        ({"probabilities": {"p": {"output": "y", "above": 1, "below": 0}}}, "has both"),
        (
            {"probabilities": {"p": {"output": "Y", "above": 1}}},
            "p.output: 'Y' .* Did you mean 'y'",
        ),
        ({"probabilities": {"p": {"output": "y", "abov": 1}}}, "Did you mean 'above'"),
        ({"probabilities": {"p": {"output": "y", "above": "1 MPa"}}}, "p.above: must be a valid"),
        ({"stop": {"probability_error": 0.1}}, r"Add a \[probabilities\] table"),
        ({"stop": {"probability_error": 10}}, "probability_error: must be less than 1"),
    ],
)
def test_a_wrong_limit_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        manual(**tables)


def test_status_says_how_to_answer_a_limit_that_was_added_since(tmp_path, cli):
    text = TWO_INPUTS + '[simulator]\noutputs = ["y"]'
    finish(write(tmp_path, study_toml=text), None, plane)
    write(tmp_path, study_toml=text + '\n[probabilities]\np = { output = "y", above = 1 }')
    assert "new limit for p" in cli("status", "study.toml")[2]
    cli("ask", "study.toml")
    status, out, error = cli("status", "study.toml")
    # The corner of the unit square beyond a + b = √2.
    assert (status, error, "about 17%" in out) == (0, "", True)
