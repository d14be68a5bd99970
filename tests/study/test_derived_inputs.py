"""Inputs that are formulas of others, from the study file to the simulator and back."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import attempt, cube, exactly, finish, holds, manual, write

from prefect_uq import Campaign, InputError, Study, revise
from prefect_uq.simulators.command_setup import CommandSetup
from prefect_uq.study.model import inputs_of
from prefect_uq.study.writing import as_stored, as_toml

OTHERS = {
    "n": {"distribution": "integer", "low": 1, "high": 4},
    "k": {"distribution": "constant", "value": 3},
    "kind": {"distribution": "categorical", "values": ["steel", "oak"]},
    "rng": {"distribution": "seed"},
}
SOIL = """
    seed = 1
    [inputs]
    clay = { formula = "1 - sand - silt", units = "kg/kg" }
    sand = { distribution = "uniform", low = 0.2, high = 0.5 }
    silt = { distribution = "uniform", low = 0.1, high = 0.3 }
    [simulator]
    outputs = ["y"]
"""


def derived(**formulas):
    return {name: {"formula": text} for name, text in formulas.items()}


def test_formulas_are_worked_out_in_the_order_that_they_need():
    study = manual(derived(last="2 * middle", middle="a + k * n") | cube("a") | OTHERS, ["y"])
    inputs = inputs_of(Study(**tomllib.loads(as_toml(as_stored(study)))))
    assert inputs.names == ["a", "n", "kind"]
    assert inputs.rows(np.array([[0.25, 2, 1]])) == [
        {"last": 12.5, "middle": 6.25, "a": 0.25, "n": 2, "k": 3, "kind": "oak", "rng": 1}
    ]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * n - k", "1"),
        ("ceil(10 * a)", "3"),
        ("max(n, 1) ** 2 + count", "7"),
        ("n / 2", "1.0"),
        ("n ** -1", "0.5"),
        ("1.0 * n", "2.0"),
        ("4 * a", "1.0"),
    ],
)
def test_a_count_arrives_as_an_integer(text, value):
    inputs = inputs_of(manual(cube("a") | OTHERS | derived(c=text, count="n + 1")))
    assert repr(inputs.rows(np.array([[0.25, 2, 1]]))[0]["c"]) == value


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (derived(c="d", d="e + a", e="c"), "c.formula: goes in a circle: c needs d, which needs e"),
        (derived(c="c + 1"), "c.formula: goes in a circle: c needs c."),
        (derived(clay="a", c="2 * cley"), "c.formula: 'cley' is not an input.*mean 'clay'"),
        (derived(c="y + 1"), "c.formula: 'y' is an output"),
        (derived(c="rng + 1"), "c.formula: 'rng' is a seed"),
        (derived(c="2 * kind"), "c.formula: 'kind' is text"),
        (derived(c="a > 1"), "c.formula: "),
        (derived(c="a ^ 2"), r"c.formula: .*\*\*"),
        (derived(c=3), "c.formula: must be text"),
        ({"c": {"formula": "a", "truncate": [0, 1]}}, "c: has a formula.* Remove truncate"),
        (
            derived(d="2 * c", c="sqrt(e)", e="a - 0.25"),
            r"c.formula: .* no finite value for a = 0\.[012]\d+\. About 25% of the runs",
        ),
        (derived(c="1 / (n - k)"), r"c.formula: .* no finite value for n = 3, k = 3\."),
    ],
)
def test_a_mistake_is_refused_before_any_run(inputs, message):
    with pytest.raises(InputError, match=rf"^inputs\.{message}"):
        manual(cube() | OTHERS | inputs)


def test_it_can_be_in_a_condition_but_not_in_a_group():
    inputs = cube() | derived(c="a - b")
    study = manual(inputs, probabilities={"p": {"when": "c > 0"}})
    variables = inputs_of(study).variables(np.array([[0.5, 0.25], [0.25, 0.5]]))
    assert study.probabilities["p"].condition.split(variables).holds(variables).tolist() == [1, 0]
    with pytest.raises(InputError, match="'c' is not an uncertain input"):
        manual(inputs, sensitivity={"groups": {"g": ["a", "c"]}})


@pytest.mark.slow
def test_ask_tell_and_export(tmp_path, cli):
    study = write(tmp_path, study_toml=SOIL)
    assert "clay   formula" in cli("check", "study.toml")[1]
    campaign = Campaign(study)
    points = campaign.ask()
    assert list(points) == ["clay", "sand", "silt"]
    np.testing.assert_array_equal(points.clay, 1 - points.sand - points.silt)
    points.assign(y=points.clay, clay=points.sand).to_csv(tmp_path / "wrong.csv")
    status, _, error = cli("tell", "study.toml", "wrong.csv")
    assert (status, "was asked with clay = " in error) == (2, True)
    campaign.tell(points.round(2).assign(y=points.clay))
    found = campaign.result().summary()["outputs"]["y"]
    assert list(found["total"]) == ["sand", "silt"]
    assert holds(found, "total", [9 / 13, 4 / 13])
    assert cli("export", "study.toml", "-o", "runs.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "runs.csv").clay, points.clay, rtol=1e-14)


def test_import_checks_the_column_if_it_is_there(tmp_path):
    study = manual(cube() | derived(c="sqrt(a + b)"), stop={"max_runs": 0})
    campaign = Campaign(study, tmp_path)
    runs = pd.DataFrame({"a": [0.1, 0.5], "b": [0.3, 0.4], "y": [1.0, 2.0]})
    with pytest.raises(InputError, match=r"row 1: c is 0\.3, but its formula gives 0\.948683"):
        campaign.import_runs(runs.assign(c=[0.63, 0.3]))
    with pytest.raises(InputError, match=r"row 1: .* no finite value for a = -1, b = 0\.4"):
        campaign.import_runs(runs.assign(a=[0.1, -1]))
    assert campaign.import_runs(runs.assign(c=[0.63, 0.95])[:1]) == 1
    assert campaign.import_runs(runs) == 1


def test_a_point_without_a_value_is_never_run(tmp_path):
    first = Campaign(manual(**exactly(16)), tmp_path / "plain").ask().a.tolist()[5]
    inputs = cube() | derived(c=f"1 / (a - {first!r})")
    campaign = Campaign(manual(inputs, **exactly(16)), tmp_path / "study")
    points = campaign.ask()
    assert (len(points), 5 in points.index) == (15, False)
    campaign.tell(points.assign(y=points.b))
    campaign.retry()
    assert campaign.ask().empty
    problem = f"In sample 5, the formula of c has no finite value for a = {first:.6g}."
    assert any(problem in text for text in campaign.result().summary()["warnings"])


def test_it_reaches_templates_and_dakotas_files(tmp_path):
    command = 'command = ["cat", "deck"]\ntemplates = ["deck.j2"]'
    study = Study.from_file(write(tmp_path, study_toml=SOIL + command, deck_j2="{{ clay }}"))
    (row,) = inputs_of(study).rows(np.array([[0.25, 0.125]]))
    assert CommandSetup(study).unused_inputs() == []
    attempt(study, tmp_path, row)
    assert (tmp_path / "runs/000000/deck").read_text() == "0.625"
    driver = 'command = ["./driver.sh"]\nprotocol = "dakota"'
    script = "#!/bin/sh\nawk 'NR == 4 { print $1 }' $1 > $2"
    study = write(tmp_path, study_toml=SOIL + driver, driver_sh=script)
    assert attempt(study, tmp_path / "dakota", row)[0].values == {"y": 0.625}


@pytest.mark.slow
def test_a_function_need_not_take_what_a_formula_reads(tmp_path):
    inputs = cube(["width", "height"]) | derived(area="width * height")
    row = {"width": 0.5, "height": 0.25, "area": 0.125}
    for function in (lambda area: area, lambda **given: given["area"] * len(given) / 3):
        assert attempt(Study(inputs, function), tmp_path, row)[0].values == {"y": 0.125}
    for function in (lambda width, height: 0, lambda area, hight=1: 0):
        with pytest.raises(InputError, match="Make the names match"):
            attempt(Study(inputs, function), tmp_path, row)


@pytest.mark.slow
def test_revising(tmp_path, cli):
    def study(**inputs):
        return manual(cube() | inputs, **exactly(16))

    finish(study(**derived(c="a + b")), tmp_path / "study.uq", lambda a, b, c: c)
    assert Campaign(study(**derived(c="(a)+b")), tmp_path / "study.uq").ask().empty
    changed = study(**derived(c="a - b"))
    with pytest.raises(InputError, match=r"inputs\.c: was .*a \+ b"):
        Campaign(changed, tmp_path / "study.uq")
    assert "made with another c" in str(revise(changed, tmp_path / "study.uq", dry_run=True))
    for edited in (study(**derived(c="a + b", d="a")), study(**cube("c"))):
        assert revise(edited, tmp_path / "study.uq", dry_run=True).runs_kept == 16
    # The runs keep the values of c that they were made with, although b is now a constant.
    held = study(b={"distribution": "constant", "value": 0.5}, **derived(c="a + b"))
    assert revise(held, tmp_path / "study.uq").runs_kept == 16
    assert cli("export", "study.toml", "--dir", "study.uq", "-o", "runs.csv")[0] == 0
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert runs.b.nunique() == 16
    np.testing.assert_allclose(runs.c, runs.y)
