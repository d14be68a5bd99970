"""Outputs that are formulas of inputs and of other outputs."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, cube, evaluate, exactly, finish, holds, manual, stored, write

from prefect_uq import Campaign, InputError, Study, revise
from prefect_uq.campaign.loop import Loop
from prefect_uq.repair.opening import open_to_read
from prefect_uq.simulators.command_setup import CommandSetup
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.writing import as_stored, as_toml

CURVE = {"dimension": "time", "coordinates": [0.0, 1.0, 2.0, 3.0], "coordinate_units": "s"}


def outputs(**formulas):
    return {"y": {}} | {name: {"formula": text} for name, text in formulas.items()}


def model(a, b, **_):
    return a + 2 * b


def values_after_telling(study, folder, function):
    """Record the first runs without checking them, and return the points and stored outputs."""
    points = Campaign(study, folder).ask()
    with (loop := Loop(study, folder)).writing():
        loop.tell(evaluate(function, points))
    return points, stored(folder)["outputs"].to_dataset()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (outputs(c="d", d="c + y"), "c.formula: goes in a circle: c needs d, which needs c"),
        (outputs(stress="y", c="2 * stres"), "c.formula: 'stres' is not an input.*mean 'stress'"),
        (outputs(c="y + rng"), "c.formula: 'rng' is a seed"),
        (outputs(c="y > 1"), "c.formula: "),
        (outputs(c=""), "c.formula: "),
        (outputs(c="z[7]") | {"z": CURVE}, "c.formula: "),
        (outputs(part="z[1:]", c="part[3]") | {"z": CURVE}, "c.formula: "),
        (outputs() | {"c": {"formula": "y", "reduce": "max"}}, "c: has a formula.* Remove reduce"),
    ],
)
def test_a_mistake_is_refused_before_any_run(given, message):
    with pytest.raises(InputError, match=rf"^simulator\.outputs\.{message}"):
        manual(cube() | {"rng": {"distribution": "seed"}}, given)


def test_other_tables_can_name_it_and_the_study_keeps_it():
    limits = {"low": {"output": "c", "below": 0}, "both": {"when": "c < 0 and y > 1"}}
    study = manual(None, outputs(c="a - y"), probabilities=limits, stop={"outputs": {"c": {}}})
    assert list(study.simulator.outputs) == ["y"]
    for again in (tomllib.loads(as_toml(as_stored(study))), as_stored(study)):
        assert Study(**again).simulator.derived_outputs["c"].formula == "a - y"
    with pytest.raises(InputError, match="'a' is in use already"):
        manual(None, outputs(a="y"))
    with pytest.raises(InputError, match="has only formulas"):
        manual(None, {"c": {"formula": "a"}})


def test_a_command_neither_gives_it_nor_changes_with_it(tmp_path):
    text = TWO_INPUTS + '[simulator]\ncommand = ["true"]\n[simulator.outputs]\ny = {}\n'
    setups = [
        CommandSetup(Study.from_file(write(tmp_path, study_toml=text + more)))
        for more in ("", 'c = { formula = "2 * y" }')
    ]
    assert setups[0].version() == setups[1].version()


def test_arrays_keep_their_coordinates(tmp_path):
    given = outputs(late="z[time > 1] - y", twice="2 * z", peak="max(late) + k") | {"z": CURVE}
    study = manual(cube() | {"k": {"formula": "10 * a"}}, given, **exactly(8))
    points, found = values_after_telling(
        study, tmp_path, lambda a, b, k: {"y": b, "z": np.outer(a, [1, 2, 3, 4])}
    )
    assert (found.twice.dims, found.late.dims) == (("sample", "time"), ("sample", "late_time"))
    assert (found.late_time.values.tolist(), found.late_time.units) == ([2, 3], "s")
    np.testing.assert_allclose(found.late, np.outer(points.a, [3, 4]) - points[["b"]].to_numpy())
    np.testing.assert_allclose(found.peak, 14 * points.a - points.b)


def test_a_reader_has_it_for_runs_that_are_only_in_the_journal(tmp_path):
    study = manual(None, outputs(c="y - a"), **exactly(8))
    points = Campaign(study, tmp_path).ask()
    with (loop := Loop(study, tmp_path)).writing():
        loop.record([Outcome(0, 1, {"y": np.array(5.0)})])
        loop.save()
        loop.record([Outcome(1, 1, {"y": np.array(7.0)})])
    found = open_to_read(tmp_path).values("c", np.arange(3)).ravel()
    np.testing.assert_allclose(found, [5, 7, np.nan] - points.a[:3])


def test_a_damaged_file_of_it_costs_no_run(tmp_path):
    study = manual(None, outputs(c="sqrt(y - 1)"), **exactly(8))
    before = values_after_telling(study, tmp_path, model)[1]
    (tmp_path / "samples.zarr/outputs/c/c/0").write_bytes(b"rubbish")
    with (loop := Loop(study, tmp_path)).writing():
        assert loop.wanted() == []
    assert stored(tmp_path)["outputs"].to_dataset().equals(before)


@pytest.mark.slow
def test_it_is_added_to_a_finished_campaign_without_a_run(tmp_path, cli):
    text = TWO_INPUTS + "[stop]\nindex_error = 0.02\n[simulator.outputs]\ny = {}\n"
    study = write(tmp_path, study_toml=text)
    runs = finish(study, None, model).summary()["runs"]
    write(tmp_path, study_toml=text + 'reserve = { formula = "4 * a - y", units = "Pa" }')
    assert Campaign(study).ask().empty
    summary = Campaign(study).result().summary()
    assert (summary["state"], summary["runs"]) == ("converged", runs)
    assert holds(summary["outputs"]["reserve"], "total", [9 / 13, 4 / 13])
    assert stored(tmp_path / "study.uq")["outputs/reserve"].units == "Pa"
    # Results that were told before can be told again, with or without its column.
    assert cli("export", "study.toml", "-o", "runs.csv")[0] == 0
    table = pd.read_csv(tmp_path / "runs.csv")
    np.testing.assert_allclose(table.reserve, 3 * table.a - 2 * table.b)
    assert cli("tell", "study.toml", "runs.csv")[0] == 0

    write(tmp_path, study_toml=text + 'reserve = { formula = "y - a" }')
    revision = revise(study)
    assert (revision.new_runs, 'is now "y - a"' in str(revision)) == (0, True)
    assert holds(Campaign(study).result().summary()["outputs"]["reserve"], "total", [0, 1])
    write(tmp_path, study_toml=text)
    assert list(Campaign(study).result().summary()["outputs"]) == ["y"]
    assert list(stored(tmp_path / "study.uq")["outputs"].data_vars) == ["y"]


@pytest.mark.slow
def test_a_revision_works_it_out_for_the_carried_runs(tmp_path):
    finish(manual(None, outputs(c="y - b"), **exactly(16)), tmp_path, model)
    held = cube() | {"b": {"distribution": "constant", "value": 0.5}}
    assert revise(manual(held, outputs(c="y - 2 * b"), **exactly(16)), tmp_path).runs_kept == 16
    tree = stored(tmp_path)
    np.testing.assert_allclose(tree["carried/outputs/c"], tree["carried/design/x"][:, 0])


@pytest.mark.slow
def test_a_value_that_is_not_finite_names_the_inputs_and_fails_no_run(tmp_path):
    study = manual(None, outputs(c="sqrt(y - 0.6)", never="1 / (y - y)"), stop={"cv_error": 0.5})
    summary = finish(study, tmp_path, model).summary()
    assert (summary["state"], summary["runs"]["done"]) == ("converged", 32)
    a, b = stored(tmp_path)["design/x"].values.T
    first = (lacking := np.flatnonzero(a + 2 * b < 0.6))[0]
    expected = (
        f"c has no finite value in {len(lacking)} of 32 runs, such as sample {first}, with y = "
        f"{a[first] + 2 * b[first]:.6g}, a = {a[first]:.6g}, b = {b[first]:.6g}."
    )
    assert any(expected in text for text in summary["warnings"])
    assert summary["outputs"]["never"]["mean"] is None


@pytest.mark.slow
def test_a_function_need_not_list_its_outputs(tmp_path, cli):
    def study(formula):
        simulator = '[simulator]\nfunction = "model.py:solve"\n[simulator.outputs.c]\n'
        return write(tmp_path, study_toml=f'{TWO_INPUTS}{simulator}formula = "{formula}"')

    write(tmp_path, model_py="def solve(a): return {'stress': 4 * a}")
    study("b - stres")
    status, _, error = cli("check", "study.toml")
    assert (status, "Did you mean 'stress'" in error) == (2, True)
    study("b - stress")
    assert "c = -1.5\n" in cli("check", "study.toml")[1]
    points, found = values_after_telling(
        study("b - stress"), tmp_path / "study.uq", lambda a, b: {"stress": 4 * a, "c": a}
    )
    np.testing.assert_allclose(found.c, points.b - 4 * points.a)
    with pytest.raises(InputError, match=r"c\.formula: 'stres' is not an input"):
        Campaign(study("b - stres"))
