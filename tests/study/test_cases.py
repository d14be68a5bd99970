import numpy as np
import pytest
from helpers import cube, manual

from prefect_uq import InputError, Study
from prefect_uq.formulas import Condition, Variable
from prefect_uq.study.case_variables import in_any_case
from prefect_uq.study.model import inputs_of
from prefect_uq.study.writing import as_stored

CASES = {"cold": {"T": 280, "air": "dry"}, "hot": {"air": "wet", "T": 350.5}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cases": {"p": {"T": 1, "P": 1}, "q": {"T": 2}}}, "cases.q: has no P, which p gives"),
        ({"cases": {"p": {"temp": 1}, "q": {"tmp": 2}}}, "cases.p: has no tmp.*mean 'temp'"),
        ({"cases": {"p": {"a": 1}}}, r"cases.p.a: a is in \[inputs\] too"),
        ({"cases": {"p": {"y": 1}}}, "cases.p.y: y is an output too"),
        ({"cases": {"p": {}}}, "cases.p: is empty"),
        ({"cases": {"p": 280}}, "cases.p: must be a table"),
        ({"cases": {"": {"T": 1}}}, "cases: the name '' must have"),
        ({"cases": {"p": {"T": 1}, "q": {"T": 1.0}}}, "cases.q: has the same values as p"),
        ({"cases": {"p": {"T": 1}, "q": {"T": "2"}}}, "cases.q.T: is '2', but is 1 in p"),
        ({"cases": {"p": {"T": {"distribution": "normal"}}}}, "cases.p.T: must be a finite"),
        ({"cases": {"p": {"T": np.nan}}}, "cases.p.T: must be a finite"),
        ({"cases": {"p": {"sample": 1}}}, "kept for the number of a run"),
        ({"cases": {"p": {"Case": 1}}}, "cases: the name 'Case' is kept"),
        ({"inputs": cube(["case"])}, "inputs: the name 'case' is kept"),
        ({"outputs": {"y": {"dimension": "case"}}}, "y.dimension: the name 'case' is kept"),
        ({"cases": {f"c{k}": {"T": k} for k in range(101)}}, "cases: .* at most 100"),
        ({"stop": {"max_runs": 8}}, "smallest step has 16 runs in its 2 cases"),
        ({"constraints": {"c": "a * T < 200"}}, "constraints.c: reads T, which depends on"),
        (
            {"inputs": cube() | {"q": {"formula": "a * T"}}, "constraints": {"c": "q < 200"}},
            "constraints.c: reads q, which depends on",
        ),
        ({"inputs": cube() | {"q": {"formula": "log(300 - T)"}}}, "T = 350.5 in case hot"),
        ({"probabilities": {"p": {"when": "y > 1 and air == 'wett'"}}}, "p.when: .*wett"),
    ],
)
def test_mistakes_are_refused_by_place(tables, message):
    with pytest.raises(InputError, match=message):
        manual(**{"cases": CASES} | tables)


def test_values_reach_derived_inputs_and_survive_the_store():
    study = manual(cube() | {"q": {"formula": "a * T"}}, cases=CASES)
    inputs, x = inputs_of(Study(**as_stored(study))), np.array([[0.5, 0.25]])
    assert [one.rows(x)[0] for one in inputs.each_case()] == [
        {"a": 0.5, "b": 0.25, "q": 140.0, "T": 280, "air": "dry"},
        {"a": 0.5, "b": 0.25, "q": 175.25, "T": 350.5, "air": "wet"},
    ]
    assert inputs.variables(x)["q"].values.tolist() == [[140.0, 175.25]]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("max(y) > 0.9", lambda a, y: (y > 0.9).any(axis=(1, 2))),
        ("mean(y) > 0.7", lambda a, y: (y.mean(axis=2) > 0.7).any(axis=1)),
        ("not y > 0.5", lambda a, y: (y <= 0.5).all(axis=2).any(axis=1)),
        ("y > 0.8 and air == 'wet'", lambda a, y: (y[:, 1] > 0.8).any(axis=1)),
        ("a * T > 300 or a < 0.1", lambda a, y: (a * 350.5 > 300) | (a < 0.1)),
    ],
)
def test_a_condition_holds_if_it_does_within_any_one_case(text, truth):
    rng = np.random.default_rng(0)
    x, y = rng.random((200, 2)), rng.random((200, 2, 3))
    variables = inputs_of(manual(cases=CASES)).variables(x) | {"y": Variable(y, ("case", "t"))}
    logic = in_any_case(Condition.parse(text), variables, list(CASES))
    assert logic.holds(variables).tolist() == truth(x[:, 0], y).tolist()
