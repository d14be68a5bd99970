"""The what-if part, used in Chromium with no network, against the truth of analytic models."""

import re
from base64 import b64decode

import numpy as np
import pytest
from browser import browser
from helpers import cube, exactly, finish, manual, needs
from scipy import stats
from what_if_page import WhatIfPage
from what_if_studies import LEVELS, NORMAL, PROBLEMS, UNIFORM, Problem, comparisons

from prefect_uq.questions.answers import Answers
from prefect_uq.report.page import write_report
from prefect_uq.report.what_if.columns import column

in_chromium = needs("chromium")
# The stress is normal, with a mean of 250 MPa and a standard deviation of 25 MPa.
BEAM = Problem(
    {},
    lambda load, heat, idle: {"stress": 2e4 * load + 15e6 * heat + 5e7},
    None,
    {
        "probabilities": {"yielding": {"output": "stress", "above": 355e6}},
        "stop": {"probability_error": 0.05, "index_error": 0.02},
    },
    {
        "load": {"distribution": "normal", "mean": 1e4, "std": 1e3, "units": "N"},
        "heat": NORMAL,
        "idle": UNIFORM,
    },
    {"stress": {"units": "Pa"}},
)


def beam_stress(load=100, heat=100, shift=0):
    """Return the distribution in MPa, for spreads in percent and a shift of the load in kN."""
    return stats.norm(250 + 20 * shift, np.hypot(20 * load, 15 * heat) / 100)


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture
def tab(chromium):
    chromium.problems.clear()
    yield chromium
    assert not chromium.problems


@pytest.fixture(scope="module")
def beam(tmp_path_factory):
    return BEAM.report(tmp_path_factory.mktemp("beam"))


def agrees(page, problem, choice, **fixed):
    """Make a choice, check all that is shown against the truth, and return how much that is."""
    page.choose(choice)
    found = list(comparisons(page, problem.draws(choice, **fixed)))
    assert [one for one in found if not one[-1]] == []
    return len(found)


@in_chromium
@pytest.mark.parametrize(
    ("load", "heat", "shift"),
    [(100, 100, 0), (80, 100, 0), (100, 50, 0), (90, 70, 0.8), (110, 100, -0.5)],
)
def test_a_rare_chance_and_the_quantiles_follow_the_controls(tab, beam, load, heat, shift):
    page, truth = WhatIfPage(tab, beam), beam_stress(load, heat, shift)
    page.choose({"load": {"spread": load, "shift": shift}, "heat": {"spread": heat}})
    chance = page.chances()["yielding"]
    assert chance.holds(truth.sf(355)) and chance.high < 1.5 * chance.low
    for shown, quantile in zip(page.quantiles()["stress (MPa)"], truth.ppf(LEVELS), strict=True):
        assert shown.holds(quantile) and shown.high - shown.low < 4


@in_chromium
def test_it_says_which_tolerance_to_tighten_and_by_how_much(tab, beam):
    page, spreads = WhatIfPage(tab, beam), np.arange(95, 5, -5)
    page.set("goal", 1e7)
    enough = spreads[beam_stress(load=spreads).sf(355) <= 1e-7][0]
    assert f"Tighten load to {enough}% of its spread" in page.text("advice")
    assert f"std. dev. {enough / 100} kN" in page.text("advice")
    rows = page.rows("ranking")
    assert list(rows) == ["load", "heat", "idle"] and rows["idle"][1][0] == "10% falls short"
    tab.evaluate("document.querySelector('#what-if-ranking button').click()")
    assert page.chances()["yielding"].holds(beam_stress(load=enough).sf(355))
    assert "Confirm this choice with new runs" in page.text("remarks")

    page.set("target", "the middle 90% of stress")
    page.set("goal", 68)
    width = beam_stress(load=spreads).ppf(0.95) - beam_stress(load=spreads).ppf(0.05)
    advised = int(re.search(r"Tighten load to (\d+)%", page.text("advice"))[1])
    assert 0 <= spreads[width <= 68][0] - advised <= 5


@in_chromium
@pytest.mark.parametrize(
    ("choice", "reason"),
    [
        ({"load": {"from": 10, "to": 10.002}}, "too few draws remain"),
        ({"idle": {"shift": 0.2}}, "takes idle outside the study's range"),
        ({"idle": {"from": 2}}, "too few draws remain"),
        ({"load": {"from": 11, "to": 9}}, "ends before it starts"),
        ({"load": {"spread": 0}}, "must be above zero"),
    ],
)
def test_a_choice_that_cannot_be_told_gets_a_reason_and_no_number(tab, beam, choice, reason):
    page = WhatIfPage(tab, beam)
    page.choose(choice)
    assert reason in page.text("remarks")
    assert page.chances() == {"yielding": "–"} and page.quantiles() == {"stress (MPa)": ["–"]}


@in_chromium
def test_beyond_the_runs_or_the_draws_there_is_no_value(tab, beam):
    page = WhatIfPage(tab, beam)
    page.choose({"load": {"shift": -2}})
    assert "the runs do not cover this choice of load" in page.quantiles()["stress (MPa)"][0]
    page.choose({"load": {"spread": 15}, "heat": {"spread": 30}})
    bound = page.chances()["yielding"]
    assert bound.value is None and bound.high < beam_stress().sf(355)


