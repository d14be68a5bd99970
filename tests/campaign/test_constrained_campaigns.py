"""Campaigns with constraints, from the design to the results."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    TWO_INPUTS,
    cube,
    ends,
    evaluate,
    exactly,
    finish,
    holds,
    manual,
    stop_reason,
    stored,
    within,
    write,
)
from scipy import stats

from prefect_uq import Campaign, InputError, revise
from prefect_uq.analysis.training import design_folds, read_training
from prefect_uq.campaign.loop import Loop
from prefect_uq.repair.opening import open_to_read
from prefect_uq.study.model import inputs_of
from prefect_uq.surrogates.surrogate import Runs, fit_surrogate

ORDERED = {"constraints": {"ordered": "a < b"}}
PLAIN = {"optimization": "none"}


def guarded(model, allows):
    """Return a simulator that must never be run outside its constraints."""

    def simulator(**x):
        assert np.all(allows(**x))
        return model(**x)

    return simulator


def is_ordered(a, b, **_):
    return a < b


@pytest.mark.parametrize("design", [PLAIN, {"method": "sobol"}, {"method": "lhs"}], ids=str)
def test_rows_outside_stay_planned_and_cost_nothing(tmp_path, design):
    study = manual(design=design, constraints={"corner": "a + b < 0.4"}, stop={"max_runs": 32})
    points, tree = Campaign(study, tmp_path).ask(), stored(tmp_path)
    x, status = tree["design/x"].values, tree["runs/status"].values
    assert points.index.tolist() == np.flatnonzero(x.sum(axis=1) < 0.4)[:32].tolist()
    assert points.index.tolist() == np.flatnonzero(status).tolist()
    assert len(points) == 32
    with pytest.raises(InputError, match="not one that was asked for"):
        Campaign(study, tmp_path).tell(pd.DataFrame({"y": [1]}, np.flatnonzero(status == 0)[:1]))


def test_groups_stay_latin_and_folds_join_whole_groups(tmp_path):
    study = manual(design=PLAIN, constraints={"corner": "a + b < 0.4"})
    points, design = Campaign(study, tmp_path).ask(), stored(tmp_path)["design"]
    unit, rows = design["unit"].values, len(design["sample"])
    np.testing.assert_array_equal(design["rank"], np.floor(unit * rows))
    np.testing.assert_array_equal(design["group"], np.arange(rows) // 8)
    assert (np.sort(np.floor(8 * unit).reshape(-1, 8, 2), axis=1) == np.arange(8)[:, None]).all()
    folds = design_folds(open_to_read(tmp_path), inputs_of(study))
    assert np.ptp(folds.reshape(-1, 8), axis=1).max() == 0
    assert np.bincount(folds[points.index]) == pytest.approx([8] * 4, abs=2)


def test_a_design_that_cannot_grow_runs_its_allowed_points(tmp_path):
    grid = {"method": "full_factorial", "size": 16}
    assert len(Campaign(manual(design=grid, **ORDERED), tmp_path / "some").ask()) == 6
    with pytest.raises(InputError, match="none of its 16 points meets the constraints"):
        Campaign(manual(design=grid, constraints={"low": "a < 0.01"}), tmp_path / "none").ask()


def test_a_repair_never_queues_a_row_outside(tmp_path):
    study = manual(design=PLAIN, **ORDERED)
    points = Campaign(study, tmp_path).ask()
    with (loop := Loop(study, tmp_path)).writing():
        loop.tell(points.assign(y=points.a)[:5])
    (tmp_path / "samples.zarr/runs/status/c/0").unlink()
    assert Campaign(study, tmp_path).ask().equals(points[5:])


def test_imported_runs_validate_if_they_follow_the_restricted_distribution(tmp_path):
    study = manual(stop={"max_runs": 0}, **ORDERED)
    runs = pd.DataFrame(np.random.default_rng(0).random((400, 3)), columns=["a", "b", "y"])
    with (loop := Loop(study, tmp_path)).writing():
        loop.check = lambda: None
        loop.import_runs(runs)
        loop.save()
    training = read_training(open_to_read(tmp_path), inputs_of(study))
    np.testing.assert_array_equal(training.is_outside, runs.a > runs.b)
    assert training.weights[training.is_outside].max() == 0
    assert training.weights[~training.is_outside].mean() > 0.9


def test_the_commands_show_and_write_only_allowed_points(tmp_path, cli):
    tables = '[simulator]\noutputs = ["y"]\n[design]\noptimization = "none"\n[constraints]\n'
    study = write(tmp_path, study_toml=f'{TWO_INPUTS}{tables}ordered = "a < b"')
    printed = cli("check", "study.toml")[1]
    assert "The constraints leave 50% " in printed
    assert float(printed.splitlines()[1].split()[4]) == pytest.approx(1 - 0.5**0.5, abs=0.005)
    assert cli("design", "study.toml", "-o", "design.csv")[0] == 0
    written, asked = pd.read_csv(tmp_path / "design.csv", index_col="sample"), Campaign(study).ask()
    pd.testing.assert_frame_equal(written, asked)


@pytest.mark.slow
def test_statistics_and_indices_of_an_ordering(tmp_path):
    """With a < b, the gap b - a has the variance 1/18, and a and b each explain a quarter of it."""
    model = guarded(lambda a, b, c: b - a + np.sqrt(2 / 3) * c, is_ordered)
    result = finish(manual(cube("abc"), stop={"index_error": 0.02}, **ORDERED), tmp_path, model)
    found = result.summary()["outputs"]["y"]
    assert list(found["total"]) == ["a+b", "c"]
    assert holds(found, "total", [1 / 2, 1 / 2])
    assert holds(found, "shapley", [1 / 4, 1 / 4, 1 / 2])
    for kind, share in (("full_first", 1 / 8), ("independent_total", 3 / 8)):
        assert ends(found, kind)[0] == pytest.approx([share, share, 1 / 2], abs=0.008)
    assert max(index["high"] - index["low"] for index in found["shapley"].values()) < 0.02
    assert within(found["intervals"]["mean"], 1 / 3 + np.sqrt(1 / 6))
    assert within(found["intervals"]["std"], 1 / 3)
    assert "among dependent inputs" in " ".join(repr(result).split())
    # Given a, the mean gap is (1 - a) / 2.
    curves = [axes.lines[0].get_data() for axes in result.plot("effects").axes]
    errors = [np.abs(y - np.sqrt(1 / 6) - (1 - a) / 2).max() for a, y in curves]
    assert min(errors) < 0.05
    with pytest.warns(UserWarning, match="1 of 2 points lie outside the constraints"):
        result.predict({"a": [0.45, 0.52], "b": [0.5, 0.5], "c": [0.5, 0.5]})


@pytest.mark.slow
def test_enrichment_with_repeats_and_many_workers_keeps_to_the_budget(tmp_path):
    rng, inputs = np.random.default_rng(0), cube() | {"rng": {"distribution": "seed"}}
    model = guarded(lambda a, b, **_: a + b + rng.normal(0, 0.2, len(a)), is_ordered)
    tables = {"stop": {"index_error": 1e-3, "max_runs": 120}, "execution": {"workers": 12}}
    study = manual(inputs, sensitivity={"shapley": False}, **tables, **ORDERED)
    assert 112 < finish(study, tmp_path, model).summary()["runs"]["done"] <= 120
    tree = stored(tmp_path)
    x, done = tree["design/x"].values, np.flatnonzero(tree["runs/status"])
    assert done.tolist() == np.flatnonzero(x[:, 0] < x[:, 1])[: len(done)].tolist()
    assert len(tree["extra/design/sample"]) > 8
    assert len(tree["convergence/runs"]) > 2


@pytest.mark.slow
def test_a_few_allowed_combinations_are_all_run(tmp_path):
    inputs = dict.fromkeys("ab", stats.randint(1, 5))
    inputs["kind"] = {"distribution": "categorical", "values": ["x", "never"]}
    table = np.random.default_rng(0).random((5, 5))
    constraints = {"ordered": "a < b", "kinds": "kind != 'never'"}
    study = manual(inputs, constraints=constraints, stop={"index_error": 0.02})
    summary = finish(study, tmp_path, lambda a, b, kind: table[a, b]).summary()
    found = summary["outputs"]["y"]
    assert (summary["state"], found["surrogate"], summary["warnings"]) == ("converged", "table", [])
    assert within(found["intervals"]["mean"], table[1:, 1:][np.triu_indices(4, 1)].mean())


@pytest.mark.slow
def test_a_target_that_the_integration_cannot_meet_wastes_no_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("prefect_uq.sensitivity.shapley._MAX_CONSTRAINED_ROWS", 256)
    study = manual(stop={"index_error": 0.01}, sensitivity={"shapley": True}, **ORDERED)
    assert finish(study, tmp_path, lambda a, b: b - a).summary()["runs"]["done"] == 32
    assert stop_reason(tmp_path) == ("stalled", "unresolved_shapley")


@pytest.mark.slow
def test_revising(tmp_path):
    def study(**constraints):
        return manual(constraints=constraints, sensitivity={"shapley": False}, **exactly(64))

    def model(a, b):
        return a + b**2

    finish(study(), tmp_path, model)
    with pytest.raises(InputError, match=r'constraints: was absent, is now \["a < b"\]'):
        Campaign(study(ordered="a<b"), tmp_path)
    revision = revise(study(ordered="a<b"), tmp_path)
    assert (revision.runs_kept, revision.new_runs) == (64, 0)
    campaign = Campaign(study(renamed="(a) < b"), tmp_path)
    assert campaign.ask().empty
    assert within(campaign.result().summary()["outputs"]["y"]["intervals"]["mean"], 5 / 6)


@pytest.mark.slow
def test_runs_under_a_constraint_cannot_validate_without_it(tmp_path):
    inputs = cube() | {"gap": {"formula": "b - a"}}
    tables = {"sensitivity": {"shapley": False}, "stop": {"index_error": 0.02}}
    finish(manual(inputs, constraints={"c": "gap > 0"}, **tables), tmp_path, lambda a, **_: a)
    wider = manual(inputs, **tables)
    assert revise(wider, tmp_path).new_runs == 16
    campaign = Campaign(wider, tmp_path)
    campaign.tell(evaluate(lambda a, **_: a, campaign.ask()))
    assert within(campaign.result().summary()["outputs"]["y"]["intervals"]["mean"], 1 / 2)


def test_runs_that_crowd_by_chance_are_not_taken_for_a_ceiling():
    a = np.r_[np.linspace(0.01, 0.45, 22), np.linspace(0.46, 0.48, 10)]
    x = np.column_stack([a, np.random.default_rng(0).uniform(a, 1)])
    runs = Runs(x, a[:, None], np.arange(32) % 4, np.ones(32))
    spaces = [inputs_of(manual(**tables)).space for tables in ({}, ORDERED)]
    free, tied = (
        fit_surrogate(space, runs, "polynomial_chaos").predict(
            space.from_values(np.full((1, 2), 0.7))
        )
        for space in spaces
    )
    assert (free.item(), tied.item()) == pytest.approx((0.48, 0.7), abs=0.01)
