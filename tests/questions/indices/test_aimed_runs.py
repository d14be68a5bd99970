"""Aimed runs as a test of the statistics and indices."""

import numpy as np
import pytest
from helpers import manual, within
from scipy import stats

from prefect_uq import Campaign
from prefect_uq.campaign.ask_tell import loop_of
from prefect_uq.campaign.enrichment.aimed import release_aimed
from prefect_uq.questions.indices.check import IndexCheck
from prefect_uq.questions.protocol import AimedPoints

pytestmark = pytest.mark.slow
# The variance of 30 max(b - 2.5, 0), for a standard normal b.
OVERFLOW = 900 * (7.25 * stats.norm.sf(2.5) - 2.5 * stats.norm.pdf(2.5))
OVERFLOW -= (30 * (stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5))) ** 2


def summary_with_aimed_runs(folder, model, b, max_runs=36):
    """Converge on a design, and then make runs at a = 0 and these values of b."""
    inputs = {"a": stats.norm(), "b": stats.norm()}
    stop = {"cv_error": 0.05, "max_runs": max_runs}
    campaign = Campaign(manual(inputs, stop=stop), folder)
    points = campaign.ask()
    campaign.tell(points.assign(y=model(points.a, points.b)))
    assert points.b.max() < 2.5
    assert campaign.result().summary()["state"] == "converged"
    x = np.column_stack([np.zeros(len(b)), b])
    with (loop := loop_of(campaign)).writing():
        aimed = AimedPoints(stats.norm.cdf(x), x, ["narrow"] * len(b))
        release_aimed(loop.store, loop.inputs, aimed, {"narrow": ""}, len(b))
        loop.save()
    points = campaign.ask()
    campaign.tell(points.assign(y=model(points.a, points.b)))
    return campaign.result().summary()


@pytest.mark.parametrize("slope", [0, 0.6])
def test_what_only_aimed_runs_have_met_widens_the_intervals(tmp_path, slope):
    def model(a, b):
        return slope * a + 30 * np.maximum(b - 2.5, 0)

    summary = summary_with_aimed_runs(tmp_path, model, [1, 2.62, 3.2])
    y, variance = summary["outputs"]["y"], slope**2 + OVERFLOW
    assert summary["state"] == "budget_exhausted"
    assert within(y["intervals"]["std"], np.sqrt(variance))
    assert not slope or within(y["total"]["b"], OVERFLOW / variance)
    assert any("in sample 50000002, 50000001." in text for text in summary["warnings"])


def test_a_miss_far_out_in_a_tail_costs_no_second_estimate(tmp_path, monkeypatch):
    estimates, findings = [], IndexCheck.findings
    monkeypatch.setattr(IndexCheck, "findings", lambda self: estimates.append(1) or findings(self))
    summary = summary_with_aimed_runs(tmp_path, lambda a, b: a + 10 * (b > 4), [4.75, 5.5])
    assert (summary["state"], summary["warnings"], len(estimates)) == ("converged", [], 1)


def test_no_runs_are_spent_on_a_region_that_the_budget_cannot_reach(tmp_path):
    summary = summary_with_aimed_runs(tmp_path, lambda a, b: 1.0 * (b > 4), [4.75], max_runs=500)
    assert (summary["state"], summary["runs"]["done"]) == ("stalled", 33)
    assert summary["outputs"]["y"]["intervals"]["std"]["high"] > 0
