"""Imported runs that predict each other must not flatter the surrogate."""

import numpy as np
import pandas as pd
import pytest
from helpers import cube, evaluate, exactly, finish, manual
from SALib.sample import morris, sobol
from scipy import optimize, stats

from prefect_uq import Campaign
from prefect_uq.analysis.clusters import fold_imported
from prefect_uq.surrogates.base import NO_FOLD

NAMES = list("abcd")
PROBLEM = {"num_vars": 4, "names": NAMES, "bounds": [[0, 1]] * 4}


def model(a, b, c, d):
    return np.abs(4 * a - 2) * (np.abs(4 * b - 2) + 1) + 0.3 * np.sin(9 * c) + 0.05 * d


def optimisers_path():
    path = []
    optimize.minimize(
        lambda x: path.append(x.copy()) or model(*x),
        [0.8, 0.7, 0.3, 0.6],
        method="Nelder-Mead",
        bounds=[(0, 1)] * 4,
        options={"maxfev": 100},
    )
    return np.array(path)


SWEEP = np.linspace(0.02, 0.98, 20)[:, None]
DESIGNS = {
    "saltelli": lambda: sobol.sample(PROBLEM, 8, seed=1),
    "morris": lambda: morris.sample(PROBLEM, 20, seed=1),
    "one at a time": lambda: np.vstack([np.where(axis, SWEEP, 0.4) for axis in np.eye(4)]),
    "grid": lambda: np.stack(np.meshgrid(*[[0.1, 0.5, 0.9]] * 4), axis=-1).reshape(-1, 4),
    "optimiser": optimisers_path,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_cv_error_tells_the_error_at_fresh_points(tmp_path, design):
    old, ratios = pd.DataFrame(DESIGNS[design](), columns=NAMES), []
    fresh = np.random.default_rng(0).random((2000, 4))
    for seed in range(3):
        study = manual(cube(NAMES), seed=seed, surrogate={"method": "kriging"}, **exactly(48))
        Campaign(study, tmp_path / str(seed)).import_runs(old.join(evaluate(model, old)))
        result = finish(study, tmp_path / str(seed), model)
        error = np.std(result.predict(fresh)["y"] - model(*fresh.T)) / model(*fresh.T).std()
        ratios.append(result.summary()["outputs"]["y"]["cv_error"] / error)
        # The design's 48 runs alone give about 0.1.
        assert error < 0.2
    # Holding out a sixth of the design errs on the safe side.
    assert 0.7 < stats.gmean(ratios) < 3
    assert "imported runs cluster" in result.summary()["warnings"][0]


@pytest.mark.slow
def test_a_few_fresh_runs_cannot_vouch_for_a_grid(tmp_path):
    study = manual(cube(NAMES), design={"initial_groups": 1})
    old = pd.DataFrame(DESIGNS["grid"](), columns=NAMES)
    Campaign(study, tmp_path).import_runs(old.assign(y=old.a + old.b))
    summary = finish(study, tmp_path, lambda a, b, c, d: a + b).summary()
    assert (summary["state"], summary["runs"]["done"]) == ("converged", 81 + 24)


@pytest.mark.parametrize("base_rows", [8, 256])
def test_each_saltelli_block_is_held_out_whole(base_rows):
    unit = sobol.sample(PROBLEM, base_rows, seed=1)
    folds, weights = fold_imported(unit, np.arange(len(unit)) % (len(unit) // 8))
    # A, then each AB, which differs from it in one input.
    assert (np.ptp(folds.reshape(base_rows, -1)[:, :5], axis=1) == 0).all()
    assert base_rows * 0.9 <= weights.sum() <= 2 * base_rows


@pytest.mark.parametrize(
    ("n", "d", "digits"), [(60, 2, 17), (1000, 3, 3), (300, 30, 2), (64, 1, 17)]
)
def test_scattered_runs_all_count(n, d, digits):
    for unit in (
        np.random.default_rng(0).random((n, d)),
        stats.qmc.LatinHypercube(d, rng=0).random(n),
    ):
        assert fold_imported(unit.round(digits), np.arange(n) % 8)[1].sum() > 0.93 * n


def test_runs_from_a_narrower_range_only_train():
    unit = 0.3 + 0.4 * np.random.default_rng(0).random((100, 3))
    assert set(fold_imported(unit, np.arange(100) % 13)[0]) == {NO_FOLD}
