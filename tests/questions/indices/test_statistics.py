"""The mean, standard deviation and quantiles: what they must hold, and must never pass."""

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import cube, exactly, finish, manual, unpack, within
from scipy import stats

from prefect_uq import Campaign
from prefect_uq.questions.indices.statistics import QUANTILES, of_runs
from prefect_uq.surrogates.rounding import is_remainder, varying


def quantiles(output):
    """Return every quantile with the ends of its interval."""
    ends = output["intervals"]["quantiles"]
    return np.array([[ends[k]["low"], v, ends[k]["high"]] for k, v in output["quantiles"].items()])


def fresh(d):
    return np.random.default_rng(0).random((4000, d))


@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.slow
def test_no_surrogate_runs_away_beyond_the_runs(tmp_path, seed):
    inputs = {"a": stats.norm(2, 1), "b": stats.uniform(0, 1)}
    study = manual(inputs, seed=seed, stop={"max_runs": 40})
    result = finish(study, tmp_path, lambda a, b: np.log(np.maximum(a, 0.05)) + b)
    output = result.summary()["outputs"]["y"]
    # By quadrature, the mean is 0.990 and the standard deviation 0.875.
    assert output["mean"] == pytest.approx(0.990, abs=0.06)
    assert output["std"] == pytest.approx(0.875, abs=0.2)
    assert result.predict({"a": -4, "b": 0})["y"][0] > -10


def test_statistics_that_the_runs_refute_give_way_to_the_runs(tmp_path):
    class OffAwayFromItsRuns:
        def fit(self, x, y):
            pass

        def predict(self, x):
            return x[:, 0] if len(x) <= 32 else np.full(len(x), 1.7)

    result = finish(
        manual(surrogate=OffAwayFromItsRuns(), stop={"max_runs": 32}), tmp_path, lambda a, b: a
    )
    output = result.summary()["outputs"]["y"]
    assert output["mean"] == pytest.approx(0.5, abs=0.01)
    assert "disagrees with the runs" in result.summary()["warnings"][0]
    assert output["index_error"] > 0.5


def test_a_released_campaigns_wild_mean_is_withheld_and_then_mended(tmp_path, cli):
    folder = unpack("format-1-ended", tmp_path)
    zarr.open_array(folder / "samples.zarr/sensitivity/y/mean")[...] = -8e15
    out = cli("status", "study.toml")[1]
    assert ("contradict its runs" in out, "e+15" in out) == (True, False)
    output = Campaign("study.toml").result().summary()["outputs"]["y"]
    assert within(output["intervals"]["mean"], 0.29 + 0.5)


@pytest.mark.parametrize(
    ("model", "floor", "ceiling"),
    [
        (lambda a, b, c: np.maximum(a + b * c - 0.7, 0), 0, np.inf),
        (lambda a, b, c: np.minimum(3 + 2 * a + b * c, 4.5), -np.inf, 4.5),
        (lambda a, b, c: np.exp(3 * np.tanh(9 * (a - b)) + c), 0, np.inf),
        (lambda a, b, c: 5 + np.tanh(12 * (a + b + 0.2 * c - 0.8)), -np.inf, 6 + 1e-6),
    ],
)
def test_nothing_passes_a_floor_or_ceiling(tmp_path, model, floor, ceiling):
    result = finish(manual(cube("abc"), **exactly(40)), tmp_path, model)
    found = np.r_[
        quantiles(result.summary()["outputs"]["y"]).ravel(), result.predict(fresh(3))["y"]
    ]
    assert floor <= found.min() <= found.max() <= ceiling


def test_an_output_that_has_not_yet_crossed_zero_keeps_its_tail(tmp_path):
    inputs, seen = {"a": stats.norm(2.2, 0.8), "b": stats.norm(0, 0.6)}, []
    study = manual(inputs, seed=1)
    result = finish(study, tmp_path, lambda a, b: seen.extend(a + b) or a + b)
    assert min(seen) > 0
    assert result.summary()["outputs"]["y"]["quantiles"]["0.01"] == pytest.approx(-0.126, abs=0.03)


