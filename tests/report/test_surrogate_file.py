"""The exported file, as a user of onnxruntime meets it."""

import json
import re
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from helpers import ROOT, TWO_INPUTS, cube, evaluate, exactly, finish, manual, unpack, write
from sklearn.linear_model import LinearRegression

from prefect_uq import Campaign, Study, revise
from prefect_uq.report.surrogate_file import writing
from prefect_uq.surrogates.chaos.model import Chaos

pytestmark = pytest.mark.filterwarnings("ignore:.* lie (outside|between)")

CHAOS = {"surrogate": {"method": "polynomial_chaos"}}
STUDY = """
seed = 1
[inputs]
"wall thickness" = { distribution = "uniform", low = 1, high = 2, units = "mm" }
_1 = { distribution = "lognormal", mean = 3, cov = 0.2 }
rock = { distribution = "categorical", values = ["granite", "shale"] }
grade = { distribution = "categorical", values = [316, 304] }
g = { distribution = "constant", value = 9.81 }
twice = { formula = "2 * _1" }
[simulator.outputs]
stress = { units = "Pa" }
curve = { dimension = "time", coordinates = [0, 1, 2] }
grid = { dimension = ["row", "column"] }
fixed = {}
reserve = { formula = "twice - stress / 1e8" }
[design]
size = 32
[stop]
max_runs = 32
"""


def model(rock, grade, _1, **others):
    thickness, is_shale = others["wall thickness"], rock == "shale"
    curve = np.outer(thickness, [0, 1, 2]) + np.outer(is_shale, [0, 1, 0])
    return {
        "stress": 1e8 * (_1 / thickness + 0.5 * is_shale + 0.3 * (grade == 304)),
        "curve": curve,
        "grid": np.stack([curve, curve * thickness[:, None]], axis=1),
        "fixed": np.full(len(_1), 7.0),
    }


class File:
    def __init__(self, path):
        onnx.checker.check_model(path, full_check=True)
        self.session = onnxruntime.InferenceSession(path)
        self.metadata = self.session.get_modelmeta().custom_metadata_map
        self.inputs, self.outputs = (json.loads(self.metadata[k]) for k in ("inputs", "outputs"))

    def __call__(self, **given):
        fed = {name: np.array(values, float) for name, values in given.items()}
        return dict(zip(self.outputs, self.session.run(None, fed), strict=True))

    def assert_agrees(self, result, points):
        fed = {}
        for name, about in self.inputs.items():
            codes = dict(zip(about.get("categories", []), about.get("codes", []), strict=True))
            fed[name] = points[name].map(codes) if codes else points[name]
        predicted = result.predict(points)
        for name, found in self(**fed).items():
            expected = np.stack(predicted[name])
            assert found.shape == expected.shape
            assert np.abs(found - expected).max() <= 1e-6 * expected.std(axis=0).max()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    from prefect_uq.cli import call

    study = write(folder := tmp_path_factory.mktemp("mixed"), study_toml=STUDY)
    result = finish(Study.from_file(study), folder / "study.uq", model)
    assert call(["export", str(study), "-o", str(folder / "surrogate.onnx")]) == 0
    return result, File(folder / "surrogate.onnx"), folder


@pytest.mark.slow
def test_the_file_gives_what_predict_does_inside_and_outside_the_ranges(mixed):
    result, file, _ = mixed
    rng = np.random.default_rng(0)
    points = {
        "wall thickness": rng.uniform(0, 3, 200),
        "_1": rng.uniform(-1, 12, 200),
        "rock": rng.choice(["granite", "shale"], 200),
        "grade": rng.choice([304, 316], 200),
    }
    file.assert_agrees(result, pd.DataFrame(points))
    found = file(**{"wall thickness": [1.5]}, _1=[3], rock=[1], grade=[304])
    assert found["stress"] == pytest.approx([2.8e8], rel=0.02)
    np.testing.assert_allclose(found["curve"], [[0, 2.5, 3]], atol=1e-3)
    assert file(**dict.fromkeys(points, ()))["grid"].shape == (0, 2, 3)


