"""SALib's parameter files and problem dicts, as people write them."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from prefect_uq import InputError, Study
from prefect_uq.study.salib import read_parameter_file
from prefect_uq.study.starter import write_starter


def study_of(folder, text):
    (folder / "p.txt").write_text(text)
    return Study(read_parameter_file(folder / "p.txt"), {"outputs": ["y"]})


@pytest.mark.parametrize(
    "text",
    [
        "k 10 20 # volts, or so\nlag 1 2.5 #SI\n",
        '"k",10,20\n"lag",1,2.5,,\n',
        "k\t\t10\t20\nlag\t1\t2.5\n",
        "k|10|20|NA|unif\nlag | 1 | 2.5\n",
        "name;low;high\nk;10;20\nlag;1;2,5\n",
        "# two inputs\nk  10  20  k\nlag  1  2.5  lag\n",
    ],
)
def test_forms_of_the_same_file(tmp_path, text):
    study = study_of(tmp_path, text)
    assert {k: v.law.support() for k, v in study.inputs.items()} == {"k": (10, 20), "lag": (1, 2.5)}
    assert study.sensitivity.groups == {}


def test_a_distribution_in_the_groups_column_is_a_distribution(tmp_path):
    study = study_of(tmp_path, '"gain, inner" 0 1 unif\npipe#2 5 10 norm\n')
    assert list(study.inputs) == ["gain, inner", "pipe#2"]
    assert study.inputs["pipe#2"].spec == {"distribution": "normal", "mean": 5, "std": 10}


def test_a_group_may_be_named_after_a_member(tmp_path):
    assert study_of(tmp_path, "a 0 1 a\nb 0 1 a\nc 0 1 c").sensitivity.groups == {
        "a group": ["a", "b"]
    }


@pytest.mark.parametrize("text", ["k,0,5,1,5\n", "k;1,000;2,000\n", "k 0\n", "# nothing\n"])
def test_a_file_that_is_unclear_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="Each line needs a name and two bounds"):
        study_of(tmp_path, text)


def test_a_problem_may_come_from_pandas():
    table = pd.DataFrame({"name": ["a", "b"], "low": [0, 0], "high": [1, 2], "set": ["g", "g"]})
    problem = {"names": table["name"], "bounds": table[["low", "high"]], "groups": table["set"]}
    study = Study(problem, {"outputs": ["y"]})
    assert (study.inputs["b"].law.support(), study.sensitivity.groups) == (
        (0, 2),
        {"g": ["a", "b"]},
    )


@pytest.mark.parametrize(("name", "skewed"), [("gumbel", 1), ("weibull", -1)])
def test_loads_and_strengths_by_mean_and_deviation(name, skewed):
    law = (
        Study({"x": {"distribution": name, "mean": 2000, "std": 300}}, {"outputs": ["y"]})
        .inputs["x"]
        .law
    )
    assert (law.mean(), law.std(), np.sign(law.stats("s"))) == pytest.approx((2000, 300, skewed))


def test_scipys_newer_objects_work_or_are_refused_in_words():
    assert Study({"x": stats.Normal(mu=1, sigma=2)}, {"outputs": ["y"]}).inputs["x"].law.std() == 2
    normal = stats.Normal()
    for law in (
        2 * normal,
        stats.exp(normal),
        stats.Mixture([normal]),
        stats.Normal(mu=[1, 2]),
        stats.Normal,
    ):
        with pytest.raises(InputError, match=r"inputs\.x: "):
            Study({"x": law}, {"outputs": ["y"]})


@pytest.mark.parametrize(
    ("names", "output"),
    [
        (["a", "b"], "y"),
        (["y", "response", "simulator_output"], "y1"),
        (["Y", "response", "simulator_output", "Y1"], "y2"),
    ],
)
def test_the_starter_gives_its_output_a_name_that_no_input_has(tmp_path, names, output):
    (tmp_path / "p.txt").write_text("".join(f"{name} 0 1\n" for name in names))
    study, model = write_starter(tmp_path / "study", tmp_path / "p.txt")
    assert list(Study.from_file(study).simulator.outputs) == [output]
    simulate = runpy.run_path(str(model))["simulate"]
    assert simulate(**dict.fromkeys(names, 1)) == {output: len(names)}
