"""Probabilities under distributions that were estimated from a few values."""

import numpy as np
import pandas as pd
import pytest
from helpers import finish, manual, stop_reason, within
from scipy import stats

from prefect_uq import Campaign, analyse
from prefect_uq.questions.probabilities.estimated_inputs import Estimation


def normal(mean=0.0, std=1.0, **keys):
    return {"distribution": "normal", "mean": mean, "std": std, **keys}


def study(a, above, **stop):
    limits = {"p": {"output": "y", "above": above}}
    return manual({"a": a, "b": normal()}, probabilities=limits, stop=stop)


def total(a, b):
    return a + b


@pytest.mark.parametrize("violations", [0, 1, 7, 49, 50])
def test_an_input_that_decides_alone_gives_the_binomial_interval(violations):
    exact = stats.binomtest(violations, 50).proportion_ci()
    bounds = Estimation(50, 1.0).bounds(np.array([violations / 50]))
    assert np.ravel(bounds) == pytest.approx([exact.low, exact.high])


@pytest.mark.slow
def test_the_width_is_the_sampling_error_of_the_estimated_input_alone(tmp_path):
    # Given a, the probability of a + b > 0 is Φ(a), which is uniform and so has the variance 1/12.
    result = finish(study(normal(estimated_from=400), 0, probability_error=0.01), tmp_path, total)
    found = result.summary()["probabilities"]["p"]
    assert (found["high"] - found["low"]) / 2 == pytest.approx(1.96 / np.sqrt(12 * 400), rel=0.15)


def test_a_campaign_stops_for_few_values_and_converges_once_they_are_called_exact(tmp_path):
    result = finish(study(normal(estimated_from=30), 5, probability_error=0.1), tmp_path, total)
    summary = result.summary()
    assert stop_reason(tmp_path) == ("stalled", "estimated_distributions")
    assert summary["runs"]["done"] <= 20
    assert summary["probabilities"]["p"]["high"] >= stats.binomtest(0, 30).proportion_ci().high
    assert any("30 values, which cannot bound" in warning for warning in summary["warnings"])

    campaign = Campaign(study(normal(), 5, probability_error=0.1), tmp_path)
    assert campaign.ask().empty
    assert campaign.result().summary()["state"] == "converged"


def test_many_values_let_a_common_event_converge(tmp_path):
    result = finish(study(normal(estimated_from=5000), 1, probability_error=0.1), tmp_path, total)
    assert result.summary()["state"] == "converged"
    assert within(result.summary()["probabilities"]["p"], stats.norm.sf(1 / np.sqrt(2)))


@pytest.mark.slow
def test_a_table_gives_no_bound_on_a_tail_that_it_has_not_seen():
    rng, load, strength = np.random.default_rng(2), stats.gumbel_r(100, 15), stats.norm(230, 15)
    table = pd.DataFrame({"S": load.rvs(300, rng), "R": strength.rvs(300, rng)})
    found = analyse(table.assign(y=table.R - table.S), "y").probability("y", below=0)
    assert within(found, strength.expect(load.sf))
    assert 3 / 300 < found["high"] < 5 / 300


@pytest.mark.parametrize(
    ("law", "coverage"), [(stats.norm(), 0.95), (stats.gumbel_r(), 0.9)], ids=["right", "wrong"]
)
@pytest.mark.parametrize("level", [0, 2, 5])
def test_the_bounds_cover_the_truth_whether_or_not_the_family_is_right(law, coverage, level):
    """A normal distribution is fitted to 40 values of a, in each of 1,000 tables."""
    grid = (np.arange(1000) + 0.5) / 1000
    truth = stats.norm.sf(level - law.ppf(grid)).mean()
    tables = law.rvs((1000, 40), np.random.default_rng(0))
    a = tables.mean(axis=1)[:, None] + np.outer(tables.std(axis=1, ddof=1), stats.norm.ppf(grid))
    g = stats.norm.sf(level - a)
    p = g.mean(axis=1)
    low, high = Estimation(40, g.var(axis=1) / (p * (1 - p))).bounds(p)
    assert np.mean((low <= truth) & (truth <= high)) >= coverage


@pytest.mark.slow
def test_whole_campaigns_cover_the_truth(tmp_path):
    law, rng, levels, hits = stats.norm(), np.random.default_rng(0), (0, 2, 5), []
    truths = [law.expect(lambda a, level=level: stats.norm.sf(level - a)) for level in levels]
    for k in range(20):
        values = law.rvs(40, rng)
        a = normal(float(values.mean()), float(values.std(ddof=1)), estimated_from=40)
        result = finish(manual({"a": a, "b": normal()}), tmp_path / str(k), total)
        found = [result.probability(above=level) for level in levels]
        hits.append(list(map(within, found, truths)))
    assert (np.sum(hits, axis=0) >= 18).all(), np.sum(hits, axis=0)