@pytest.mark.slow
def test_the_file_describes_itself(mixed):
    result, file, _ = mixed
    ports = [*file.session.get_inputs(), *file.session.get_outputs()]
    assert {port.type for port in ports} == {"tensor(double)"}
    assert {port.name: port.shape for port in ports} == {
        **{name: ["batch"] for name in ("wall thickness", "_1", "rock", "grade")},
        **{name: ["batch"] for name in ("stress", "fixed", "reserve")},
        "curve": ["batch", 3],
        "grid": ["batch", 2, 3],
    }
    thickness, rock, stress = (
        file.inputs["wall thickness"],
        file.inputs["rock"],
        file.outputs["stress"],
    )
    assert (thickness["units"], stress["units"], stress["runs"]) == ("mm", "Pa", 32)
    assert (
        1 < thickness["covered"]["low"] < 1 + 1 / 32 < 2 - 1 / 32 < thickness["covered"]["high"] < 2
    )
    assert (rock["covered"], rock["codes"]) == (["granite", "shale"], [0, 1])
    assert file.inputs["grade"]["codes"] == [316, 304]
    summary = result.summary()["outputs"]["stress"]
    assert stress["cv_error"] == pytest.approx(summary["cv_error"])
    assert stress["rms_error"] == pytest.approx(summary["cv_error"] * summary["std"], rel=0.2)
    assert file.outputs["curve"]["coordinates"] == [0, 1, 2]
    assert file.outputs["fixed"]["surrogate"] == "constant"
    assert json.loads(file.metadata["constants"])["g"]["value"] == 9.81
    assert "no warning" in file.metadata["outside"]


@pytest.mark.slow
def test_the_command_says_how_to_give_categories(mixed, cli):
    out = cli("export", mixed[2] / "study.toml", "-o", "again.onnx")[1]
    assert "Give rock as 0 for granite, 1 for shale.\nGive grade as 316 for 316, 304" in out


@pytest.mark.slow
def test_an_impossible_value_gives_nan_for_its_point_alone(mixed):
    found = mixed[1](
        **{"wall thickness": [1.5, np.nan, 1.5, 1.5, 1.5, 1.5]},
        _1=[3, 3, np.inf, 3, 3, 3],
        rock=[0, 0, 0, 2, 0.5, 0],
        grade=[304, 304, 304, 304, 304, 1],
    )
    for values in found.values():
        assert np.isfinite(values[0]).all() and np.isnan(values[1:]).all()


@pytest.mark.slow
def test_the_manuals_example_runs(mixed, monkeypatch):
    monkeypatch.chdir(mixed[2])
    page = (ROOT / "docs/surrogate-file.md").read_text(encoding="utf-8")
    code, names = "".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {}
    exec(code.replace('"load"', '"_1"'), names)
    assert names["stress"] == pytest.approx([2.3e8, 2.5e8], rel=0.03)
    assert names["is_covered"].all()


@pytest.mark.slow
def test_an_input_that_a_revision_has_fixed_is_held_at_its_value(tmp_path, cli):
    def plane(a, b):
        return a + 2 * b

    finish(manual(**CHAOS), tmp_path / "s.uq", plane)
    study = manual(cube("a") | {"b": {"distribution": "constant", "value": 0.25}}, **CHAOS)
    revise(study, tmp_path / "s.uq")
    finish(study, tmp_path / "s.uq", plane)
    assert cli("export", "none", "--dir", "s.uq", "-o", "s.bin", "--format", "onnx")[0] == 0
    assert File(tmp_path / "s.bin")(a=[0.1, 0.9])["y"] == pytest.approx([0.6, 1.4])


@pytest.mark.slow
def test_runs_that_cannot_measure_the_error_state_none(tmp_path, cli):
    grid = pd.DataFrame([(a / 20, b / 20) for a in range(6) for b in range(6)], columns=["a", "b"])
    campaign = Campaign(manual(stop={"max_runs": 0}, **CHAOS), tmp_path / "s.uq")
    campaign.import_runs(grid.assign(y=grid.a + grid.b**2))
    campaign.ask()
    assert cli("export", "none", "--dir", "s.uq", "-o", "s.onnx")[0] == 0
    file = File(tmp_path / "s.onnx")
    assert (file.outputs["y"]["cv_error"], file.outputs["y"]["rms_error"]) == (None, None)
    assert file.inputs["a"]["covered"] == {"low": 0, "high": 0.25}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1-mixed", "format-2-noisy"])
