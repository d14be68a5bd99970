import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samplers.properties import is_block_latin, is_open, phi
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from prefect_uq.samplers import GroupedLHS, blocks, optimizer
from prefect_uq.samplers.plans import make_plan

CRITERIA = [None, "maximin", "discrepancy", "random_search"]
SCORES = {"maximin": phi, "random_search": phi, "discrepancy": qmc.discrepancy}


def target(d, *pairs):
    matrix = np.eye(d)
    for i, j, value in pairs:
        matrix[i, j] = matrix[j, i] = value
    return matrix


def test_the_slides_worked_example():
    a, b, offset_by_row = np.array([1, 0, 2]), np.array([0, 2, 1]), np.array([0, 1, 1])
    order = blocks.merge(np.argsort(a), 3 + np.argsort(b), offset_by_row[np.argsort(a)])
    assert np.argsort(order).tolist() == [2, 1, 5, 0, 4, 3]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    d=st.integers(1, 5),
    group_size=st.integers(1, 9),
    seed=st.integers(0, 2**64),
    steps=st.lists(
        st.tuples(st.sampled_from(CRITERIA), st.integers(1, 12)), min_size=1, max_size=4
    ),
)
def test_any_enrichments_keep_every_block_latin(d, group_size, seed, steps):
    x = np.empty((0, d))
    for criterion, groups in steps:
        options = {"optimization": criterion}
        plan = make_plan(
            "grouped_lhs", d, seed=seed, group_size=group_size, size=group_size, options=options
        )
        before = x.copy()
        x = np.vstack([x, plan.extend(x, groups * group_size)])
        assert len(x) >= groups * group_size
        assert np.array_equal(x[: len(before)], before)
        assert is_open(x) and is_block_latin(x, group_size)
        assert np.array_equal(plan.ranks(x), np.floor(x * len(x)))


@pytest.mark.parametrize(("group_size", "n"), [(513, 1026), (5, 2560)])
def test_designs_optimised_in_several_windows_stay_latin(group_size, n):
    x = GroupedLHS(2, group_size=group_size, optimization="maximin", rng=0).random(n)
    assert is_block_latin(x, group_size)
    assert phi(x) < phi(GroupedLHS(2, group_size=group_size, rng=0).random(n))


def test_rows_past_the_limit_are_plain_and_latin(monkeypatch):
    monkeypatch.setattr(optimizer, "MAX_ROWS", 4)
    x = GroupedLHS(3, optimization="maximin", rng=0).random(64)
    assert np.array_equal(x, GroupedLHS(3, rng=0).random(64))


def test_a_large_design_is_latin():
    assert is_block_latin(GroupedLHS(2, group_size=3, rng=0).random(3 * 2**15), 3 * 2**8)


def test_each_row_is_uniform_and_its_inputs_independent():
    x = np.array([GroupedLHS(2, group_size=3, rng=seed).random(12) for seed in range(600)])
    assert stats.kstest(x.reshape(600, -1), "uniform").pvalue.min() > 1e-4
    assert np.abs(np.mean(12 * np.prod(x - 0.5, axis=2), axis=0)).max() < 4 / np.sqrt(600)


@pytest.mark.parametrize("criterion", SCORES)
def test_optimising_beats_plain_designs_after_every_group(criterion):
    x = GroupedLHS(5, optimization=criterion, rng=0).random(128)
    plain = [GroupedLHS(5, rng=seed).random(128) for seed in range(1, 10)]
    score = SCORES[criterion]
    for n in range(8, 129, 8):
        assert score(x[:n]) < np.median([score(other[:n]) for other in plain])


def test_swaps_beat_random_search_and_sobol():
    def draw(criterion):
        return GroupedLHS(8, group_size=16, optimization=criterion, rng=1).random(128)

    assert phi(draw("maximin")) < 0.85 * phi(draw("random_search"))
    assert qmc.discrepancy(draw("discrepancy")) < qmc.discrepancy(qmc.Sobol(8, rng=1).random(128))


