"""Sampling by rejection, against regions whose distributions are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.samplers.allowed_region import AllowedRegion


def simplex(k):
    return AllowedRegion(list(range(k)), np.eye(k), lambda z: ndtr(z).sum(axis=1) < 1)


def test_a_simplex_has_dirichlets_distribution():
    region = simplex(4)
    assert region.survey.share == pytest.approx(1 / 24, rel=0.01)
    unit = ndtr(region.in_place_of(np.random.default_rng(0).standard_normal((3000, 4))))
    assert unit.sum(axis=1).max() < 1
    assert stats.kstest(unit, stats.beta(1, 4).cdf, axis=0).statistic.max() < 0.02
    assert np.corrcoef(unit.T)[np.triu_indices(4, 1)] == pytest.approx(-1 / 4, abs=0.03)


def test_a_quadrant_of_correlated_scores_has_its_known_share():
    region = AllowedRegion([0, 1], np.array([[1, -0.5], [-0.5, 1]]), lambda z: (z > 0).all(axis=1))
    share, error = region.precise_share
    assert abs(share * 6 - 1) < error < 0.003


def test_samples_are_unbiased_and_stay_even_against_other_inputs():
    """The mean of a times an input outside the block is 1/3 × 1/2. Random pairs err by 0.001."""
    region, means = simplex(2), []
    for seed in range(16):
        unit = stats.qmc.Sobol(3, rng=seed).random(4096)
        means.append(np.mean(ndtr(region.in_place_of(ndtri(unit[:, :2])))[:, 0] * unit[:, 2]))
    assert np.mean(means) == pytest.approx(1 / 6, abs=1e-4)
    assert 0 < np.std(means) < 3e-4
