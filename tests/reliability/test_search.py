"""What the search rules out and what confirming runs establish, against geometry and counts."""

import numpy as np
import pytest
from scipy import stats

from prefect_uq.reliability.confirmation import SideRecord, shell_points
from prefect_uq.reliability.margin import Band, Known
from prefect_uq.reliability.probability import sample_probability
from prefect_uq.reliability.search import RunHistory, plan_search

TOLERANCE = 0.1


class Plane(Known):
    """The margin u₁ - 3, with a band of ±0.02."""

    def __init__(self, d):
        super().__init__(lambda u: u[:, 0] - 3, d)

    def band(self, u):
        return Band(*(u[:, 0] - 3 + np.array([-0.02, 0, 0.02, 0.06])[:, None]))


def fit(d):
    margin = Plane(d)
    return margin, sample_probability(margin, np.empty((0, d)), TOLERANCE, np.random.default_rng(0))


def searched(d, runs):
    """Plan the search after these runs within the limit, and one beyond it."""
    u = np.vstack([4 * np.eye(d)[0], runs])
    exceeds = np.arange(len(u)) == 0
    history = RunHistory(u, exceeds, ~exceeds, np.zeros(len(u), bool))
    return plan_search(fit(d), history, TOLERANCE, np.random.default_rng(1))


@pytest.mark.parametrize("d", [2, 5, 12])
def test_the_search_meets_nearly_every_other_flat_boundary_that_could_matter(d):
    before = searched(d, np.zeros((1, d)))
    after = searched(d, before.runs)
    assert before.ruled_out == 0 and len(before.runs) <= 32
    assert after.ruled_out >= 0.95
    normals = np.random.default_rng(2).standard_normal((5000, d))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    distance = stats.norm.isf(TOLERANCE * stats.norm.sf(3))
    others = normals[distance * normals[:, 0] < 3]
    is_met = (others @ before.runs.T).max(axis=1) >= distance
    assert is_met.mean() >= after.ruled_out - 0.03


@pytest.mark.parametrize("exceeding", [True, False])
def test_confirming_runs_lie_in_a_thin_layer_just_outside_the_band(exceeding):
    u = shell_points(*fit(2), exceeding, TOLERANCE, 2, np.random.default_rng(0))
    low, high = u[:, 0].min(), u[:, 0].max()
    assert (low if exceeding else high) == pytest.approx(3.02 if exceeding else 2.98, abs=0.005)
    layer = stats.norm.sf(low) - stats.norm.sf(high)
    assert layer == pytest.approx(TOLERANCE / 2 * stats.norm.sf(3), rel=0.3)


@pytest.mark.parametrize(
    ("hits", "needed", "widening"),
    [("", 3, 0), ("+++", 0, 0), ("++-", 4, 0.1 + 0.05 / 3), ("-++++", 0, 0.01)],
)
def test_a_miss_widens_the_interval_and_asks_for_more_hits(hits, needed, widening):
    record = SideRecord([sign == "+" for sign in hits])
    assert record.runs_needed == needed
    assert record.widening(TOLERANCE) == pytest.approx(widening)
