"""report.html: one file that needs no network and runs no script."""

import warnings
from base64 import b64encode
from functools import partial
from io import BytesIO
from pathlib import Path

import jinja2
import numpy as np

from prefect_uq.analysis.failures import common_reasons
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import replacing
from prefect_uq.report import (
    dependence_words,
    index_words,
    limit_words,
    ranking,
    state_words,
    tables,
)
from prefect_uq.report.names import as_html
from prefect_uq.study.writing import as_toml

# So many outputs get figures, and so many probabilities.
_WITH_FIGURES = 8
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("prefect_uq.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["sentence"] = as_html
_TEMPLATES.globals |= {
    "dependence_words": dependence_words,
    "index_words": index_words,
    "limit_words": limit_words,
    "ranking": ranking,
    "state_words": state_words,
    "tables": tables,
}


def _says_something(snapshot: Snapshot, kind: str, output: str) -> bool:
    if kind == "convergence":
        return snapshot.history.sizes["check"] > 1
    if kind in ("interactions", "effects"):
        # With no index known, these would show only the surrogate's guess.
        shares = ranking.leading(snapshot, output).values()
        return any(map(ranking.is_telling, shares)) and (
            kind == "effects" or _interact(snapshot, output)
        )
    return True


def _interact(snapshot: Snapshot, output: str) -> bool:
    """Whether a pair surely interacts, among enough inputs to ask which pair does."""
    rows = ranking.factors(snapshot, output)
    # No pair can carry more than either of its inputs has beyond its first-order index.
    beyond = [row.total["value"] - row.first["value"] >= ranking.NEGLIGIBLE for row in rows]
    if len(rows) <= 2 or sum(beyond) < 2:
        return False
    pairs = snapshot.pairs(output)
    return bool(np.any((pairs.value >= ranking.NEGLIGIBLE) & (pairs.low > 0)))


def _picture(snapshot: Snapshot, kind: str, output: str | None = None) -> str | None:
    """Return a figure as a data address, or None if the campaign has nothing for it."""
    from prefect_uq.report.canvas import style
    from prefect_uq.report.figures import draw

    try:
        if output is not None and not _says_something(snapshot, kind, output):
            return None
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
        picture=partial(_picture, snapshot),
        with_figures=_WITH_FIGURES,
        reasons=common_reasons(snapshot.failures),
        study=as_toml(snapshot.meta.study),
    )
    path = snapshot.folder / "report.html"
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return path


def notebook_view(snapshot: Snapshot) -> str:
    return _TEMPLATES.get_template("notebook.html").render(s=snapshot)
