"""Results from runs that exist already: import, analyse and predict."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, cube, exactly, finish, holds, manual, within, write
from scipy import stats

from prefect_uq import Campaign, InputError, Study, analyse
from prefect_uq.study.estimation import fit_continuous
from prefect_uq.surrogates.kriging import likelihood

ALONE = f'{TWO_INPUTS}[simulator]\noutputs = ["y"]\n'


def table(rows=60, names="ab", seed=0):
    frame = pd.DataFrame(
        np.random.default_rng(seed).random((rows, len(names))), columns=list(names)
    )
    return frame.assign(y=frame.a + 2 * frame.b)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["[stop]\nmax_runs = 0", "[design]\ninitial_groups = 1"])
def test_imported_runs_alone_give_indices_a_report_and_predictions(tmp_path, cli, setting):
    path = write(tmp_path, study_toml=ALONE + setting, points_csv="b,a\n0.5,0.25\n0.5,3")
    table().to_csv("runs.csv", index=False)
    assert cli("import", path, "runs.csv")[0] == 0
    summary = json.loads(cli("status", path, "--json")[1])
    assert summary["runs"] == {"done": 60, "failed": 0, "pending": 0}
    assert (summary["state"], holds(summary["outputs"]["y"], "first", [0.2, 0.8])) == (
        "converged",
        True,
    )
    assert cli("report", path)[0] == 0
    status, _, error = cli("predict", path, "points.csv", "-o", "out.csv")
    assert (status, "1 of 2 points lie outside" in error, "line 3" in error) == (0, True, True)
    found = pd.read_csv("out.csv")
    assert list(found) == ["a", "b", "y", "y_low", "y_high"]
    assert found.y_low[0] <= 1.25 <= found.y_high[0] < 1.26
    assert cli("run", path)[0] == (0 if "max_runs" in setting else 2)


def test_rows_outside_are_kept_unless_none_is_inside(tmp_path, cli):
    path = write(tmp_path, study_toml=ALONE + "[stop]\nmax_runs = 0")
    (table() * 1000).to_csv("millimetres.csv", index=False)
    assert "check the table's units" in cli("import", path, "millimetres.csv")[2]
    (table(100) * 1.3).to_csv("wider.csv", index=False)
    assert "lie outside the inputs' distributions" in cli("import", path, "wider.csv")[1]
    summary = Campaign(path).result().summary()
    assert (summary["runs"]["done"], summary["outputs"]["y"]["mean"]) == (
        100,
        pytest.approx(1.5, abs=1e-3),
    )


def test_another_campaigns_folder_is_imported(tmp_path, cli):
    finish(manual(), tmp_path / "old.uq", lambda a, b: a + 2 * b)
    assert "Imported 32 runs" in cli("import", write(tmp_path, study_toml=ALONE), "old.uq")[1]
    with pytest.raises(InputError, match="its runs vary b"):
        Campaign(manual(cube("a")), tmp_path / "fewer").import_runs(tmp_path / "old.uq")


def test_failed_new_runs_do_not_stop_a_campaign_that_need_not_stop(tmp_path):
    Campaign(manual(), tmp_path / "rich").import_runs(table())
    summary = finish(manual(), tmp_path / "rich", lambda a, b: a * np.nan).summary()
    assert (summary["state"], summary["runs"]["failed"]) == ("converged", 32)
    tolerant = manual(stop={"max_failed_share": 1, "max_runs": 48})
    summary = finish(tolerant, tmp_path / "tolerant", lambda a, b: a * np.nan).summary()
    assert (summary["state"], summary["runs"]["failed"]) == ("failed", 48)


def test_a_failure_value_marks_runs_as_failed(tmp_path):
    study = Study(cube(), {"outputs": ["y"], "failure_value": -999}, seed=0)
    runs = table()
    assert (
        Campaign(study, tmp_path).import_runs(runs.assign(y=runs.y.mask(runs.index < 5, -999)))
        == 55
    )
    summary = finish(
        study, tmp_path, lambda a, b: np.where(1e4 * a % 1 < 0.1, -999, a + 2 * b)
    ).summary()
    assert summary["runs"]["failed"] > 0
    assert holds(summary["outputs"]["y"], "first", [0.2, 0.8])


@pytest.mark.slow
def test_analyse_needs_only_a_table_and_its_study_can_go_on(tmp_path, cli):
    rng, n = np.random.default_rng(0), 150
    runs = pd.DataFrame(
        {"Run": np.arange(n) + 7, "name": [f"case {k}" for k in range(n)], "g": 9.81}
    )
    runs = runs.assign(width=rng.uniform(2, 5, n), load=rng.normal(100, 10, n))
    runs = runs.assign(rock=rng.choice(["clay", "=sand"], n), half=runs.width / 2)
    runs["y"] = runs.width + runs.load / 10 + 2 * (runs.rock == "clay")
    runs.loc[:2, "y"] = -999
    runs.to_csv("old runs.csv", sep=";", decimal=",", index=False)
    assert "--failure-value=-999" in cli("analyse", "old runs.csv", "--output", "y")[1]
    status, out, said = cli(
        "analyze", "old runs.csv", "--output", "y", "--failure-value", "-999", "--json"
    )
    summary = json.loads(out)
    assert (status, list(summary["outputs"]["y"]["total"])) == (0, ["width", "load", "rock"])
    assert holds(summary["outputs"]["y"], "total", np.array([0.75, 1, 1]) / 2.75)
    assert within(summary["outputs"]["y"]["intervals"]["mean"], 14.5)
    for words in ("low = 2 and high = 5", "load is normal", "Run is left out", "half is left out"):
        assert words in said
    assert (tmp_path / "old runs-2.uq/report.html").exists()
    path = tmp_path / "old runs-2.toml"
    path.write_text(path.read_text().replace("max_runs = 0", "max_runs = 8\ncv_error = 1e-30"))
    assert list(Campaign(path).ask()) == ["width", "load", "rock"]


def test_dependent_columns_are_never_taken_as_independent():
    x = np.random.default_rng(0).multivariate_normal(
        [0] * 3, [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], 300
    )
    runs = pd.DataFrame(x, columns=list("abc")).assign(y=x.sum(axis=1))
    output = analyse(runs, "y").summary()["outputs"]["y"]
    assert (list(output["total"]), holds(output, "total", [3.6 / 4.6, 1 / 4.6])) == (
        ["a+b", "c"],
        True,
    )
    bent = runs.assign(b=runs.a**2 + runs.b)
    summary = analyse(bent.assign(y=bent.a + bent.b + bent.c), "y").summary()
    assert list(summary["outputs"]["y"]["total"]) == ["a+b", "c"]
    assert "a rank correlation cannot describe" in summary["warnings"][-1]


def test_repeated_rows_that_differ_are_noise():
    runs = pd.concat([table(80)] * 2, ignore_index=True)
    runs["y"] += np.random.default_rng(1).normal(0, 0.3, 160)
    assert within(analyse(runs, "y").summary()["outputs"]["y"]["noise"], 0.09 / (0.09 + 5 / 12))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda runs: runs[:5], "at least 8 rows"),
        (lambda runs: runs.rename(columns={"y": "yy"}), "Did you mean 'yy'"),
        (lambda runs: runs.assign(b=[*runs.b[:59], "0.5.1"]), "row 59, column 'b'.*--ignore b"),
        (lambda runs: runs.assign(a=1, b=2), "no column that could be an input"),
    ],
)
def test_a_table_that_cannot_be_analysed_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        analyse(change(table()), "y")


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (stats.uniform(-3, 10), "uniform"),
        (stats.loguniform(1e-3, 10), "loguniform"),
        (stats.norm(2e11, 1e10), "normal"),
        (stats.lognorm(0.8), "lognormal"),
        (stats.expon(), "empirical"),
    ],
)
def test_a_columns_distribution_is_recognised(law, name):
    spec = fit_continuous(law.rvs(500, random_state=0))
    fitted = Study({"x": spec}, {"outputs": ["y"]}).inputs["x"]
    levels = np.array([0.1, 0.5, 0.9])
    assert spec["distribution"] == name
    np.testing.assert_allclose(law.cdf(fitted.quantile(levels)), levels, atol=0.04)


def test_prediction_intervals_follow_the_noise_and_tune_nothing(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)

    def model(a, b):
        return 4 * a + b + (0.05 + 0.5 * a) * rng.normal(size=len(a))

    finish(study := manual(surrogate={"method": "kriging"}, **exactly(256)), tmp_path, model)
    monkeypatch.delattr(likelihood, "minimize")
    fresh = table(2000, seed=1)
    found, y = (
        Campaign(study, tmp_path).result().predict(fresh, intervals=True),
        model(fresh.a, fresh.b),
    )
    assert 0.92 < ((found.y_low <= y) & (y <= found.y_high)).mean() < 0.98
    widths = found.y_high - found.y_low
    assert widths[fresh.a > 0.8].mean() > 2 * widths[fresh.a < 0.2].mean()


def test_a_grid_alone_gives_values_but_vouches_for_none(tmp_path):
    a, b = np.reshape(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), (2, -1))
    campaign = Campaign(manual(stop={"max_runs": 0}), tmp_path)
    campaign.import_runs(pd.DataFrame({"a": a, "b": b, "y": a + 2 * b}))
    result = campaign.result()
    summary, output = result.summary(), result.summary()["outputs"]["y"]
    assert (summary["state"], output["cv_error"]) == ("budget_exhausted", None)
    assert output["total"]["b"] == {"value": pytest.approx(0.8, abs=0.01), "low": 0, "high": 1}
    assert "surrogate of unknown error" in repr(result)
    predicted = result.predict({"a": 0.3, "b": 0.3}, intervals=True).iloc[0]
    assert (predicted.y, predicted.isna().sum()) == (pytest.approx(0.9), 2)


def test_rows_that_fail_in_one_region_are_named(caplog):
    runs = table(400)
    result = analyse(runs.assign(y=runs.y.mask(runs.a > 0.5, -1)), "y", failure_value=-1)
    assert "They cluster" in caplog.text
    assert holds(result.summary()["outputs"]["y"], "total", [1 / 17, 16 / 17])