@pytest.mark.parametrize("criterion", ["maximin", "discrepancy"])
def test_a_cold_search_ends_where_no_swap_helps(criterion):
    from prefect_uq.samplers.swaps import anneal

    rng = np.random.default_rng(0)
    x = np.ascontiguousarray(rng.random((3, 14)))
    anneal(
        x, 8, 6, np.arange(3), np.ones(14), criterion == "maximin", np.empty((0, 0)), 3000, 0.0, rng
    )
    score = SCORES[criterion]
    for k, a, b in np.ndindex(3, 6, 6):
        swapped = x.copy()
        swapped[k, [8 + a, 8 + b]] = x[k, [8 + b, 8 + a]]
        assert score(swapped.T) >= score(x.T) * (1 - 1e-9)


@pytest.mark.parametrize("criterion", SCORES)
def test_new_points_keep_away_from_given_ones(criterion):
    avoid = np.repeat(np.random.default_rng(0).random((10, 2)), 4, axis=0)

    def gap(seed, **extra):
        x = GroupedLHS(2, optimization=criterion, rng=seed, **extra).random(32)
        return cdist(avoid, x).min(axis=1).mean()

    assert np.mean([gap(seed, avoid=avoid) - gap(seed) for seed in range(5)]) > 0


@pytest.mark.parametrize("criterion", [None, "maximin", "discrepancy"])
@pytest.mark.parametrize("group_size", [5, 8, 40])
def test_rank_correlation_is_met_with_every_block_latin(criterion, group_size):
    wanted = target(6, (0, 1, 0.9), (2, 3, -0.5), (0, 2, 0.2), (1, 2, 0.2))
    n = 256 if group_size == 8 else 320
    x = GroupedLHS(
        6, group_size=group_size, optimization=criterion, correlation=wanted, rng=0
    ).random(n)
    assert is_block_latin(x, group_size)
    for rows in n // 4, n // 2, n:
        assert np.abs(stats.spearmanr(x[:rows]).statistic - wanted).max() < 0.03


def test_correlation_has_the_tails_of_a_gaussian_copula():
    x = GroupedLHS(2, correlation=target(2, (0, 1, 0.7)), rng=0).random(2**15)
    pearson = 2 * np.sin(np.pi * 0.7 / 6)
    normal = stats.multivariate_normal(cov=target(2, (0, 1, pearson)), seed=0)
    for level in 0.05, 0.3, 0.5:
        exact = normal.cdf([stats.norm.ppf(level)] * 2)
        assert np.mean(np.all(x < level, axis=1)) == pytest.approx(exact, rel=0.1)


def test_optimising_helps_a_correlated_design():
    def draw(criterion):
        wanted = target(5, (0, 1, 0.8))
        return GroupedLHS(5, optimization=criterion, correlation=wanted, rng=0).random(64)

    assert phi(draw("maximin")) < 0.8 * phi(draw(None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_size": 0}, "group_size must be a whole number"),
        ({"optimization": "best"}, "one of none, maximin"),
        ({"correlation": np.eye(2)}, r"shape \(3, 3\)"),
        ({"correlation": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"correlation": target(3, (0, 1, 0.9), (1, 2, 0.9))}, "not positive definite"),
        ({"avoid": [[2, 0, 0]]}, "unit cube"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GroupedLHS(3, **options)


@pytest.mark.slow
def test_numba_is_imported_late_and_needs_no_writable_cache():
    program = """
import sys
from prefect_uq.samplers import GroupedLHS, plans
plans.make_plan("grouped_lhs", 2, seed=0, group_size=8, size=8, options={"optimization": "maximin"})
GroupedLHS(2, correlation=[[1, 0.5], [0.5, 1]], rng=0).random(32)
print(sorted({"numba", "prefect", "zarr"} & set(sys.modules)))
from prefect_uq.samplers import swaps
print(swaps._kernel(0.75, 1.0), swaps._kernel.stats.cache_path)
"""
    # With only this locator and no folder for it, Numba has nowhere to cache.
    environment = os.environ | {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": "",
    }
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output.splitlines() == ["[]", "1.25 None"]
