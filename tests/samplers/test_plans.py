import doctest
import importlib
import json
import pkgutil

import numpy as np
import pytest
from samplers.properties import is_latin, is_open
from scipy.stats import qmc

from prefect_uq import samplers
from prefect_uq.samplers.comparison import compare, draw
from prefect_uq.samplers.plans import METHODS, make_plan
from prefect_uq.samplers.subspaces import suggest_subspaces


def plan(method, d=3, size=64, group_size=8, correlation=None, **options):
    return make_plan(
        method,
        d,
        seed=0,
        group_size=group_size,
        size=size,
        options=options,
        correlation=correlation,
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_campaign_gets_the_same_design(method):
    d = 1 if method == "van_der_corput" else 3
    made = plan(method, d)
    rows = made.limit or 200
    x = np.empty((0, d))
    for wanted in 1, rows // 2, rows, rows:
        x = np.vstack([x, plan(method, d).extend(x, wanted)])
        assert len(x) >= wanted and len(x) % made.step == 0
    assert np.array_equal(x, made.extend(np.empty((0, d)), rows))
    assert is_open(x) and len(np.unique(x, axis=0)) == len(x)
    assert np.array_equal(draw(method, d, 64, seed=0, group_size=8, options={}), x[:64])

    assert np.array_equal(made.groups(len(x)), np.arange(len(x)) // 8)
    ranks = made.ranks(x)
    assert is_latin((ranks + 0.5) / len(x))
    assert np.array_equal(np.take_along_axis(np.sort(x, axis=0), ranks, axis=0), x)


def test_an_optimised_plan_matches_the_engine():
    made = plan("grouped_lhs", size=32, optimization="discrepancy")
    first = made.extend(np.empty((0, 3)), 32)
    x = np.vstack([first, made.extend(first, 72)])
    assert np.array_equal(x, samplers.GroupedLHS(3, optimization="discrepancy", rng=0).random(128))
    assert not np.array_equal(made.extend(first, 64, avoid=x[32:64]), x[32:64])


def test_folds_of_one_batch_are_even_and_spread_out():
    made = plan("full_factorial", d=2, size=625, group_size=50)
    x, groups = made.extend(np.empty((0, 2)), 625), made.groups(625)
    assert set(np.bincount(groups)) == {52, 53}
    assert all(np.ptp(x[groups == k], axis=0).min() > 0.7 for k in range(12))
    with pytest.raises(ValueError, match="one batch"):
        made.extend(x, 626)


def test_a_batch_of_another_size_is_not_continued():
    stored = plan("full_factorial", size=27).extend(np.empty((0, 3)), 27)
    with pytest.raises(ValueError, match="not whole batches of 64"):
        plan("full_factorial", size=64).extend(stored, 64)


def test_no_fold_spans_two_replicates():
    assert plan("lhs", size=6).groups(12).tolist() == [0, 0, 1, 2, 2, 3, 4, 4, 5, 6, 6, 7]


@pytest.mark.parametrize(
    ("stored", "message"),
    [(np.full((8, 3), 0.3), "not a Latin"), (np.ones((24, 3)), "not a whole")],
)
def test_a_damaged_store_is_not_extended(stored, message):
    with pytest.raises(ValueError, match=message):
        plan("grouped_lhs").extend(stored, 64)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("sobel", {}, "Did you mean 'sobol'"),
        ("grouped_lhs", {"optimisation": "maximin"}, "Did you mean 'optimization'"),
        ("random", {"leap": 3}, "It has none"),
        ("grouped_lhs", {"size": 30}, "24 or 32"),
        ("sobol", {"correlation": np.eye(3)}, "Use the method grouped_lhs"),
        ("sobol", {"scramble": "false"}, "true or false"),
        ("halton", {"leap": 10}, "such as 11"),
        ("van_der_corput", {}, "Use halton"),
        ("boslhs", {"d": 17}, "from 1 to 16"),
        ("boslhs", {"group_size": 6}, "4 or 8"),
        ("full_factorial", {"size": 100}, "64 or 125"),
        ("full_factorial", {"levels": [2, 3, 4]}, "24"),
        ("full_factorial", {"levels": [2, 3]}, "each of 3 inputs"),
        ("stratified", {"d": 9000}, r"about 2\^9000"),
        ("orthogonal_array", {"size": 36}, "25 or 49"),
        ("orthogonal_array", {"d": 11}, "121"),
        ("orthogonal_array", {"strength": 4}, "at least 4 inputs"),
        ("partially_stratified", {"d": 5, "subspaces": [3, 2], "size": 100}, "64 or 729"),
        ("partially_stratified", {"subspaces": [2, 2]}, "all 3 sampled inputs"),
        ("partially_stratified", {"subspaces": [[0, 1], [1, 2]]}, "exactly once"),
        ("partially_stratified", {"subspaces": "ab"}, "must list sizes"),
        ("improved_lhs", {"size": 10_000}, "too slow"),
        ("voronoi_lhs", {"size": 100_000}, "too slow"),
        ("subset", {"candidates": [[0.5] * 3, [0.2] * 3]}, "from 2 candidates"),
        ("subset", {"candidates": [[0, 1, 2]]}, "between 0 and 1"),
    ],
)
def test_bad_settings_are_refused_with_the_fix(method, settings, message):
    with pytest.raises(ValueError, match=message):
        plan(method, **settings)


