"""A question that the package does not have, added through the protocol alone."""

import json
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from helpers import TWO_INPUTS, finish, manual, stop_reason, stored, write
from matplotlib.figure import Figure

from prefect_uq import Campaign, CampaignError, revise, run_campaign
from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.display.blocks import Heading, Paragraph, Plot, Table
from prefect_uq.display.canvas import panels
from prefect_uq.display.names import named
from prefect_uq.questions import registry
from prefect_uq.questions.protocol import (
    CONVERGED,
    NEEDS_RUNS,
    OUT_OF_BUDGET,
    AimedPoints,
    Answer,
    CheckResult,
    Question,
    Verdict,
)
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.runs import DONE

AT_THE_EDGE = Reason("edge", "Stopped after {runs}, as y is largest at an edge", "Widen a range.")
MODEL = "def f(a, b):\n    return 5 - (a - 0.3) ** 2 - 2 * (b - 0.6) ** 2\n"


class LargestValue(Question):
    """Fit a quadratic to the runs of y, and run its peak until that finds nothing larger."""

    groups = ("largest",)
    purposes: ClassVar = {"climb": "in search of the largest value"}

    def fingerprint(self, store):
        return fingerprint([], [[np.array(store.samples(DONE))]])

    def check(self, store, context):
        samples = np.array(store.samples(DONE))
        x, y = store.x(samples), store.values("y", samples)[:, 0]
        terms = np.linalg.lstsq(np.c_[x, x**2, np.ones(len(x))], y)[0]
        variables = {
            "value": ((), y.max()),
            "x": ("input", x[y.argmax()]),
            "peak": ("input", -terms[:2] / (2 * terms[2:4])),
        }
        return CheckResult({"largest": xr.Dataset(variables)})

    def verdict(self, store, budget):
        found = store.results.dataset("largest")
        if np.allclose(found["x"], found["peak"]):
            return CONVERGED
        if not self.inputs.can_give(found["peak"].values[None]):
            return Verdict(State.STALLED, AT_THE_EDGE)
        return NEEDS_RUNS if budget.runs_left > 0 else OUT_OF_BUDGET

    def next_runs(self, store):
        if (found := store.results.dataset("largest")) is None:
            return None
        x = found["peak"].values[None]
        return AimedPoints(self.inputs.unit(x), x, ["climb"])

    def answer(self, store, snapshot):
        return LargestAnswer(store.results.dataset("largest"), snapshot.inputs.names)


class LargestAnswer(Answer):
    def __init__(self, found, names):
        self.value = None if found is None else found["value"].item()
        self.at = {} if found is None else dict(zip(names, found["x"].values.tolist(), strict=True))

    def summary(self):
        return {"largest": {"value": self.value, "at": self.at}}

    def brief(self):
        return [Paragraph(f"{named('y')} is at most {self.value:.3f}.")] if self.at else []

    def sections(self):
        table = Table(("input", "value"), [(name, f"{x:.3f}") for name, x in self.at.items()])
        return [Heading("The largest value"), table, Plot("largest", None, "The peak", "")]

    def figures(self):
        def draw(subject):
            figure, (axes,) = panels()
            axes.plot(*self.at.values(), "o")
            return figure

        return {"largest": draw}


@pytest.fixture(autouse=True)
def ask_for_the_largest_value(monkeypatch):
    monkeypatch.setattr(registry, "QUESTIONS", (*registry.QUESTIONS, LargestValue))


def hill(a, b):
    return 5 - (a - 0.3) ** 2 - 2 * (b - 0.6) ** 2


@pytest.mark.slow
def test_it_runs_through_the_flow_and_appears_in_the_report(tmp_path, cli, server):
    tables = '[simulator]\nfunction = "m.py:f"\n[design]\ninitial_groups = 2'
    result = run_campaign(write(tmp_path, study_toml=TWO_INPUTS + tables, m_py=MODEL))
    summary = result.summary()
    assert summary["state"] == "converged"
    assert summary["largest"] == {
        "value": pytest.approx(5),
        "at": pytest.approx({"a": 0.3, "b": 0.6}),
    }
    assert stored(tmp_path / "study.uq")["aimed/design/purpose"].values.tolist() == ["climb"]
    assert result.to_xarray()["largest/value"] == pytest.approx(5)
    assert isinstance(result.plot("largest"), Figure)

    page = (tmp_path / "study.uq/report.html").read_text()
    assert "<code>y</code> is at most 5.000." in page.split("<h2>")[0]
    assert "<h2>The largest value</h2>" in page and "<td>b</td><td>0.600</td>" in page
    assert 'alt="The peak"' in page and 'alt="Sobol&#39; indices"' in page

    assert json.loads(cli("status", "study.toml", "--json")[1]) == summary
    printed = cli("status", "study.toml")[1]
    assert "y is at most 5.000." in printed and "(1 in search of the largest value)" in printed


def test_its_reason_for_a_stall_is_stored_and_shown(tmp_path):
    study = manual(design={"initial_groups": 2})
    result = finish(study, tmp_path, lambda a, b: hill(a - 2, b))
    assert stop_reason(tmp_path) == ("stalled", "edge")
    assert "Stopped after 16 runs, as y is largest at an edge" in repr(result)


def test_its_results_are_kept_with_a_revision_and_checked_again(tmp_path):
    finish(manual(design={"initial_groups": 2}), tmp_path, hill)
    inputs = {name: {"distribution": "uniform", "low": 0.1, "high": 0.9} for name in "ab"}
    revise(study := manual(inputs, design={"initial_groups": 2}), tmp_path)
    assert stored(tmp_path)["revisions/0/largest/value"] == pytest.approx(5)
    assert Campaign(study, tmp_path).result().summary()["largest"]["value"] == pytest.approx(5)


def test_wanting_runs_without_naming_any_is_an_error_and_no_endless_loop(tmp_path, monkeypatch):
    class Undecided(LargestValue):
        def next_runs(self, store):
            return None

    monkeypatch.setattr(registry, "QUESTIONS", (Undecided,))
    with pytest.raises(CampaignError, match="Undecided wants more runs, but asks for none"):
        finish(manual(), tmp_path, hill)
