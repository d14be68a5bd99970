"""Limits that are given by `when`, against closed forms."""

import numpy as np
import pytest
from helpers import finish, manual, stop_reason, within
from limit_studies import NORMAL, aiming, has_warning, settles
from scipy import stats

from prefect_uq import Campaign, InputError, Study
from prefect_uq.questions.answers import Answers
from prefect_uq.report.page import write_report

SLOW = pytest.mark.slow
TAIL = stats.norm.sf
TWO_OUTPUTS = {"outputs": ["f", "q"]}


def both(a, b):
    return {"f": 1000 + 20 * a, "q": np.exp(b)}


def test_each_comparison_gets_its_share_of_the_violations_and_the_rest_is_the_yield(tmp_path):
    study = aiming(when="f < 960 or f > 1050 or log(q) < -2.2", tables=TWO_OUTPUTS)
    result = finish(study, tmp_path, both)
    truth = 1 - (1 - TAIL(2) - TAIL(2.5)) * (1 - TAIL(2.2))
    settles(result, truth)
    expected = {"f < 960": TAIL(2), "f > 1050": TAIL(2.5), "log(q) < -2.2": TAIL(2.2)}
    shares = result.summary()["probability_checks"]["p"]["shares"]
    assert shares == pytest.approx({k: tail / truth for k, tail in expected.items()}, abs=0.04)
    assert "the yield is 95." in repr(result)
    page = write_report(Answers.read(tmp_path)).read_text()
    assert "Share of violations" in page and "f &lt; 960" in page and "f < 960" not in page


@SLOW
@pytest.mark.parametrize(
    ("when", "truth"),
    [
        ("f > 1040 and log(q) > 1", TAIL(2) * TAIL(1)),
        ("not 950 < f < 1050", 2 * TAIL(2.5)),
        ("1030 < f < 1040", TAIL(1.5) - TAIL(2)),
        ("f > 1070 + 20 * b", TAIL(3.5 / np.sqrt(2))),
        ("f > 1040 and b < 0", TAIL(2) / 2),
        ("a + b > 4", TAIL(4 / np.sqrt(2))),
    ],
)
def test_joint_and_two_sided_limits_and_those_with_inputs(tmp_path, when, truth):
    settles(finish(aiming(when=when, tables=TWO_OUTPUTS), tmp_path, both), truth)


@SLOW
def test_a_steep_comparison_is_not_hidden_by_a_gentle_one(tmp_path):
    study = aiming(when="f > 3.2 or q > 0", tables=TWO_OUTPUTS)
    result = finish(study, tmp_path, lambda a, b: {"f": a, "q": 1e6 * (b - 2.8)})
    assert settles(result, 1 - (1 - TAIL(3.2)) * (1 - TAIL(2.8))) <= 30


@SLOW
def test_a_limit_on_part_of_a_curve(tmp_path):
    outputs = {"outputs": {"y": {"dimension": "t", "coordinates": [0, 10, 20, 30]}}}
    study = aiming(when="y > 2.5 and 10 <= t <= 20", tables=outputs)
    result = finish(study, tmp_path, lambda a, b: np.column_stack([9 * b, a, a - 1, -9 * b]))
    settles(result, TAIL(2.5))


def test_any_condition_is_answered_from_the_stored_runs(tmp_path):
    result = finish(manual(NORMAL, ["f", "q"]), tmp_path, both)
    assert within(result.probability(when="abs(f - 1000) > 20 and q > 1"), TAIL(1))
    with pytest.raises(InputError, match="'ff'"):
        result.probability(when="ff > 1")


@SLOW
@pytest.mark.parametrize("cases", [{}, {"cases": {"cold": {"T": 0.4}, "hot": {"T": 0.6}}}])
def test_a_limit_is_not_violated_where_its_output_is_undefined(tmp_path, cases):
    study = Study(
        {name: stats.uniform() for name in "ab"},
        {"outputs": {"y": {}, "r": {"formula": f"sqrt(y - {'T' if cases else 0.4})"}}},
        seed=1,
        probabilities={"p": {"output": "r", "below": 0.2}},
        stop={"probability_error": 0.1, "max_runs": 96},
        **cases,
    )
    campaign = Campaign(study, tmp_path)
    while len(points := campaign.ask()):
        campaign.tell(points.assign(y=points.a))
    found = campaign.result().summary()["probabilities"]["p"]
    truth = 0.08 if cases else 0.04
    assert truth / 2 < found["low"] <= truth <= found["high"] < 2 * truth


@SLOW
def test_runs_in_which_a_formula_has_no_value_are_named(tmp_path):
    study = aiming(stop={"max_runs": 24}, when="sqrt(y) > 1.5")
    result = finish(study, tmp_path, lambda a, b: a)
    assert has_warning(result, "the formula of p has no value")
    assert stop_reason(tmp_path)[0] != "converged" or settles(result, TAIL(2.25))


@pytest.mark.parametrize("when", ["f < 960 and f > 1040", "q > 1 or -1 < f < -2"])
def test_bounds_that_cannot_both_hold_are_refused(when):
    with pytest.raises(InputError, match=r"cannot both hold.*join them with `or`"):
        aiming(when=when, tables=TWO_OUTPUTS)