def test_two_modes_keep_the_gap_between_them(tmp_path):
    study = manual(cube("abc"), surrogate={"method": "thin_plate"}, **exactly(64))
    result = finish(study, tmp_path, lambda a, b, c: 10.0 * (a + b > 1) + c)
    output = result.summary()["outputs"]["y"]
    for level, truth in (("0.05", 0.1), ("0.25", 0.5), ("0.75", 10.5), ("0.95", 10.9)):
        assert output["quantiles"][level] == pytest.approx(truth, abs=0.35)
    bars = result.plot("distribution").axes[0].patches[:40]
    assert sum(bar.get_height() * bar.get_width() for bar in bars if 2 < bar.get_x() < 9) < 0.03


def test_intervals_hold_a_lognormals_statistics_and_are_narrow(tmp_path):
    inputs = {"a": stats.norm(0, 0.3), "b": stats.norm(0, 0.4)}
    output = finish(manual(inputs), tmp_path, lambda a, b: np.exp(a + b)).summary()["outputs"]["y"]
    law, found = stats.lognorm(0.5), quantiles(output)
    assert within(output["intervals"]["mean"], law.mean())
    assert within(output["intervals"]["std"], law.std())
    assert ((found[:, 0] <= law.ppf(QUANTILES)) & (law.ppf(QUANTILES) <= found[:, 2])).all()
    assert np.ptp(found, axis=1).max() < 0.1


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(4)], ids=["normal", "gamma"])
def test_intervals_from_the_runs_alone_hold(law):
    found = of_runs(law.rvs((128, 1000), random_state=0))
    for (_, low, high), truth in (
        (found.mean, law.mean()),
        (found.std, law.std()),
        (found.quantiles, law.ppf(QUANTILES)[:, None]),
    ):
        assert np.mean((low <= truth) & (truth <= high), axis=-1).min() > 0.9


def test_an_element_that_only_rounding_moves_is_constant(tmp_path):
    s = np.linspace(0, 1, 5)
    result = finish(
        manual(), tmp_path, lambda a, b: np.outer(a, np.sin(np.pi * s)) + np.outer(b, s - s**2)
    )
    assert np.isnan(result.to_xarray()["sensitivity/y/first_by_element"].values[:, -1]).all()
    assert "constant in 2 of its 5 elements" in result.summary()["warnings"][0]


def test_a_balance_that_is_zero_on_paper_is_named_and_costs_no_runs(tmp_path):
    inputs = {"a": stats.uniform(0.1, 7), "b": stats.uniform(0.3, 900)}
    study = manual(inputs, ["balance", "z"], stop={"index_error": 0.02})
    summary = finish(
        study, tmp_path, lambda a, b: {"balance": (0.1 * a + b) - b - 0.1 * a, "z": a}
    ).summary()
    assert (summary["state"], summary["runs"]["done"]) == ("converged", 32)
    assert summary["outputs"]["balance"]["total"]["a"]["value"] is None
    assert "balance is zero but for rounding error" in summary["warnings"][0]


def test_a_remainder_is_told_from_a_small_output():
    a, b, c = np.random.default_rng(0).random((3, 32, 1))
    remainder = (a + b + c) - a - (b + c)
    printed = pd.Series(remainder.ravel()).map("{:.3e}".format).astype(float).to_numpy()[:, None]
    assert all(map(is_remainder, [remainder, remainder / (a + b), printed]))
    small = [1e-15 * a, 1e-15 * (a - b), (1e-20 * a).astype("f4").astype(float), np.round(9 * a)]
    small += [1e-12 * np.maximum(a - 0.5, 0), np.where(a < 0.5, 1e-12, 2e-12), 1e-12 * (a > 0.5)]
    assert all(varying(y).all() for y in small)


def test_a_small_mode_against_zero_keeps_every_quantile_above_it(tmp_path):
    def model(a, b):
        return np.where(1e4 * b % 1 < 0.08, 5 + 5 * a, 150 + 300 * a)

    study = manual(surrogate={"method": "polynomial_chaos"}, **exactly(96))
    output = finish(study, tmp_path, model).summary()["outputs"]["y"]
    assert min(ends["low"] for ends in output["intervals"]["quantiles"].values()) >= 0