def test_draw_gives_exactly_the_rows_asked_for():
    for method, n in ("sobol", 13), ("grouped_lhs", 24), ("boslhs", 4):
        assert draw(method, 2, n, seed=0, group_size=8, options={}).shape == (n, 2)
    with pytest.raises(ValueError, match="16 or 32"):
        draw("boslhs", 2, 24, seed=0, group_size=8, options={})


def test_compare_scores_what_it_can_and_says_why_not():
    rows = {row["method"]: row for row in json.loads(json.dumps(compare(7, 20, seed=0)))}
    x = draw("halton", 7, 20, seed=0, group_size=8, options={})
    assert rows["halton"]["centered"] == pytest.approx(qmc.discrepancy(x) ** 0.5)
    assert rows["halton"]["star"] is None and "star" in rows["halton"]["note"]
    assert rows["boslhs"]["phi_10"] is None and "16 or 32" in rows["boslhs"]["note"]
    assert rows["grouped_lhs:maximin"]["phi_10"] < rows["grouped_lhs"]["phi_10"]


def interactions(d, pairs):
    second = np.full((d, d), np.nan)
    for pair, value in pairs.items():
        second[pair] = value
    return second, second - 0.01


def test_suggested_subspaces_follow_the_significant_interactions():
    indices = interactions(6, {(0, 3): 0.2, (3, 5): 0.15, (0, 5): 0.1, (1, 2): 0.005})
    assert suggest_subspaces(*indices, 216) == [[0, 3, 5], [1], [2], [4]]
    assert suggest_subspaces(*indices, 4) == [[0, 3], [1], [2], [4], [5]]
    assert suggest_subspaces(*interactions(2, {}), 100) == [[0], [1]]


@pytest.mark.parametrize("n", [2, 9, 40, 100, 700])
def test_a_design_of_about_the_size_exists_for_each_suggestion(n):
    for seed in range(10):
        second = np.random.default_rng(seed).random((9, 9)) ** 12
        parts = suggest_subspaces(second, second - 0.01, n)
        power = np.lcm.reduce([len(part) for part in parts])
        size = next(k**power for k in range(2, 1000) if n / 1.5 <= k**power <= n * 1.5)
        x = samplers.PartiallyStratified(parts, latinized=True, rng=0).random(size)
        assert x.shape == (size, 9) and is_latin(x)


def test_docstring_examples():
    names = [
        found.name for found in pkgutil.walk_packages(samplers.__path__, "prefect_uq.samplers.")
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)
