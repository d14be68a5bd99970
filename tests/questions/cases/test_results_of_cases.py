"""The results in each case and over the cases, against exact answers."""

import json
import re

import numpy as np
import pytest
from case_studies import linear, run_through, with_cases
from helpers import holds, within
from scipy import stats

from prefect_uq import InputError
from prefect_uq.report.page import write_report

pytestmark = pytest.mark.slow

OPPOSITE = {"left": {"T": -1}, "right": {"T": 1}}
SMALL = {"design": {"size": 32}, "stop": {"max_runs": 64}}


def tilted(points):
    """The greatest over T = -1 and 1 is |a - 1/2| + b, with mean 3/4 and indices 1/5 and 4/5."""
    return points["T"] * (points.a - 0.5) + points.b * abs(points["T"])


def test_each_case_and_the_worst_have_their_own_exact_answers(tmp_path):
    limit = {"high": {"output": "y", "above": 1.3}}
    stop = {"probability_error": 0.1, "index_error": 0.03}
    study = with_cases(OPPOSITE | {"off": {"T": 0}}, probabilities=limit, stop=stop)
    result, asked = run_through(study, tmp_path, tilted)
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert (summary["state"], summary["runs"]["done"]) == ("converged", len(asked))
    for case in OPPOSITE:
        assert holds(summary["cases"][case]["outputs"]["y"], "total", [0.5, 0.5])
        assert within(summary["cases"][case]["probabilities"]["high"], 0.02)
    assert summary["cases"]["off"]["outputs"]["y"]["std"] == 0
    # The two cases violate the limit in opposite corners.
    assert within(summary["probabilities"]["high"], 0.04)
    for own in summary["cases"].values():
        ends = own["probabilities"]["high"].items()
        assert all(value <= summary["probabilities"]["high"][end] for end, value in ends)
    assert result.case("off").summary()["probabilities"] == summary["cases"]["off"]["probabilities"]
    worst = summary["worst"]["y"]
    assert (worst["extreme"], worst["limit"]) == ("greatest", "high")
    assert within(worst["intervals"]["mean"], 0.75)
    assert holds(worst, "total", [0.2, 0.8])
    # Each case is linear, so their envelopes are exact, with the constant case as a part too.
    assert max(worst["cv_error"], summary["least"]["y"]["cv_error"]) < 1e-9
    assert within(summary["least"]["y"]["intervals"]["mean"], -1 / 24)
    assert worst["total"] == summary["greatest"]["y"]["total"]
    assert within(result.probability(when="y > 1.3 and T > 0"), 0.02)
    assert within(result.case("left").probability(above=1.2), 0.045)
    assert result.to_pandas().loc[("(greatest)", "y", "b"), "total"] == worst["total"]["b"]["value"]
    text = str(result)
    assert "The worst y is the greatest over the cases, by the limit high." in text
    assert "Warning: In off: y is constant" in text
    page = write_report(result._answers).read_text()
    assert "indices of the greatest" in page
    assert ">y (worst)</th>" in page
    assert "The worst y depends most on b (80%) and a (20%)." in re.sub("<.*?>", "", page)
    assert all(f"<td>{case}</td>" in page for case in ("left", "off", "(worst)", "(any)"))


def test_without_a_limit_on_one_side_no_extreme_is_called_the_worst(tmp_path):
    limits = {"high": {"output": "y", "above": 5}, "low": {"output": "y", "below": -5}}
    result, _ = run_through(with_cases(OPPOSITE, probabilities=limits, **SMALL), tmp_path, tilted)
    summary = result.summary()
    assert summary["worst"] == {"y": None}
    assert within(summary["least"]["y"]["intervals"]["mean"], 0.25)
    assert "No limit tells whether a high or a low y is the worst." in str(result)
    points = {"a": [0.2, 0.7], "b": [0.5, 0.5]}
    predicted = result.predict(points)
    assert predicted.case.tolist() == ["left", "right"] * 2
    assert np.allclose(predicted.y, [0.8, 0.2, 0.3, 0.7])
    assert np.allclose(result.predict(points | {"case": ["right", "left"]}).y, [0.2, 0.3])
    with pytest.raises(InputError, match="Did you mean 'left'"):
        result.case("lefft")


def test_a_case_that_usually_governs_does_not_hide_anothers_failures(tmp_path):
    """The second case is far below the first, except in a tail beyond the design."""

    def model(points):
        return np.where(points["T"] == 1, 0.1 * points.a, 0.31 + 2 * (points.b - 3))

    normal = {name: stats.norm() for name in "ab"}
    limit = {"high": {"output": "y", "above": 0.31}}
    study = with_cases(inputs=normal, probabilities=limit, stop={"probability_error": 0.1})
    summary = run_through(study, tmp_path, model)[0].summary()
    assert summary["state"] == "converged"
    assert within(summary["probabilities"]["high"], 1 - stats.norm.cdf(3.1) * stats.norm.cdf(3))
    assert within(summary["cases"]["hot"]["probabilities"]["high"], stats.norm.sf(3))


def test_failures_in_one_case_hide_nothing_of_another(tmp_path):
    """The hot case fails wherever the cold one violates the limit."""

    def model(points):
        return (points.a / points["T"]).mask((points.case == "hot") & (points.a > 0.75))

    high = {"output": "y", "above": 0.85}
    limits = {"high": high, "or_crash": high | {"crash_counts": True}}
    result, asked = run_through(with_cases(probabilities=limits, **SMALL), tmp_path, model)
    summary, (cold, hot) = result.summary(), result.summary()["cases"].values()
    assert set(asked.values()) == {1}
    assert (cold["runs"]["done"], hot["runs"]["done"], summary["runs"]["failed"]) == (32, 24, 8)
    assert cold["outputs"]["y"]["mean"] == pytest.approx(0.5, abs=1e-3)
    assert within(cold["probabilities"]["or_crash"], 0.15)
    assert within(hot["probabilities"]["or_crash"], 0.25)
    assert within(summary["probabilities"]["or_crash"], 0.25)
    assert within(summary["probabilities"]["high"], 0.15)
    assert summary["probabilities"]["high"]["low"] > 0.03
    assert within(summary["greatest"]["y"]["intervals"]["mean"], 0.5)
    warnings = "\n".join(summary["warnings"])
    assert "In hot: 8 of 32 runs failed" in warnings
    assert "8 samples failed in only some cases" in warnings


def test_an_output_that_is_the_same_in_every_case_counts_once(tmp_path):
    limit = {"high": {"output": "y", "above": 1.7}}
    study = with_cases(probabilities=limit, stop={"probability_error": 0.1})
    result, _ = run_through(study, tmp_path, lambda points: points.a + points.b)
    assert result.summary()["state"] == "converged"
    assert within(result.summary()["probabilities"]["high"], 0.045)
    assert "Every case has the greatest in all" in str(result)


def test_no_runs_are_spent_on_one_cases_rounding_error(tmp_path):
    def model(points):
        noise = 1e-15 * (2 + np.sin(1e6 * points.a))
        return np.where(points.case == "cold", noise, linear(points))

    result, asked = run_through(with_cases(), tmp_path, model)
    assert (result.summary()["state"], len(asked)) == ("converged", 64)
    assert "In cold: y stays below 1e-10 of its size" in str(result)
