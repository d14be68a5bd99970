import re
from base64 import b64decode
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import browser
from helpers import cube, exactly, finish, manual, needs
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import stats

from prefect_uq import Campaign, CampaignError, InputError
from prefect_uq.display.canvas import text
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.indices.figures.kinds import KINDS
from prefect_uq.report.page import write_report

MARKUP, MATH = "<img src=x onerror=alert(1)>", r"$\nope{$ é_流"
LIMIT = {"high": {"output": "y", "above": 0.9}}


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    def model(**x):
        a, b, c = x.values()
        return {
            "<b>y": np.where(c > 0.85, np.nan, 3 * a * b + a),
            "v": np.outer(a, [1, 2]) + b[:, None],
        }

    folder = tmp_path_factory.mktemp("report")
    limits = {"<i>p": {"output": "v", "above": 2.5}}
    tables = {"probabilities": limits, "sensitivity": {"shapley": True}}
    study = manual(cube([MARKUP, MATH, "c"]), ["<b>y", "v"], **tables)
    return folder, finish(study, folder, model)


def page_of(folder):
    return write_report(Answers.read(folder)).read_text()


def figures(page):
    """Return each figure's text by its title."""
    found = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]*)" alt="([^"]*)"', page)
    return {title: list(ElementTree.fromstring(b64decode(svg)).itertext()) for svg, title in found}


def test_page_is_self_contained_and_names_stay_text(campaign):
    page = page_of(campaign[0])
    assert "<code>&lt;b&gt;y</code> depends most on <code>&lt;img src=x" in page
    assert not any(markup in page for markup in (MARKUP, "<b>y", "<i>p", "\x02"))
    markup = re.sub(r"<script>.*?</script>", "", page, flags=re.S)
    sources = re.findall(r'(?:src|href)="([^"]*)"', markup)
    assert sources and all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    assert {MARKUP, MATH} <= set(figures(page)["Sobol&#39; indices"])


@pytest.mark.slow
def test_several_outputs_open_with_one_table(campaign):
    opening = page_of(campaign[0]).split("<h2>")[0]
    cells = re.findall(r'<td class="share"[^>]*>(\d+)%', opening)
    totals = campaign[1].to_pandas()["total"].unstack(0).loc[[MARKUP, MATH, "c"], ["<b>y", "v"]]
    assert cells == [f"{100 * total:.0f}" for total in totals.to_numpy().ravel()]
    assert opening.count("<table") == 1 and "depends most on" not in opening


def test_an_arrays_main_effects_are_curves_at_three_values(campaign):
    low, middle, high = campaign[1].plot("effects", "v").axes[0].lines
    for curve, a in ((low, 0.05), (middle, 0.5), (high, 0.95)):
        np.testing.assert_allclose(curve.get_ydata(), np.array([a, 2 * a]) + 0.5, atol=0.01)


def test_many_long_names_lead_with_three_and_fold_the_rest(tmp_path):
    names = [f"H + O2 + M <=> HO2 + M, reaction {k}" for k in range(14)]
    slopes = np.r_[4, 3, 2.5, 2, np.full(10, 0.01)]
    finish(manual(cube(names), **exactly(64)), tmp_path, lambda **x: slopes @ list(x.values()))
    page = page_of(tmp_path)
    opening = page.split("<h2>")[0]
    leading, fixable = opening.split("One more input reaches 5%.")
    assert re.findall(r"reaction (\d+)</code>", leading) == ["0", "1", "2"]
    assert re.findall(r"reaction (\d+)</code>", fixable) == [str(k) for k in range(4, 14)]
    assert "13</code> could be held fixed" in fixable
    assert "<summary>10 more, with under 1% each" in page
    drawn = figures(page)
    assert sum("reaction" in label for label in drawn["Sobol&#39; indices"]) == 4
    # One check has no trend, and a sum has no interactions.
    assert not {"Convergence", "Interactions"} & set(drawn)


def test_a_long_name_keeps_both_its_ends():
    shown = text("Negative electrode active material volume fraction 12", 16, lines=2)
    assert shown.startswith("Negative") and shown.endswith("12") and "…" in shown
    assert [len(line) <= 16 for line in shown.split("\n")] == [True, True]


def test_main_effects_of_correlated_inputs_are_conditional_means(tmp_path):
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.4826], [0.4826, 1]]}
    study = manual(dict.fromkeys("ab", stats.norm()), correlation=correlation)
    result = finish(study, tmp_path, lambda a, b: 2 * a + 0 * b)
    for axes, slope in zip(result.plot("effects").axes, (2, 2 * 0.5), strict=True):
        x, y = axes.lines[0].get_data()
        np.testing.assert_allclose(y, slope * x, atol=0.02)


