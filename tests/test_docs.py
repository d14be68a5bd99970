"""The manual's examples work."""

import doctest
import inspect
import json
import re
import shutil
import tomllib
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, needs, within
from scipy import stats

from prefect_uq import Study
from prefect_uq.campaign import ask_tell
from prefect_uq.study import model
from prefect_uq.study.writing import as_toml

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
CALIBRATION_TUTORIAL = ROOT / "docs/calibration-tutorial.md"
NUMBER = re.compile(r"\d+(?:[.,]\d+)*(?:e[+-]\d+)?")
BASE = {
    "inputs": {name: {"distribution": "expon"} for name in ("rw", "Tu", "Hu")},
    "simulator": {"outputs": ["flow"]},
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "text",
    [text for page in PAGES if "tutorial" not in page.name for text in blocks(page, "toml")],
    ids=len,
)
def test_study_examples_are_valid(text):
    assert Study(**BASE | tomllib.loads(text)).inputs


def merged(old, new):
    both = [key for key in new if isinstance(old.get(key), dict)]
    return old | new | {key: merged(old[key], new[key]) for key in both}


def says_the_same(printed, quoted):
    """Another processor may move the last digit."""
    ours, theirs = (
        [float(number.replace(",", "")) for number in NUMBER.findall(line)]
        for line in (printed, quoted)
    )
    has_same_words = NUMBER.sub("", printed) == NUMBER.sub("", quoted)
    return has_same_words and ours == pytest.approx(theirs, rel=0.1)


def follow(tutorial, tmp_path, cli):
    """Run a tutorial's commands, which must print what it quotes. Return them, and its study."""
    study, commands = {}, []
    page = tutorial.read_text(encoding="utf-8")
    for language, text in re.findall(r"^```(toml|console)\n(.*?)^```", page, re.S | re.M):
        if language == "toml":
            study = merged(study, tomllib.loads(text))
            (tmp_path / "study.toml").write_text(as_toml(study))
            continue
        for line in text.splitlines():
            if line.startswith("$"):
                commands.append(line.split()[2])
                status, out, error = cli(*line.split()[2:])
                assert status == 0, error
            else:
                assert any(says_the_same(printed, line) for printed in out.splitlines()), out
    return commands, study


@needs("ccx")
def test_the_tutorial_prints_what_it_quotes(tmp_path, cli, server):
    shutil.copy(ROOT / "examples/beam/beam.inp.j2", tmp_path)
    commands, _ = follow(TUTORIAL, tmp_path, cli)
    assert commands == ["check", "run", "revise", "run", "run", "revise", "run"]


@pytest.mark.slow
def test_the_calibration_tutorial_ends_at_the_example_and_is_right(tmp_path, cli, server):
    example = ROOT / "examples/cooler"
    for name in ("model.py", "bench.csv"):
        shutil.copy(example / name, tmp_path)
    commands, study = follow(CALIBRATION_TUTORIAL, tmp_path, cli)
    assert commands == ["check", "run", "run"]
    assert study == tomllib.loads((example / "study.toml").read_text(encoding="utf-8"))

    # The exact posterior, by weighting draws from a box that holds it.
    bench = pd.read_csv(example / "bench.csv", sep=";", decimal=",", skiprows=2).to_numpy()
    minutes, sink = bench[(bench[:, 0] <= 20) & (bench[:, 1] > 0)].T
    box = np.random.default_rng(0).uniform([0.24, 1.7, 490], [0.38, 1.86, 590], (200_000, 3))
    contact, conductance, capacity = box.T
    rise = -40 / conductance * np.expm1(-np.outer(np.r_[minutes, 20], 60 * conductance / capacity))
    squares = ((22 + rise[:-1] - sink[:, None]) ** 2).sum(axis=0) / 0.3**2
    weights = np.exp(-(squares + (22 + rise[-1] + 40 * contact - 56.5) ** 2 / 0.5**2) / 2)
    resistance = contact + 1 / conductance
    chances = stats.norm.sf(95, 35 + 50 * resistance, np.hypot(5, 4 * resistance))
    found = json.loads(cli("status", "study.toml", "--json")[1])["calibration"]
    assert within(found["probabilities"]["overheating"], np.average(chances, weights=weights))
    for one, mean in zip(found["inputs"].values(), np.average(box, 0, weights), strict=True):
        assert one["mean"] == pytest.approx(mean, abs=0.2 * one["std"])


@pytest.mark.slow
def test_the_calibration_example_in_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks(ROOT / "docs/calibration.md", "python")[0], names := {})
    assert (names["posterior"]["a"] + names["posterior"]["b"]).mean() == pytest.approx(
        2.09, abs=0.03
    )


def test_python_examples_run(tmp_path, monkeypatch, server):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for page in ("python", "store", "designs", "prefect"):
        for text in blocks(ROOT / f"docs/{page}.md", "python"):
            exec(text, names)
    assert names["together"] == [["a", "b"]]
    assert names["predicted"]["y"][0] == pytest.approx(1)
    assert len(names["inputs"]) == 32


def test_table_example_is_accepted(tmp_path, cli):
    study = '[inputs]\na = { distribution = "expon" }\n[simulator]\noutputs = ["flow", "level"]'
    (tmp_path / "s.toml").write_text(study)
    (tmp_path / "r.csv").write_text(blocks(ROOT / "docs/commands.md", "csv")[0])
    assert cli("ask", "s.toml")[0] == 0
    assert "1 run done (1 failed, 30 pending)" in cli("tell", "s.toml", "r.csv")[1]


@pytest.mark.parametrize("module", [model, ask_tell])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.mark.parametrize("name", ["", ".tasks", ".samplers", ".samplers.metrics"])
def test_every_public_name_has_a_docstring_for_the_reference(name):
    module = import_module("prefect_uq" + name)
    for found in (getattr(module, member) for member in module.__all__):
        own = vars(found) if isinstance(found, type) else {}
        methods = [getattr(found, key) for key in own if not key.startswith(("_", "model_"))]
        for documented in [getattr(found, "fn", found), *filter(callable, methods)]:
            assert inspect.getdoc(documented), documented


def test_the_readme_lists_every_page_once():
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    first_column = "".join(re.findall(r"^\|([^|]*)\|", table, re.M))
    listed = ["README.md", "index.md", *re.findall(r"\(docs/(.+?)\)", first_column)]
    assert sorted(listed) == sorted(page.name for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]
