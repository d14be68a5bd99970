"""The entries of [probabilities], and the checks of a `when` against the study."""

import tomllib

import numpy as np
import pytest

from prefect_uq import Campaign, InputError, Study
from prefect_uq.formulas import Variable
from prefect_uq.store.runs import Layout
from prefect_uq.study.settings import Limit
from prefect_uq.study.variables import input_variables, output_variable
from prefect_uq.study.writing import as_stored, as_toml

INPUTS = {
    "load": {"distribution": "uniform", "low": 0, "high": 1},
    "strength": {"distribution": "constant", "value": 3},
    "noise": {"distribution": "seed"},
    "kind": {"distribution": "categorical", "values": ["steel", "oak"]},
    "site": {"distribution": "constant", "value": "north"},
}
OUTPUTS = {
    "stress": {},
    "gain": {"dimension": "frequency", "coordinates": [10, 100, 1000]},
    "phase": {"dimension": "frequency", "coordinates": [10, 100, 1000]},
    "flow": {"dimension": "day", "coordinates": ["2020-06-01", "2020-06-02"]},
    "depth": {"dimension": "node"},
}


def study_with(limit, outputs=OUTPUTS):
    simulator = {"function": "model.py:simulate", "outputs": outputs}
    return Study(INPUTS, simulator, probabilities={"p": limit}, seed=1)


@pytest.mark.parametrize(
    "limit",
    [
        {"output": "stress", "above": 1.0},
        {"output": "stress", "below": 0.0, "crash_counts": True},
        {"when": 'stress > strength and\nkind == "oak" and site != "south"'},
        {"when": "load > 0.9", "crash_counts": True},
        {"when": "phase > 0 and frequency < 500"},
        {"when": 'flow > 1 and day > "2020-06-01"'},
        {"when": "stress[3] > depth[10] or max(phase[frequency < 50]) > 1"},
    ],
)
def test_a_limit_is_stored_as_it_was_given(limit):
    stored = as_stored(study_with({"crash_counts": False} | limit))
    assert stored["probabilities"] == {"p": limit}
    assert Study(**tomllib.loads(as_toml(stored))).probabilities == {"p": Limit(**limit)}


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({}, "p: has no limit"),
        ({"above": 1}, "p.output: is missing"),
        ({"when": "stress > 1", "output": "stress"}, "p: has both when and output"),
        ({"when": "stress > 1", "below": 0}, "p: has both when and below"),
        ({"output": "stress", "above": 2, "below": -1}, 'when = "stress < -1 or stress > 2"'),
        ({"output": "stress", "above": 1, "below": 2}, 'when = "stress > 1 and stress < 2"'),
        ({"when": ""}, "p.when: the formula is empty"),
        ({"when": "stress ^ 2 > 1"}, "p.when: '^' at character 8"),
        ({"when": "stres > 1"}, "p.when: 'stres' is not an input, an output or a dimension. Did"),
        ({"when": "stress[0] > strenght"}, "Did you mean 'strength'?"),
        ({"when": "noise > 1"}, "'noise' is a seed"),
        ({"when": 'stress[0] > 1 and kind == "oka"'}, 'Did you mean "oak"?'),
        ({"when": 'stress == "high"'}, "compares a number with text"),
        ({"when": "stress > 1 or gain < 0 and frequency < 5"}, "selects no element"),
        ({"when": "gain[3] > 1"}, "out of range"),
        ({"when": "depth > 1 and node < 3"}, "'node' has no coordinates"),
    ],
)
def test_a_mistake_is_refused_before_any_run(limit, message):
    with pytest.raises(InputError) as refusal:
        study_with(limit)
    assert str(refusal.value).startswith("probabilities.p")
    assert message in str(refusal.value)


def test_without_declared_outputs_only_the_inputs_are_checked():
    assert study_with({"when": "anything[2] > load"}, {}).probabilities["p"].when
    for text, message in (("y > 1 and kind == oak", "needs quotes"), ("y > kind", "is text")):
        with pytest.raises(InputError, match=message):
            study_with({"when": text}, {})


def test_a_name_that_the_results_lack_is_reported(tmp_path):
    inputs = {"load": INPUTS["load"]}
    limits = {"p": {"when": "stres > 1"}}
    study = Study(
        inputs, {"function": "model.py:simulate"}, probabilities=limits, design={"size": 8}
    )
    campaign = Campaign(study, tmp_path / "study.uq")
    points = campaign.ask()
    campaign.tell(points.assign(stress=2 * points["load"])[["stress"]])
    result = campaign.result()
    (warning,) = [text for text in result.summary()["warnings"] if "p.when" in text]
    assert "Did you mean 'stress'?" in warning
    with pytest.raises(InputError, match=r"probability: when: 'lod' .* Did you mean 'load'"):
        result.probability(when="stress > lod")
    with pytest.raises(InputError, match="has both when and above"):
        result.probability(when="stress > 1", above=2)


@pytest.mark.parametrize("name", ["y", "pi", "not", "a`b > (c", "σ max"])
@pytest.mark.parametrize("side", [{"above": -0.1}, {"below": 1e-7}])
def test_the_condition_of_a_limit_on_one_output(name, side):
    limit = Limit(output=name, **side)
    y = np.array([[-3.0, -0.1], [1e-7, 7.0], [0.3, -0.7]])
    variables = {name: Variable(y, ("t",))}
    comparison = limit.condition.split(variables)
    assert (comparison.names, comparison.is_inclusive) == ({name}, False)
    assert (comparison.margin(variables) == (limit.sign * (y - limit.level)).max(axis=1)).all()
    assert Limit(when=comparison.text).condition.split(variables) == comparison


def test_a_study_gives_its_runs_as_variables():
    study = study_with({"when": 'flow > strength * load and day > "2020-06-01" and kind == "oak"'})
    flow = study.simulator.outputs["flow"]
    layout = Layout(("day",), (2,), flow.coordinates, coordinate_units=flow.coordinate_units)
    variables = input_variables(study.inputs, np.array([[0.5, 1], [0.5, 0], [0.9, 1]]))
    variables["flow"] = output_variable(layout, np.array([[9.0, 2.0]] * 3))
    holds = study.probabilities["p"].condition.split(variables).holds(variables)
    assert holds.tolist() == [True, False, False]
