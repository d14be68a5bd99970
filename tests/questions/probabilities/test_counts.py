"""Limits that leave a surrogate nothing to locate, whose probability is a count of runs."""

import numpy as np
import pandas as pd
import pytest
from helpers import cube, finish, manual, stop_reason, within
from limit_studies import NORMAL, aiming, has_warning
from scipy import stats

from prefect_uq import Campaign


@pytest.mark.slow
@pytest.mark.parametrize(
    "inputs",
    [NORMAL, pytest.param(dict.fromkeys("ab", stats.randint(0, 2)), marks=pytest.mark.slow)],
    ids=["continuous", "discrete"],
)
def test_a_constant_beyond_its_limit_converges_on_the_binomial_bound(tmp_path, inputs):
    result = finish(aiming(inputs, above=3), tmp_path, lambda a, b: 5.0 + 0 * a)
    summary = result.summary()
    runs = summary["runs"]["done"]
    assert summary["state"] == "converged" and runs <= 40
    low = stats.binomtest(runs, runs).proportion_ci().low
    assert summary["probabilities"]["p"] == pytest.approx({"value": 1, "low": low, "high": 1})
    assert has_warning(result, "Every run has violated") and "no run violates" not in repr(result)


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b: 5 + np.exp(a),
        pytest.param(lambda a, b: np.maximum(a + 4, 5), marks=pytest.mark.slow),
        pytest.param(lambda a, b: 5.0 + (a > 0), marks=pytest.mark.slow),
    ],
    ids=["smooth", "floor", "step"],
)
def test_a_varying_output_that_is_always_beyond_its_limit_converges(tmp_path, model):
    summary = finish(aiming(above=3), tmp_path, model).summary()
    assert summary["state"] == "converged" and summary["runs"]["done"] <= 40
    assert 0.9 <= summary["probabilities"]["p"]["low"] < summary["probabilities"]["p"]["high"] == 1


@pytest.mark.slow
def test_the_count_takes_in_the_runs_that_no_surrogate_is_trained_on(tmp_path):
    size = 12_000
    study = manual(
        NORMAL,
        design={"size": size, "optimization": "none"},
        surrogate={"method": "polynomial_chaos"},
        stop={"max_runs": size},
    )
    campaign = Campaign(study, tmp_path)
    points = campaign.ask()
    # No surrogate can follow this output, so only the count bounds its probability.
    y = (1e6 * points.a % 1 < 0.03).astype(float).where(points.index % 1000 != 0)
    campaign.tell(pd.DataFrame({"y": y}))
    found, violations, failed = campaign.result().probability(above=0.5), y.sum(), y.isna().sum()
    # A failed run may have lain on either side of the limit.
    low = stats.binomtest(int(violations), size).proportion_ci(0.99).low
    high = stats.binomtest(int(violations + failed), size).proportion_ci(0.99).high
    assert low - 1e-9 <= found["low"] < y.mean() < found["high"] <= high + 1e-9


def reserve(a, b):
    return np.maximum(3 + a - b, 0)


@pytest.mark.slow
def test_an_output_that_stops_at_its_limit_is_named(tmp_path):
    result = finish(aiming(below=0), tmp_path, reserve)
    assert stop_reason(tmp_path) == ("stalled", "on_limit")
    assert has_warning(result, "equals the limit of p exactly")
    with pytest.warns(UserWarning, match="raise the limit a little"):
        result.probability(below=0)


@pytest.mark.slow
def test_moving_the_limit_as_advised_counts_the_runs_on_it(tmp_path):
    finish(aiming(below=0), tmp_path, reserve)
    result = finish(aiming(below=1e-6), tmp_path, reserve)
    assert within(result.summary()["probabilities"]["p"], stats.norm.sf(3 / np.sqrt(2)))
    assert not has_warning(result, "equals the limit")


@pytest.mark.slow
def test_runs_on_the_limit_are_named_even_if_others_violate_it(tmp_path):
    dice = dict.fromkeys("ab", stats.randint(1, 7))
    result = finish(aiming(dice, above=10), tmp_path, lambda a, b: a + b)
    assert result.summary()["state"] == "converged"
    assert has_warning(result, "lower the limit a little")


def test_a_surrogate_that_cannot_be_computed_is_named(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
    table["y"] = table.a + table.b
    # The square of this value overflows in Kriging's distances.
    table.loc[0, "a"] = 1e200
    limits = {"p": {"output": "y", "above": 1}}
    study = manual(cube(), probabilities=limits, stop={"max_runs": 0})
    campaign = Campaign(study, tmp_path)
    campaign.import_runs(table)
    result = campaign.result()
    assert has_warning(result, "could not be computed")
    assert within(result.summary()["probabilities"]["p"], 1 / 2)
    with pytest.warns(UserWarning, match="only a count"):
        result.probability(above=1)
