import os
import re
import subprocess
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import cube, finish, manual, needs
from matplotlib.figure import Figure
from matplotlib.image import imread

from prefect_uq import Campaign, CampaignError, InputError
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report.figures import KINDS
from prefect_uq.report.page import write_report

MARKUP, MATH = "<img src=x onerror=alert(1)>", r"$\nope{$ é_流"


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    def model(**x):
        a, b, c = x.values()
        return {
            "<b>y": np.where(c > 0.85, np.nan, 3 * a * b + a),
            "v": np.outer(a, [1, 2]) + b[:, None],
        }

    folder = tmp_path_factory.mktemp("report")
    return folder, finish(manual(cube([MARKUP, MATH, "c"]), ["<b>y", "v"]), folder, model)


def test_page_is_self_contained_and_names_stay_text(campaign):
    page = write_report(Snapshot.read(campaign[0])).read_text()
    assert "&lt;b&gt;y depends most on &lt;img src=x" in page
    assert MARKUP not in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 15
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    labels = set(ElementTree.fromstring(b64decode(sources[0].split(",")[1])).itertext())
    assert {MARKUP, MATH} <= labels


@needs("chromium")
def test_page_renders_in_chromium(campaign, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1000,1400",
    ]
    flags += [f"--user-data-dir={tmp_path}/profile", f"--screenshot={tmp_path}/page.png"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND"] + ["--no-sandbox"] * (os.geteuid() == 0)
    page = campaign[0] / "report.html"
    page = page if page.exists() else write_report(Snapshot.read(campaign[0]))
    subprocess.run(
        ["chromium", *flags, page.as_uri()], check=True, capture_output=True, timeout=120
    )
    pixels = np.round(imread(tmp_path / "page.png")[:, :, :3] * 255)
    assert (pixels == (0x1F, 0x5F, 0x99)).all(axis=2).sum() > 5000, "the bars are drawn"


def test_results_in_python(campaign):
    result = campaign[1]
    assert all(isinstance(result.plot(kind, "v"), Figure) for kind in KINDS)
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
    page = write_report(Snapshot.read(tmp_path)).read_text()
    assert "There are no indices for y yet" in page
    assert f"In progress, with {told} runs done ({32 - told} pending)" in page
