"""The sampler and the measures of its error, on densities that are known exactly."""

import numpy as np
import pytest
from scipy import stats

from prefect_uq.inference.accuracy import Quantiles, sampling_error
from prefect_uq.inference.mixture import Mixture
from prefect_uq.inference.sampling import Sampler


class NormalPrior:
    def __init__(self, d, log_likelihood):
        self.d, self.log_likelihood = d, log_likelihood

    def draw_from_prior(self, count, rng):
        return rng.standard_normal((count, self.d))

    def log_prior(self, states):
        return -0.5 * (states**2).sum(axis=1)


def draws(target, mode, width):
    modes = Mixture(np.ones(1), np.array([mode], float), width * np.eye(target.d)[None])
    return Sampler(target, modes, np.random.default_rng(0)).draws(6, 2).flat


def test_a_posterior_far_out_in_the_prior():
    target = NormalPrior(3, lambda z: -0.5 * (((z - 4) / 0.1) ** 2).sum(axis=1))
    z = draws(target, [0, 0, 0], 1)
    assert z.mean(axis=0) == pytest.approx([4 / 1.01] * 3, abs=0.005)
    assert z.std(axis=0) == pytest.approx([101**-0.5] * 3, rel=0.04)


def test_a_needle_that_tempering_misses_gets_its_weight():
    def log_likelihood(z):
        wide, needle = stats.norm.logpdf(z, -1, 0.3), stats.norm.logpdf(z, 1, 1e-4)
        return np.logaddexp(wide.sum(axis=1), needle.sum(axis=1))

    z = draws(NormalPrior(2, log_likelihood), [1, 1], 1e-4)
    wide, needle = stats.norm.pdf(1, 0, 1.09**0.5) ** 2, stats.norm.pdf(1) ** 2
    is_in_needle = (np.abs(z - 1) < 1e-3).all(axis=1)
    assert is_in_needle.mean() == pytest.approx(needle / (wide + needle), abs=0.05)


def test_reweighting_measures_a_shift_in_standard_deviations():
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert Quantiles(5 * z[:, None]).shift_by_logs(0.3 * z) == pytest.approx(0.3, abs=0.01)


def test_a_median_between_two_modes_counts_by_the_change_of_weight():
    values = np.r_[np.linspace(-1.01, -1, 5050), np.linspace(1, 1.01, 4950)][:, None]
    # The lower mode goes from 50.5% to 49.5%, and the median jumps by two standard deviations.
    weights = np.where(values[:, 0] < 0, 49.5 / 50.5, 50.5 / 49.5)
    assert Quantiles(values).shift(weights) == pytest.approx(0.1, abs=0.01)


def test_draws_that_are_still_drifting_have_a_large_error():
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    assert sampling_error(values) < 0.05
    assert sampling_error(values, earlier=values + 0.6) == pytest.approx(0.3, abs=0.03)