def test_a_released_campaign_is_exported(tmp_path, cli, name):
    unpack(name, tmp_path)
    assert cli("export", "study.toml", "-o", "s.onnx")[0] == 0
    assert cli("design", "study.toml", "-n", 16, "-o", "points.csv")[0] == 0
    File(tmp_path / "s.onnx").assert_agrees(
        Campaign("study.toml").result(), pd.read_csv("points.csv")
    )


def test_what_cannot_be_exported_is_refused(tmp_path, cli, monkeypatch):
    def refusal(*more):
        status, _, error = cli("export", "s.toml", "-o", "s.onnx", *more)
        assert not (tmp_path / "s.onnx").exists()
        return status, error

    write(tmp_path, s_toml=TWO_INPUTS + '[simulator]\noutputs = ["y"]')
    Campaign("s.toml").ask()
    assert refusal() == (1, "s.uq: has no surrogate yet. Use `run` or `import` first.\n")
    assert "Remove --all and --revision" in refusal("--revision", 0)[1]
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert refusal() == (2, 's.onnx: needs the onnx extra. In a clone: pip install ".[onnx]"\n')


@pytest.mark.slow
def test_a_users_regressor_is_refused_with_a_fix_that_works(cli):
    arguments = ("export", "none", "--dir", "s.uq", "-o", "s.onnx")
    finish(manual(surrogate=LinearRegression(), **exactly(16)), "s.uq", lambda a, b: a + b)
    status, _, error = cli(*arguments)
    assert status == 2 and "remove surrogate.method" in error
    assert not len(Campaign(manual(**exactly(16)), "s.uq").ask())
    assert cli(*arguments)[0] == 0
    assert File("s.onnx")(a=[0.2], b=[0.5])["y"] == pytest.approx([0.7])


@pytest.mark.slow
def test_a_wrong_or_oversized_graph_is_not_written(tmp_path, cli, monkeypatch):
    campaign = Campaign(manual(**CHAOS, **exactly(16)), "s.uq")
    campaign.tell(evaluate(lambda a, b: a + b, campaign.ask()))
    campaign.ask()
    arguments, right = ("export", "none", "--dir", "s.uq", "-o", "s.onnx"), Chaos.graph
    monkeypatch.setattr(Chaos, "graph", lambda model, points: right(model, points) + 2e-4)
    assert "differs from `predict`" in cli(*arguments)[2]
    monkeypatch.setattr(writing, "_MAX_CONSTANT_BYTES", 10)
    assert "more than the 2 GB" in cli(*arguments)[2]
    assert not (tmp_path / "s.onnx").exists()


@pytest.mark.slow
def test_cases_are_the_second_axis_of_every_output(cli):
    def solve(a, b, T, mode, **others):
        scale = np.where(mode == "on", 1.0, 0.0)
        return {"y": a * T + b**2, "curve": np.outer(a + T, [1, 2, 3]), "flow": scale * b}

    inputs = cube() | {"heat": {"formula": "a * T"}}
    outputs = {"y": {}, "curve": {}, "flow": {}, "rest": {"formula": "y - heat"}}
    cases = {"hot": {"T": 5, "mode": "on"}, "cold": {"T": 2, "mode": "off"}}
    tables = CHAOS | {"design": {"size": 16}, "stop": {"max_runs": 32}}
    campaign = Campaign(manual(inputs, outputs, cases=cases, **tables), "s.uq")
    while len(points := campaign.ask()):
        campaign.tell(evaluate(solve, points).assign(case=points["case"].to_numpy()))
    result = campaign.result()
    assert cli("export", "none", "--dir", "s.uq", "-o", "s.onnx")[0] == 0
    file, (a, b) = File("s.onnx"), np.random.default_rng(0).random((2, 20))
    found = file(a=a, b=b)
    assert list(json.loads(file.metadata["cases"]).items()) == list(cases.items())
    assert file.outputs["curve"]["dimensions"][0] == "case"
    assert file.outputs["flow"]["cases"]["cold"]["surrogate"] == "constant"
    for position, (case, values) in enumerate(cases.items()):
        truth = solve(a, b, **values) | {"rest": b**2}
        predicted = result.case(case).predict({"a": a, "b": b})
        for name in outputs:
            own = found[name][:, position]
            np.testing.assert_allclose(own, np.stack(predicted[name]), atol=1e-8)
            np.testing.assert_allclose(own, truth[name], atol=1e-4)
