"""The indices and predictions from awkward tables, against the tables' own variances."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, manual, write

from prefect_uq import Campaign, InputError, Study, analyse

SHAPES = [(510, 290, 7), (560, 320, 7), (610, 410, 7), (640, 340, 7), (660, 250, 3), (710, 270, 3)]
ALONE = TWO_INPUTS + '[simulator]\noutputs = ["y"]\n[stop]\nmax_runs = 0'


def share_between(runs, columns):
    """The first-order index of some columns of a fully crossed table."""
    return runs.groupby(columns).y.transform("mean").var() / runs.y.var()


def first_order(result):
    return {name: i["value"] for name, i in result.summary()["outputs"]["y"]["first"].items()}


def scattered(rows=24):
    runs = pd.DataFrame(np.random.default_rng(0).random((rows, 2)).round(4), columns=["a", "b"])
    return runs.assign(y=runs.a + 2 * runs.b)


@pytest.mark.slow
def test_a_catalogues_key_carries_the_index_of_the_whole_item():
    runs = pd.DataFrame([(*s, g / 20) for s in SHAPES for g in range(12)], columns=list("awhg"))
    runs["y"] = runs.h * runs.w / 80 + 12 * runs.g
    expected = {"a": share_between(runs, "a"), "g": share_between(runs, "g")}
    assert first_order(analyse(runs, "y")) == pytest.approx(expected, abs=0.01)
    named = first_order(analyse(runs, "y", inputs=list("awhg")))
    assert named["a+w+h"] == pytest.approx(expected["a"], abs=0.01)


@pytest.mark.slow
def test_columns_that_only_together_tell_the_item_become_one_input(cli):
    sizes = [(100, 4), (100, 6), (150, 6), (150, 8.5), (200, 8.5), (200, 4)]
    runs = pd.DataFrame([(*s, q / 7) for s in sizes for q in range(10)], columns=["d", "t", "q"])
    runs["y"] = runs.d * runs.t / 500 + runs.q
    runs.to_csv("runs.csv", index=False)
    first = json.loads(cli("analyse", "runs.csv", "--output", "y", "--json")[1])["outputs"]["y"]
    assert first["first"]["d+t"]["value"] == pytest.approx(
        share_between(runs, ["d", "t"]), abs=0.01
    )
    assert cli("predict", "runs.toml", "runs.csv", "-o", "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").y, runs.y, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "between", "model"),
    [
        ([5, 8.75, 12.5, 16.25, 20], 10, lambda h: 2 * h),
        ([1, 2, 5, 10, 50], 30, lambda h: h / 2),
        ([1, 10, 100, 1000], 500, lambda h: (h / 200) ** 2),
        ([1, 2, 4, 8, 16, 32], 24, np.sqrt),
        ([1, 2, 3, 4, 5], 2.3, lambda h: h**2),
        ([-3, 0.5, 9], 4, lambda h: h),
        ([1e-4, 1e-3, 1e-2, 0.1, 1], 0.03, np.log),
    ],
)
def test_a_sweep_has_the_tables_indices_and_predicts_between_its_levels(levels, between, model):
    runs = pd.DataFrame(product(levels, [0.4, 0.5, 0.6, 0.7, 0.8]), columns=["h", "w"])
    runs["y"] = model(runs.h) + 20 * runs.w
    result = analyse(runs, "y")
    expected = {name: share_between(runs, name) for name in "hw"}
    assert first_order(result) == pytest.approx(expected, abs=0.01)
    with pytest.warns(UserWarning, match="between the levels of h, w"):
        predicted = result.predict({"h": between, "w": 0.65}).y[0]
    assert predicted == pytest.approx(model(between) + 13, abs=0.02 * runs.y.std())


def test_a_discrete_input_reaches_the_simulator_as_written(tmp_path):
    sizes = {"distribution": "discrete", "values": [-2, 0.5, 10], "weights": [1, 1, 2]}
    points = Campaign(manual({"h": sizes, "k": sizes}), tmp_path).ask()
    assert points.h.value_counts(normalize=True).to_dict() == {10: 0.5, -2: 0.25, 0.5: 0.25}
    with pytest.raises(InputError, match="rising numbers"):
        Study({"h": sizes | {"values": [3, 1, 2]}}, {"outputs": ["y"]})


@pytest.mark.parametrize(("inputs", "steps"), [("ab", 5), ("abc", 9)])
def test_a_one_at_a_time_sweep_never_converges(inputs, steps):
    lines = [np.where(axis, t, 1) for axis in np.eye(len(inputs)) for t in np.linspace(0, 2, steps)]
    runs = pd.DataFrame(lines, columns=list(inputs))
    summary = analyse(runs.assign(y=runs.a * runs.b), "y").summary()
    assert summary["state"] != "converged"
    assert summary["outputs"]["y"]["total"]["a"]["high"] > 0.57


@pytest.mark.slow
def test_no_order_of_the_rows_changes_the_answer():
    runs = scattered(16).assign(material=["steel", "timber"] * 8)
    runs["y"] += 0.5 * (runs.material == "steel") + 0.2 * np.sin(3 * runs.a)
    orders = (runs, runs.sort_values("y"), runs.sort_values("material"))
    outputs = [analyse(table, "y").summary()["outputs"]["y"] for table in orders]
    for output in outputs:
        assert output["cv_error"] == pytest.approx(outputs[0]["cv_error"], abs=1e-3)
        assert output["total"]["a"] == pytest.approx(outputs[0]["total"]["a"], abs=1e-3)
    assert outputs[0]["cv_error"] < 0.05


@pytest.mark.slow
def test_units_are_converted_kept_in_the_study_and_used_by_predict(cli, tmp_path):
    runs = scattered()
    gaps = [f"{a / 1000:.7f} m" if k % 3 else f"{a}mm" for k, a in enumerate(runs.a)]
    runs.assign(a=gaps, y=[f"${y:.4f}" for y in runs.y]).to_csv("runs.csv", index=False)
    assert "cells in mm are converted" in cli("analyse", "runs.csv", "--output", "y")[1]
    write(tmp_path, points_csv="a,b\n0.05 cm,0.5")
    assert cli("predict", "runs.toml", "points.csv", "-o", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").loc[0, ["a", "y"]].tolist() == pytest.approx([0.0005, 1.5])


def test_import_needs_the_studys_unit_to_read_a_number_with_one(cli, tmp_path):
    runs = scattered()
    runs.assign(a=[f"{1000 * a:g} mm" for a in runs.a]).to_csv("runs.csv", index=False)
    path = write(tmp_path, study_toml=ALONE)
    assert "has a unit, and the study gives a none" in cli("import", path, "runs.csv")[2]
    write(tmp_path, metres_toml=ALONE.replace("high = 1", 'high = 1, units = "m"', 1))
    assert cli("import", "metres.toml", "runs.csv")[0] == 0
    assert first_order(Campaign("metres.toml").result())["a"] == pytest.approx(0.2, abs=0.01)


def test_import_leaves_out_statistics_and_incomplete_rows_and_says_so(cli, tmp_path, caplog):
    runs = scattered()
    runs.loc[3, "a"] = np.nan
    table = pd.concat([runs, runs.describe()])
    table.to_csv("runs.csv")
    status, out, _ = cli("import", write(tmp_path, study_toml=ALONE), "runs.csv")
    assert (status, "Imported 23 runs." in out, "a has no value in row 5" in out) == (0, True, True)
    assert "--keep-rows 26 27 28 29 30 31 32 33" in out
    assert "Imported 1 run." in cli("import", "study.toml", "runs.csv", "--keep-rows", 27)[1]
    assert Campaign("study.toml", tmp_path / "python").import_runs(table) == 23
    assert "are left out: row count" in caplog.text


@pytest.mark.slow
def test_every_command_reads_a_named_encoding(cli, tmp_path):
    runs = scattered().rename(columns={"a": "толщина", "y": "прогиб"})
    runs.to_csv("runs.csv", index=False, encoding="cp1251")
    analysis, named = ("analyse", "runs.csv", "--output", "прогиб"), ("--encoding", "cp1251")
    assert "--encoding" in cli(*analysis)[2]
    assert "толщина is uniform" in cli(*analysis, *named)[1]
    for command in ("import", "predict"):
        assert cli(command, "runs.toml", "runs.csv")[0] == 2
        assert cli(command, "runs.toml", "runs.csv", *named)[0] == 0
    assert "толщина" in repr(analyse("runs.csv", "прогиб", encoding="cp1251"))
    path = write(tmp_path, asked_toml=TWO_INPUTS + '[simulator]\noutputs = ["прогиб"]')
    Campaign(path).ask().assign(прогиб=1.5).to_csv("told.csv", encoding="cp1251")
    assert "32 new results" in cli("tell", path, "told.csv", *named)[1]


def test_windows_1252_is_shown_as_an_assumption(cli):
    scattered().rename(columns={"a": "Höhe"}).to_csv("runs.csv", index=False, encoding="cp1252")
    out = cli("analyse", "runs.csv", "--output", "y")[1]
    assert all(words in out for words in ("Windows-1252", "--encoding", "Höhe is uniform"))


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_the_studys_encoding_is_the_default_for_a_table_that_is_not_unicode(
    cli, tmp_path, encoding
):
    study = TWO_INPUTS + '[simulator]\noutputs = ["прогиб"]\nencoding = "cp1251"'
    scattered().rename(columns={"y": "прогиб"}).to_csv("runs.csv", index=False, encoding=encoding)
    out = cli("import", write(tmp_path, study_toml=study), "runs.csv")[1]
    assert out == "Imported 24 runs.\n"
