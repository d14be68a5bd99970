import doctest

import numpy as np
import pytest
from helpers import ISHIGAMI_FIRST, ISHIGAMI_TOTAL, ishigami
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sample
from scipy import stats

from prefect_uq.samplers import GroupedLHS
from prefect_uq.sensitivity import direct, saltelli
from prefect_uq.sensitivity.direct import direct_indices, paired_groups
from prefect_uq.sensitivity.saltelli import sobol_indices

PROBLEM = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-np.pi, np.pi]] * 3}


def test_estimators_match_salib_and_the_analytic_values():
    y = ishigami(*salib_sample.sample(PROBLEM, 2**14, seed=1).T)
    peer = salib_analysis.analyze(PROBLEM, y, num_resamples=2)
    f = y.reshape(-1, 8).T[:, :, None]
    found = sobol_indices(f[0], f[7], f[1:4], f[4:7], blocks=8)
    np.testing.assert_allclose(found.first.value[:, 0], np.clip(peer["S1"], 0, 1), atol=1e-6)
    np.testing.assert_allclose(found.total.value[:, 0], peer["ST"], atol=1e-9)
    np.testing.assert_allclose(found.first.value[:, 0], ISHIGAMI_FIRST, atol=3e-3)
    np.testing.assert_allclose(found.total.value[:, 0], ISHIGAMI_TOTAL, atol=3e-3)
    assert found.second.value[0, 2, 0] == pytest.approx(peer["S2"][0, 2], abs=3e-3)


def test_components_give_the_indices_of_their_elements():
    rng = np.random.default_rng(0)
    a, b, loadings = rng.normal(size=(200, 2)), rng.normal(size=(200, 2)), rng.normal(size=(2, 5))
    ab, ba = (
        np.stack([np.c_[b[:, 0], a[:, 1]], np.c_[a[:, 0], b[:, 1]]]),
        rng.normal(size=(2, 200, 2)),
    )
    reduced = sobol_indices(a, b, ab, ba, loadings=loadings, blocks=8)
    full = sobol_indices(*(f @ loadings for f in (a, b, ab, ba)), blocks=8)
    for order in ("first", "total", "second"):
        np.testing.assert_allclose(getattr(reduced, order).high, getattr(full, order).high)


def test_pairs_use_every_group_once():
    assert sorted(group for pair in range(32) for group in paired_groups(pair)) == list(range(64))


def test_halves_of_the_grouped_design_are_unbiased_and_their_intervals_hold():
    rows = np.array([paired_groups(pair) for pair in range(16)]).T[:, :, None] * 8 + np.arange(8)
    truth, values, held = np.r_[ISHIGAMI_FIRST, ISHIGAMI_TOTAL], [], []
    for seed in range(200):
        x = (GroupedLHS(3, group_size=8, rng=seed).random(256) - 0.5) * 2 * np.pi
        a, b = x[rows.reshape(2, -1)]
        f = [ishigami(*m.T)[:, None] for m in (a, b, *(np.where(on, b, a) for on in np.eye(3)))]
        found = direct_indices(f[0], f[1], np.stack(f[2:]), None)
        value, low, high = (
            np.r_[getattr(found.first, k), getattr(found.total, k)][:, 0]
            for k in ("value", "low", "high")
        )
        values.append(value)
        held.append((low <= truth) & (truth <= high))
    # An index of zero is left out: clipping to [0, 1] lifts it by design.
    assert stats.ttest_1samp(values, truth).pvalue[truth > 0].min() > 0.005
    assert np.mean(held, axis=0).min() >= 0.93


@pytest.mark.parametrize("module", [direct, saltelli])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.failed == 0 < result.attempted