@in_chromium
def test_the_plot_is_drawn_and_the_rest_reads_without_scripts(tab, beam):
    WhatIfPage(tab, beam).choose({"load": {"spread": 50}})
    sources = "Bokeh.index.roots[0].model.renderers.map((one) => one.data_source.data)"
    band, studied, _ = tab.evaluate(sources)
    np.testing.assert_allclose(band["value"], beam_stress(load=50).ppf(band["level"]), atol=1)
    np.testing.assert_allclose(studied["value"], beam_stress().ppf(band["level"]), atol=1)
    tab.call("Emulation.setScriptExecutionDisabled", value=True)
    try:
        tab.open(beam)
        shown = tab.evaluate("document.body.innerText")
    finally:
        tab.call("Emulation.setScriptExecutionDisabled", value=False)
    assert "goes above 355 MPa" in shown and "Main effects" in shown
    assert "With JavaScript" in shown and "Try a change" not in shown


@in_chromium
@pytest.mark.parametrize(
    ("name", "numbers", "choices"),
    [
        (
            "smooth",
            16,
            [
                {"alloy": {"category": "brass"}, "c": {"spread": 80}},
                {"gap": {"from": 0.2, "to": 0.8}},
                {"a": {"spread": 50, "shift": 0.25}, "b": {"to": 1.2}},
            ],
        ),
        (
            "dependent",
            4,
            [{"a": {"spread": 70}}, {"b": {"shift": 0.5}, "a": {"to": 2.5}}, {"c": {"spread": 50}}],
        ),
        ("noisy", 4, [{"b": {"to": 0.3}}, {"b": {"from": 0.7}}, {"a": {"spread": 40}}]),
        ("rough", 7, [{}, {"c": {"spread": 70}}]),
        ("failing", 4, [{"a": {"to": 0.7}}, {"b": {"shift": -0.5}}]),
    ],
)
def test_awkward_studies_agree_with_the_truth(tab, tmp_path, name, numbers, choices):
    problem = PROBLEMS[name]
    page = WhatIfPage(tab, problem.report(tmp_path))
    assert [agrees(page, problem, choice) for choice in choices] == [numbers] * len(choices)
    if name == "dependent":
        page.choose({"a": {"spread": 70}, "b": {"spread": 70}})
        assert "a and b are correlated" in page.text("remarks")
    elif name == "rough":
        page.choose({"a": {"from": 0.9}})
        assert "too few runs lie within this choice" in page.quantiles()["y"][0]
    elif name == "failing":
        page.choose({"a": {"from": 0.85}})
        assert "runs fail in most of this choice" in page.quantiles()["y"][0]
        assert page.chances()["lost"].holds(1)


@in_chromium
def test_a_case_can_be_picked(tab, tmp_path):
    limits = {"high": {"output": "y", "above": 2}}
    tables = {"cases": {"cold": {"T": 1}, "hot": {"T": -1.5}}, "probabilities": limits}
    problem = Problem(
        {"a": NORMAL, "b": UNIFORM},
        lambda a, b, T, **_: {"y": T * a + b},
        lambda y, **_: {"high": y > 2},
        tables,
    )
    page, choice = WhatIfPage(tab, problem.report(tmp_path)), {"a": {"spread": 80, "shift": 0.2}}
    page.choose(choice)
    cold, hot = (problem.draws(choice, T=T)["y"] for T in (1, -1.5))
    both = {"y, greatest of the cases": np.maximum(cold, hot), "high": np.maximum(cold, hot) > 2}
    found = list(comparisons(page, both | {"y, least of the cases": np.minimum(cold, hot)}))
    assert [holds for *_, holds in found] == [True] * 7
    for case, value in (("cold", 1), ("hot", -1.5)):
        page.set("case", case)
        assert agrees(page, problem, choice, T=value) == 4


@in_chromium
def test_names_stay_text_and_an_untried_category_gets_no_number(tab, tmp_path):
    name, output = "</script><img src=x onerror=alert(1)>", "$$x^{$$ <!-- <b>y"
    kinds = {"distribution": "categorical", "values": ["<i>x", "y", "rare"], "weights": [99, 99, 4]}
    inputs = {name: {"distribution": "uniform", "low": 0, "high": 1, "units": "<u>"}, "kind": kinds}
    study = manual(inputs, [output, "flat"], **exactly(32))
    finish(
        study, tmp_path, lambda kind, **x: {output: x[name] + (kind == "y"), "flat": 0 * x[name]}
    )
    page = WhatIfPage(tab, write_report(Answers.read(tmp_path)))
    assert list(page.rows("inputs")) == [f"{name} (<u>)", "kind"]
    assert page.text("axis") == output and name in page.rows("ranking")
    assert tab.evaluate("document.querySelectorAll('#what-if :is(img, b, i, u)').length") == 0
    assert "No number for flat: it has not varied" in page.text("unavailable")
    page.choose({"kind": {"category": "<i>x"}})
    assert page.quantiles()[output][1].holds(0.5)
    page.choose({"kind": {"category": "rare"}})
    assert "the runs do not cover this choice of kind" in page.quantiles()[output][0]


def test_a_page_with_nothing_to_try_says_why_and_has_no_script(tmp_path):
    finish(manual(cube("a"), **exactly(16)), tmp_path, lambda a: 0 * a)
    page = write_report(Answers.read(tmp_path)).read_text()
    assert "No number for <code>y</code>: it has not varied" in page and "<script" not in page


def test_packed_values_keep_their_ties_and_their_tails():
    values = np.maximum(np.random.default_rng(0).lognormal(size=5000) - 1, 0)
    packed = column(values)
    knots, codes = (
        np.frombuffer(b64decode(packed[k]), t) for k, t in (("knots", "<f8"), ("codes", "<u2"))
    )
    unpacked = np.interp(codes / 256, np.arange(len(knots)), knots)
    assert np.array_equal(unpacked == 0, values == 0) and unpacked.max() == values.max()
    np.testing.assert_allclose(unpacked, values, rtol=1e-3, atol=1e-4)