@pytest.mark.slow
def test_a_limit_gets_its_curve_its_drivers_and_its_likeliest_inputs(tmp_path):
    limits = {"p": {"output": "y", "above": 15}}
    study = manual(
        dict.fromkeys("ab", stats.norm()), probabilities=limits, stop={"probability_error": 0.1}
    )
    result = finish(study, tmp_path, lambda a, b: 4 * a + 3 * b)
    levels, chances = result.plot("exceedance").axes[0].lines[0].get_data()
    np.testing.assert_allclose(chances, stats.norm.sf(levels / 5), rtol=0.15)
    rows = re.findall(
        r"<td>([ab])</td><td>(\d+)%</td><td>.*?</td><td>(.*?)</td>", page_of(tmp_path)
    )
    assert [row[0] for row in rows] == ["a", "b"]
    # The design point lies three standard deviations out, along (0.8, 0.6).
    np.testing.assert_allclose(np.array(rows)[:, 1].astype(float), [64, 36], atol=3)
    np.testing.assert_allclose(np.array(rows)[:, 2].astype(float), [2.4, 1.8], atol=0.2)


@needs("chromium")
def test_page_renders_in_chromium(campaign, tmp_path):
    page = campaign[0] / "report.html"
    with browser(tmp_path) as tab:
        tab.open(page if page.exists() else write_report(Answers.read(campaign[0])))
        tab.evaluate("""document.querySelector(`img[alt="Sobol' indices"]`).scrollIntoView()""")
        picture = b64decode(tab.call("Page.captureScreenshot")["data"])
        assert not tab.problems
    pixels = np.round(imread(BytesIO(picture))[:, :, :3] * 255)
    assert (pixels == (0x1F, 0x5F, 0x99)).all(axis=2).sum() > 5000, "the bars are drawn"


def test_results_in_python(campaign):
    result = campaign[1]
    kinds = [*KINDS, "exceedance", "failures"]
    assert all(isinstance(result.plot(kind, "v"), Figure) for kind in kinds)
    bars = result.plot().axes[0].patches
    assert bars[0].get_width() == result.to_pandas().loc[("<b>y", MARKUP), "total"]
    assert result.to_xarray()["sensitivity/v/total"].sel(input="c") == 0
    assert MARKUP not in result._repr_html_()
    assert "Converged after" in repr(result)
    with pytest.raises(InputError, match="Did you mean 'effects'"):
        result.plot("efects")
    with pytest.raises(CampaignError, match="not an array"):
        result.plot("elements")


@pytest.mark.parametrize("told", [0, 3])
def test_unfinished_campaign_has_a_report(tmp_path, told):
    campaign = Campaign(manual(cube("a")), tmp_path)
    campaign.tell(campaign.ask()[:told].assign(y=1.0))
    page = page_of(tmp_path)
    assert "There are no indices for <code>y</code> yet" in page
    assert f"In progress, with {told} runs done ({32 - told} pending)" in page


@pytest.mark.parametrize(
    ("tables", "title"),
    [
        ({}, "which inputs matter"),
        ({"probabilities": LIMIT}, "the chance of high, and which inputs matter"),
        ({"probabilities": LIMIT, "stop": {"probability_error": 0.1}}, "the chance of high"),
    ],
)
def test_the_title_follows_the_questions(tmp_path, tables, title):
    Campaign(manual(cube("a"), **tables), tmp_path / "beam.uq").ask()
    assert f"<h1>beam: {title}</h1>" in page_of(tmp_path / "beam.uq")
