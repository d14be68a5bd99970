"""report.html: one file that needs no network. Only its what-if part needs a script."""

import re
import warnings
from base64 import b64encode
from collections.abc import Sequence
from functools import cache, partial
from io import BytesIO
from pathlib import Path

import jinja2

from prefect_uq.analysis.failures import common_reasons
from prefect_uq.display.blocks import Plot
from prefect_uq.display.names import as_html, as_text
from prefect_uq.display.numbers import percent
from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import replacing
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.protocol import Answer
from prefect_uq.report import state_words, terms
from prefect_uq.report.what_if import scripts
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.remote import remotes
from prefect_uq.study.writing import as_toml

# The page aims to stay below this size, so that it can be sent by mail.
_PAGE_BYTES = 4_800_000
# A shape in a figure's SVG, and the decimals of a position that are far below a pixel.
_SHAPE = re.compile(rb"<(?:path|use) [^>]*>")
_SPARE_DECIMALS = re.compile(rb"(?<=\d\.\d\d)\d+")
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("prefect_uq.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "sentence": lambda text: as_html(terms.explained(text)),
    "names": as_html,
    "percent": percent,
    "kind": lambda block: type(block).__name__,
}
_TEMPLATES.globals |= {"state_words": state_words, "terms": terms, "scripts": scripts}
_FAILURES = Plot(
    "failures",
    None,
    "",
    "Where runs failed. Failures that gather in one part of an input's range point to the cause.",
)


def write_report(answers: Answers) -> Path:
    from prefect_uq.report.what_if.data import what_if_part

    snapshot = answers.snapshot
    # The main answers come first, and then the others from the most specific to the most general.
    ordered = sorted(answers.each, key=lambda answer: answer.is_main)[::-1]
    render = partial(
        _TEMPLATES.get_template("report.html").render,
        answers=answers,
        snapshot=snapshot,
        title=_title(ordered),
        opening=[block for answer in ordered for block in answer.opening()],
        sections=[block for answer in ordered for block in answer.sections()],
        picture=cache(partial(_picture, answers)),
        failures=[_FAILURES],
        reasons=common_reasons(snapshot.failures),
        study=as_toml(snapshot.meta.study),
    )
    # The what-if part gets the room that the rest of the page leaves.
    room = _PAGE_BYTES - len(render(what_if=None)) - sum(map(len, scripts.scripts()))
    page = render(what_if=what_if_part(answers, room))
    path = snapshot.folder / "report.html"
    confirm_lock(path)
    with replacing(path, follow_link=False) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    if remote := remotes.get(snapshot.folder):
        remote.publish(path)
    return path


def _title(ordered: Sequence[Answer]) -> str:
    """Name the questions that the study is for, or else all that it asks."""
    main = [answer.title() for answer in ordered if answer.is_main and answer.title()]
    return as_text(", and ".join(main or filter(None, (answer.title() for answer in ordered))))


def notebook_view(answers: Answers) -> str:
    blocks = answers.brief()
    return _TEMPLATES.get_template("notebook.html").render(answers=answers, blocks=blocks)


def _picture(answers: Answers, plot: Plot) -> str | None:
    """Return a figure as a data URL, or None if the campaign has no data for it."""
    from prefect_uq.display.canvas import style
    from prefect_uq.report.figures import draw

    try:
        figure = draw(answers, plot.kind, plot.subject)
    except CampaignError:
        return None
    buffer = BytesIO()
    # The browser draws the text, so it does not matter if Matplotlib's font lacks a glyph.
    with style(), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None})
    svg = _SHAPE.sub(lambda shape: _SPARE_DECIMALS.sub(b"", shape[0]), buffer.getvalue())
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
