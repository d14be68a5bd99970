"""report.html: one file that needs no network and runs no script."""

import warnings
from base64 import b64encode
from functools import partial
from io import BytesIO
from pathlib import Path

import jinja2

from prefect_uq.analysis.failures import common_reasons
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import replacing
from prefect_uq.report import limit_words, state_words, words
from prefect_uq.study.writing import as_toml

_OUTPUTS_WITH_FIGURES = 8
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("prefect_uq.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _picture(snapshot: Snapshot, kind: str, output: str | None = None) -> str | None:
    """Return a figure as a data address, or None if the campaign has nothing for it."""
    from prefect_uq.report.canvas import style
    from prefect_uq.report.figures import draw

    try:
        figure = draw(snapshot, kind, output)
    except CampaignError:
        return None
    buffer = BytesIO()
    # The browser draws the text, so a glyph that Matplotlib's font lacks is no loss.
    with style(), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}"


def write_report(snapshot: Snapshot) -> Path:
    page = _TEMPLATES.get_template("report.html").render(
        s=snapshot,
        words=words,
        state_words=state_words,
        limit_words=limit_words,
        picture=partial(_picture, snapshot),
        with_figures=_OUTPUTS_WITH_FIGURES,
        reasons=common_reasons(snapshot.failures),
        study=as_toml(snapshot.meta.study),
    )
    path = snapshot.folder / "report.html"
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return path


def notebook_view(snapshot: Snapshot) -> str:
    return _TEMPLATES.get_template("notebook.html").render(
        s=snapshot, words=words, state_words=state_words, limit_words=limit_words
    )
