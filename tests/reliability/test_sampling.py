"""The parts of a probability's estimate, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from prefect_uq.display.numbers import odds
from prefect_uq.reliability import profile
from prefect_uq.reliability.margin import Known
from prefect_uq.reliability.probability import sample_probability


class Exact(Known):
    """An output whose surrogate has no error."""

    def output_band(self, u):
        return self.band(u)


def sampled(margin, tolerance, rng, exceeding_runs=()):
    return sample_probability(margin, np.reshape(exceeding_runs, (-1, margin.d)), tolerance, rng)


CASES = {
    "plane": (Known(lambda u: u[:, 0] - 6, 2), stats.norm.sf(6)),
    "many inputs": (Known(lambda u: u.sum(axis=1) / 10 - 4, 100), stats.norm.sf(4)),
    "four sides": (Known(lambda u: np.abs(u).max(axis=1) - 5, 2), 4 * stats.norm.sf(5)),
    "sphere": (Known(lambda u: (u**2).sum(axis=1) - 40, 5), stats.chi2.sf(40, 5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_sampling_intervals_hold_the_exact_probability(case):
    margin, truth = CASES[case]
    found = [sampled(margin, 0.2, np.random.default_rng(seed)) for seed in range(10)]
    assert sum(one.low <= truth <= one.high for one in found) >= 9
    assert max(one.error for one in found) < 0.1


def test_a_region_that_a_run_has_met_counts_though_the_slope_leads_elsewhere():
    margin = Known(lambda u: np.maximum(0.1 * (u[:, 0] - 5.5), 10 * (u[:, 1] - 5.5)), 10)
    run = 6.5 * np.eye(10)[1]
    found = [sampled(margin, 0.1, np.random.default_rng(seed), run).value for seed in range(5)]
    assert found == pytest.approx([2 * stats.norm.sf(5.5)] * 5, rel=0.1)


def test_the_profile_of_a_plane_is_that_of_form():
    direction, rng = np.array([0.8, -0.6, 0.0]), np.random.default_rng(0)
    margin = Exact(lambda u: u @ direction - 4, 3)
    found = sampled(margin, 0.1, rng)
    curve = profile.exceedance_curve(margin, found, rng)
    assert curve.probabilities.value == pytest.approx(stats.norm.sf(curve.levels + 4), rel=0.15)
    u, weights = profile.exceeding_draws(margin, found, rng)
    assert profile.drivers(u, weights) == pytest.approx(direction**2, abs=0.03)
    (region,) = profile.exceedance_regions(margin, u, weights)
    assert region.likeliest == pytest.approx(4 * direction, abs=0.3)


def test_opposite_regions_are_told_apart_and_do_not_cancel():
    margin, rng = (
        Known(lambda u: np.maximum(u[:, 0] - 3, -3.3 - u[:, 0]), 8),
        np.random.default_rng(0),
    )
    u, weights = profile.exceeding_draws(margin, sampled(margin, 0.1, rng), rng)
    assert profile.drivers(u, weights)[0] > 0.95
    first, second = profile.exceedance_regions(margin, u, weights)
    tails = stats.norm.sf([3, 3.3])
    assert [first.share, second.share] == pytest.approx(tails / tails.sum(), abs=0.03)
    assert [first.likeliest[0], second.likeliest[0]] == pytest.approx([3, -3.3], abs=0.1)


@pytest.mark.parametrize(
    ("probability", "direction", "words"),
    [
        (4.4e-3, 0, "1 in 230"),
        (4.4e-3, 1, "1 in 220"),
        (4.4e-3, -1, "1 in 230"),
        (2.87e-5, 0, "1 in 35,000"),
        (5.6e-9, 0, "1 in 180 million"),
        (1e-6, 1, "1 in 1 million"),
        (1e-10, 1, "1 in 10 billion"),
        (0.354, 1, "36%"),
        (0.9999, 0, "99%"),
    ],
)
def test_odds_are_rounded_outwards(probability, direction, words):
    assert odds(probability, direction) == words
