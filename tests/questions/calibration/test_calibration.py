"""Calibration through whole campaigns, against posteriors that are known exactly."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import evaluate, finish, stop_reason, stored, within, write
from scipy import stats

from prefect_uq import Campaign, CampaignError, InputError, Study, revise
from prefect_uq.questions.calibration.check import batch_size

pytestmark = pytest.mark.slow

TIMES = np.arange(11.0)
MEASURED_AT = np.array([0.5, 1.5, 2, 3.25, 4])
MEASURED = np.array([1.1, 1.4, 1.9, 2.2, 2.7])
NOISE = 0.2
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
TARGET = {"posterior_error": 0.2}
CURVE = {"dimension": "t", "coordinates": TIMES}


def line(a, b, **others):
    return {"y": a[:, None] + b[:, None] * TIMES, "end": a + 10 * b}


def line_study(entry=None, inputs="ab", **tables):
    entry = entry or {"values": MEASURED, "coordinates": MEASURED_AT, "noise": NOISE}
    return Study(
        {name: stats.norm(0, 1) for name in inputs},
        {"outputs": {"y": CURVE, "end": {}}},
        **{"seed": 1, "observations": {"y": entry}, "stop": TARGET} | tables,
    )


def linear_posterior(slopes, measured, covariance):
    """The mean and covariance, given standard normal priors."""
    weighted = np.linalg.solve(covariance, slopes).T
    variance = np.linalg.inv(np.eye(slopes.shape[1]) + weighted @ slopes)
    return variance @ weighted @ measured, variance


def line_posterior(noise=NOISE):
    return linear_posterior(np.c_[np.ones(5), MEASURED_AT], MEASURED, noise**2 * np.eye(5))


def is_normal(found, mean, variance):
    quantiles = [found["quantiles"][str(level)] for level in LEVELS]
    return quantiles == pytest.approx(
        stats.norm(mean, variance**0.5).ppf(LEVELS), abs=0.2 * variance**0.5
    )


def calibration(result):
    return json.loads(json.dumps(result.summary()["calibration"], allow_nan=False))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    limits = {
        "high": {"output": "end", "above": 6},
        "both": {"when": "y[t == 10] > 6 and idle > 0"},
    }
    limits["never"] = {"output": "end", "above": 20}
    study = line_study(inputs=("a", "b", "idle"), probabilities=limits)
    folder = tmp_path_factory.mktemp("line")
    return study, folder, finish(study, folder, line)


def test_inputs_outputs_and_probabilities_after_the_data(fitted):
    found, (mean, variance) = calibration(fitted[2]), line_posterior()
    assert fitted[2].summary()["state"] == "converged" and found["posterior_error"] <= 0.2
    assert all(is_normal(found["inputs"][k], mean[i], variance[i, i]) for i, k in enumerate("ab"))
    assert is_normal(found["inputs"]["idle"], 0, 1) and found["uninformed"] == ["idle"]
    end = np.array([1, 10])
    assert is_normal(found["outputs"]["end"], end @ mean, end @ variance @ end)
    assert found["outputs"]["y"]["mean"] == pytest.approx(mean[0] + mean[1] * TIMES, abs=0.05)
    new = found["outputs"]["y"]["measurement_quantiles"]
    assert new["0.95"][0] == pytest.approx(
        stats.norm(mean[0], np.hypot(variance[0, 0] ** 0.5, NOISE)).ppf(0.95), abs=0.03
    )
    chance = stats.norm(end @ mean, np.sqrt(end @ variance @ end)).sf(6)
    high, both, never = found["probabilities"].values()
    assert within(high, chance) and high["high"] < 1.5 * chance and within(both, chance / 2)
    assert never["value"] == 0 < never["high"] < 0.002
    # The top-level results stay those before the data.
    assert within(fitted[2].summary()["probabilities"]["high"], stats.norm(0, 101**0.5).sf(6))


def test_only_a_first_design_is_spent_on_the_indices(fitted):
    tree = stored(fitted[1])
    assert (tree["runs/status"] == 2).sum() == 16
    assert set(tree["aimed/design/purpose"].values) == {"posterior"}
    assert tree["convergence/runs"].values.tolist() == [16]


def test_the_best_run_and_the_next_measurement(fitted):
    found, tree = calibration(fitted[2]), stored(fitted[1])
    x = np.vstack([tree["design/x"].values[:16], tree["aimed/design/x"].values])
    misses = np.sqrt(np.mean((x[:, :1] + x[:, 1:2] * MEASURED_AT - MEASURED) ** 2, axis=1))
    assert list(found["best_run"]["inputs"].values()) == x[misses.argmin()].tolist()
    assert found["best_run"]["residuals"]["y"]["rms"] == pytest.approx(misses.min())
    # The slope is told best by the latest time. The truth is a normal distribution's update.
    variance, end = line_posterior()[1], np.array([1, 10])
    left = 1 - (variance @ end)[1] ** 2 / variance[1, 1] / (end @ variance @ end + NOISE**2)
    best = next(one for one in found["next_measurements"] if one["output"] == "y")
    assert best["place"] == "t 10"
    assert best["narrowing"]["b"] == pytest.approx(1 - left**0.5, abs=0.05)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_posterior(fitted):
    import arviz

    posterior = fitted[2].posterior()
    assert posterior["a"].dims == ("chain", "draw") and posterior["a"].size >= 4000
    table = arviz.summary(posterior, round_to="none")
    assert table["mean"][["a", "b"]].values == pytest.approx(line_posterior()[0], abs=0.02)
    assert (table["r_hat"] < 1.01).all() and (table["ess_bulk"] > 2000).all()


def test_the_words_and_the_report(fitted, tmp_path, cli):
    text = repr(fitted[2])
    assert "The data say nothing about idle." in text and "aimed at the posterior" in text
    assert "5 measurements (1.1 to 2.7) from the study, at t 0.5 to 4" in text
    # The results before the data are labelled first, and are only sentences.
    before = text[text.index("First, before the data") : text.index("Now with the data")]
    assert "high" in before and "\n  " not in before and "50000" not in text
    assert cli("report", "none.toml", "--dir", fitted[1])[0] == 0
    page = (fitted[1] / "report.html").read_text()
    assert "what the measurements say</h1>" in page
    assert "The measurements of <code>y</code></h2>" in page and not {"\x02", "\x03"} & set(page)
    for title in ("The posterior", "The data, and the output before and after", "The residuals"):
        assert f'alt="{title}"' in page
    assert fitted[2].to_xarray()["calibration_outputs/y/quantiles"].dims == ("quantile", "t")


def test_a_resumed_campaign_is_the_same(fitted, tmp_path):
    study = fitted[0]
    while len(points := Campaign(study, tmp_path).ask()):
        for half in (points[1::2], points[::2]):
            Campaign(study, tmp_path).tell(evaluate(line, half))
    assert Campaign(study, tmp_path).result().summary() == fitted[2].summary()


def test_a_file_is_kept_followed_and_survives_damage(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"t": MEASURED_AT, "y": MEASURED})
    table.assign(y=MEASURED + 1).to_csv("m.csv", index=False)
    entry = {"file": "m.csv", "noise": NOISE}
    runs = finish(line_study(entry), "c", line).summary()["runs"]["done"]

    # An edited file needs no revision, and the stored runs answer before any new one is made.
    table.to_csv("m.csv", index=False)
    result = Campaign(line_study(entry), "c").result()
    assert result.summary()["runs"]["done"] == runs
    mean, variance = line_posterior()
    assert is_normal(calibration(result)["inputs"]["a"], mean[0], variance[0, 0])

    # Another noise is applied to the campaign's copy, even after a repair.
    (tmp_path / "m.csv").unlink()
    shutil.rmtree(tmp_path / "c/samples.zarr/calibration/draws/c")
    (tmp_path / "c/samples.zarr/zarr.json").unlink()
    result = finish(line_study(entry | {"noise": 0.4}), "c", line)
    mean, variance = line_posterior(0.4)
    assert is_normal(calibration(result)["inputs"]["a"], mean[0], variance[0, 0])
    assert any("m.csv could not be found" in text for text in result.summary()["warnings"])
    assert json.loads(cli("status", "none.toml", "--dir", "c", "--json")[1]) == result.summary()
    with pytest.raises(InputError, match="there is no such file"):
        Campaign(line_study(entry | {"column": "other"}), "c")

    # A revision keeps the copy, and learns from the carried runs.
    revise(study := line_study(entry, inputs="ba"), "c")
    mean, variance = line_posterior()
    assert is_normal(calibration(finish(study, "c", line))["inputs"]["b"], mean[1], variance[1, 1])

    result = Campaign(line_study(inputs="ba", observations={}, stop={}), "c").result()
    assert "calibration" not in result.summary()
    with pytest.raises(CampaignError, match=r"no \[observations\]"):
        result.posterior()


def test_without_a_target_imported_runs_answer(tmp_path):
    campaign = Campaign(line_study(stop={"max_runs": 0}), tmp_path)
    points = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 2)), columns=["a", "b"])
    campaign.import_runs(points.join(evaluate(line, points)))
    assert campaign.ask().empty
    found, (mean, variance) = calibration(campaign.result()), line_posterior()
    assert is_normal(found["inputs"]["b"], mean[1], variance[1, 1])
    assert found["posterior_error"] < 0.2 and found["error_parts"]["held_out"] is None
    assert "No runs within the posterior have been held out" in repr(campaign.result())


def test_cases_with_an_input_that_scatters(tmp_path):
    study = Study(
        {"k": stats.norm(0, 1), "wind": stats.norm(0, 1)},
        {"outputs": {"y": {}, "twice": {"formula": "2 * y"}}},
        seed=1,
        cases={"low": {"load": 1}, "high": {"load": 3}},
        observations={"twice": {"value": {"low": 2.4, "high": 5.0}, "noise": 0.4}},
        calibration={"inputs": ["k"]},
        probabilities={"over": {"when": "y / load > 1.3"}},
        stop=TARGET,
    )
    campaign = Campaign(study, tmp_path)
    while len(points := campaign.ask()):
        campaign.tell(points.assign(y=points.k * points.load + 0.5 * points.wind))
    found = calibration(result := campaign.result())
    mean, variance = linear_posterior(np.array([[1, 0.5], [3, 0.5]]), [1.2, 2.5], 0.04 * np.eye(2))
    assert list(found["inputs"]) == list(result.posterior()) == ["k"]
    assert is_normal(found["inputs"]["k"], mean[0], variance[0, 0])
    assert found["outputs"]["y"]["std"][1] == pytest.approx((9 * variance[0, 0] + 0.25) ** 0.5, 0.1)
    k, wind = (
        np.random.default_rng(0).normal([mean[0], 0], [variance[0, 0] ** 0.5, 1], (10**6, 2)).T
    )
    assert within(found["probabilities"]["over"], np.mean(k + np.maximum(wind / 2, wind / 6) > 1.3))
    assert f"From {result.summary()['runs']['done']} runs," in repr(result)
    assert "wind is not learnt, and counted as scatter" in repr(result)
    assert all(result.plot(kind).axes for kind in ("fit", "residuals", "pairs"))


def test_a_learnt_noise_from_repeats(tmp_path):
    values = [2.1, 1.7, 2.6, 2.0, 1.5, 2.3, 2.2, 1.9]
    entry = {"values": values, "noise": stats.loguniform(0.01, 10)}
    study = Study(
        {"a": stats.uniform(-10, 20)},
        {"outputs": ["y"]},
        seed=1,
        observations={"y": entry},
        stop=TARGET,
    )
    posterior = finish(study, tmp_path, lambda a: a).posterior()
    # With these priors, the mean has Student's distribution, and the variance an inverse gamma.
    student = stats.t(7, np.mean(values), stats.sem(values))
    variance = stats.invgamma(3.5, scale=3.5 * np.var(values, ddof=1))
    assert posterior["a"].quantile(LEVELS).values == pytest.approx(student.ppf(LEVELS), abs=0.03)
    noise = posterior["y_noise"].quantile(LEVELS).values
    assert noise == pytest.approx(variance.ppf(LEVELS) ** 0.5, abs=0.025)


def test_modes_a_ridge_a_category_and_an_edge(tmp_path):
    inputs = {name: stats.uniform(-2, 4) for name in "abcd"}
    inputs["kind"] = {"distribution": "categorical", "values": ["x", "y", "z"]}
    values = {"square": 1, "total": 0.5, "edge": 2.1, "level": 1}
    study = Study(
        inputs,
        {"outputs": list(values)},
        seed=1,
        observations={name: {"value": value, "noise": 0.1} for name, value in values.items()},
        stop=TARGET,
    )

    def model(a, b, c, d, kind):
        return {"square": a**2, "total": b + c, "edge": d, "level": 1.0 * (kind == "y")}

    found = calibration(result := finish(study, tmp_path, model))
    assert [mode["weight"] for mode in found["modes"]] == pytest.approx([0.5, 0.5], abs=0.05)
    assert found["inputs"]["kind"]["probabilities"]["y"] > 0.99
    assert (result.posterior()["kind"] == "y").mean() > 0.99
    for words in (
        "2 separate modes",
        "b and c are known only in combination: as one rises, the other falls",
        "d is pressed against the upper end",
    ):
        assert words in repr(result)
    assert len(result.plot("pairs").axes) == 15


def test_a_wrong_model_is_warned_of(tmp_path):
    at = np.linspace(0, 10, 80)
    entry = {"values": 0.3 * at + 0.5 * np.sin(at), "coordinates": at, "noise": 0.05}
    result = finish(line_study(entry), tmp_path, line)
    (warning,) = (text for text in result.summary()["warnings"] if "does not fit y" in text)
    assert "times as large as the stated noise and correlated along the series" in warning
    bands = calibration(result)["outputs"]["y"]["measurement_quantiles"]
    truth = 0.3 * TIMES + 0.5 * np.sin(TIMES)
    assert np.mean((bands["0.05"] < truth) & (truth < bands["0.95"])) >= 0.8


def test_a_long_dated_series_is_drawn_before_and_after_the_last_check(tmp_path):
    days = {"start": "2020-01-01", "stop": "2020-12-31", "count": 366}
    wave = np.sin(np.arange(366))
    study = Study(
        {"a": stats.norm()},
        {"outputs": {"y": {"dimension": "day", "coordinates": days}}},
        seed=1,
        observations={"y": {"values": wave, "noise": 0.1}},
        stop=TARGET,
    )

    def model(a):
        return np.outer(a, wave)

    campaign = Campaign(study, tmp_path)
    campaign.tell(evaluate(model, campaign.ask()))
    early = campaign.result()
    assert "worked out at the last check" in repr(early)
    for result in (early, finish(study, tmp_path, model)):
        whole, part = result.plot("fit").axes
        assert np.ptp(part.get_xlim()) == 89 and np.ptp(whole.get_xlim()) > 365


def test_a_region_in_which_runs_fail(tmp_path):
    def model(a, b):
        return {k: np.where(b > 0.5, np.nan, y.T).T for k, y in line(a, b).items()}

    limits = {"crash": {"output": "end", "above": 99, "crash_counts": True}}
    result = finish(line_study(probabilities=limits), tmp_path, model)
    assert result.summary()["state"] == "converged" and result.summary()["runs"]["failed"]
    draws = np.random.default_rng(0).multivariate_normal(*line_posterior(), 10**5)[:, 1]
    truth = draws[draws <= 0.5]
    found = result.posterior()["b"].quantile(LEVELS).values
    assert found == pytest.approx(np.quantile(truth, LEVELS), abs=0.2 * truth.std())
    assert calibration(result)["probabilities"]["crash"]["low"] == 0


def test_out_of_budget_and_before_any_run(tmp_path):
    study = line_study(stop=TARGET | {"max_runs": 16})
    early = Campaign(study, tmp_path).result()
    assert calibration(early)["inputs"]["a"]["mean"] is None
    with pytest.raises(CampaignError, match="no posterior yet"):
        early.posterior()
    assert calibration(finish(study, tmp_path, line))["outputs"]["end"]["mean"]
    assert stop_reason(tmp_path) == ("budget_exhausted", "untested_posterior")


def test_measurements_that_turn_out_not_to_fit_stall_with_the_cause(tmp_path):
    tables = {"seed": 1, "observations": {"y": {"values": [1, 2, 3], "noise": 1}}, "stop": TARGET}
    study = Study({name: stats.norm() for name in "ab"}, {"outputs": ["y", "end"]}, **tables)
    assert finish(study, tmp_path, line).summary()["runs"]["done"] == 16
    assert stop_reason(tmp_path) == ("stalled", "unfit_measurements")
    assert "but the output has 11 elements" in stored(tmp_path).attrs["reason"]["advice"]


def test_an_output_without_values_stalls(tmp_path):
    outputs = {"y": {}, "root": {"formula": "sqrt(-1 - y**2)"}}
    tables = {"seed": 1, "observations": {"root": {"value": 1, "noise": 1}}, "stop": TARGET}
    finish(Study({"a": stats.norm()}, {"outputs": outputs}, **tables), tmp_path, lambda a: a)
    assert stop_reason(tmp_path) == ("stalled", "too_few_runs")


def test_batches_suit_the_workers():
    sizes = [batch_size(16, workers) for workers in (None, 1, 3, 7, 12, 100)]
    assert sizes == [8, 8, 9, 7, 12, 16]
    assert batch_size(240, 4) == 20


def test_it_runs_through_the_flow(tmp_path, cli, server):
    write(
        tmp_path,
        s_toml="""
        seed = 1
        inputs.a = { distribution = "normal", mean = 0, std = 1 }
        simulator = { function = "m.py:f", outputs = ["y"] }
        observations.y = { file = "m.csv", noise = 1 }
        stop.posterior_error = 0.2
        execution.workers = 2
        """,
        m_py="def f(a):\n    return a\n",
        m_csv="y\n2\n",
    )
    status, out, error = cli("run", "s.toml", "--json")
    assert status == 0, error
    assert is_normal(json.loads(out)["calibration"]["inputs"]["a"], 1, 0.5)
    (tmp_path / "m.csv").write_text("y\n3\n")
    assert "measurements of y have changed" in cli("status", "s.toml")[2]
