"""Rows of statistics are made with pandas, and must be told from the runs by their values."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from prefect_uq.files.columns import cells_of_frame
from prefect_uq.files.summary_rows import find_runs


def runs_of(x):
    runs = pd.DataFrame(x, columns=["a", "b", "c"])
    return runs.assign(y=runs.a * runs.b + runs.c)


SCATTERED = runs_of(np.random.default_rng(0).uniform([10, 0, -1], [12, 1, 5], (40, 3)))
GRID = runs_of(list(product([1.0, 2, 3], repeat=3)))
STATISTICS = {
    "describe": lambda runs: runs.describe(),
    "four": lambda runs: runs.agg(["mean", "std", "min", "max"]),
    "sum": lambda runs: runs.agg(["sum"]),
    "mean": lambda runs: runs.agg(["mean"]),
    "extremes": lambda runs: runs.agg(["min", "max"]),
}


def is_run(table, **options):
    return find_runs(cells_of_frame(table), ["a", "b", "c"], ["y"], **options)[0].tolist()


@pytest.mark.parametrize("statistics", STATISTICS)
@pytest.mark.parametrize("place", [0, 17, 40])
@pytest.mark.parametrize("labels", ["english", "foreign", "none"])
def test_statistics_are_found_anywhere_with_any_label(statistics, place, labels):
    extra = STATISTICS[statistics](SCATTERED)
    names = list(extra.index) if labels == "english" else list("αβγδεζηθ")[: len(extra)]
    runs, extra = SCATTERED.assign(case=range(40)), extra.assign(case=names)
    table = pd.concat([runs[:place], extra, runs[place:]], ignore_index=True).round(3)
    expected = [True] * place + [False] * len(extra) + [True] * (40 - place)
    assert is_run(table.drop(columns="case") if labels == "none" else table) == expected


@pytest.mark.parametrize("runs", [SCATTERED, GRID])
def test_labelled_statistics_are_found_in_a_shuffled_table(runs):
    table = pd.concat([runs, runs.describe(), runs.agg(["skew", "sum"])])
    table = table.sample(frac=1, random_state=0)
    assert is_run(table) == [not isinstance(label, str) for label in table.index]


def test_means_of_groups_and_a_mixed_total_are_found():
    parts = [
        part for rows in (SCATTERED[:20], SCATTERED[20:]) for part in (rows, rows.agg(["mean"]))
    ]
    total = SCATTERED.mean().to_frame("Total").T.assign(y=SCATTERED.y.sum())
    assert is_run(pd.concat([*parts, total])) == ([True] * 20 + [False]) * 2 + [False]


@pytest.mark.parametrize(
    "runs",
    [
        GRID,
        pd.concat([GRID, GRID], ignore_index=True),
        runs_of([*product([-1.0, 1], repeat=3), (0, 0, 0)]),
        runs_of(qmc.Sobol(3, scramble=False).random(64)[1:]),
        runs_of(np.outer(np.linspace(1, 2, 21), [1, 2, 3])),
        *(runs_of(np.random.default_rng(seed).random((30, 3))).round(2) for seed in range(20)),
    ],
)
def test_real_runs_at_a_designs_centre_or_corner_stay(runs):
    assert all(is_run(runs))


def test_a_run_that_is_only_named_like_a_statistic_stays_with_a_note():
    table = SCATTERED.assign(case=[*(f"c{k}" for k in range(39)), "max"])
    found, notes = find_runs(cells_of_frame(table), ["a", "b", "c"], ["y"])
    assert (found.all(), "labelled like a statistic" in notes[0]) == (True, True)


def test_a_row_can_be_kept():
    assert all(is_run(pd.concat([SCATTERED, SCATTERED.agg(["mean"])]), keep=["mean"]))


def test_a_label_in_an_inputs_cell_percentiles_and_a_remark_are_found():
    extra = [SCATTERED.agg(["std"]), SCATTERED.quantile([0.95]), pd.DataFrame({"a": ["by Ann"]})]
    table = pd.concat([SCATTERED, *extra], ignore_index=True).astype({"a": object})
    table.loc[40:41, "a"] = ["Hajonta", "P95"]
    assert is_run(table) == [True] * 40 + [False] * 3
