"""Drawing any question's figures by name, and the figure of the failed runs."""

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.display.axes import input_axis
from prefect_uq.display.canvas import GREY, RED, NothingToDraw, panels, style, thinned
from prefect_uq.errors import CampaignError, InputError, choices
from prefect_uq.questions.answers import Answers
from prefect_uq.store.runs import DONE, FAILED

# The figure of failures shows at most this many inputs...
_MAX_INPUTS = 8
# ...and this many runs of each outcome, which keeps the page small.
_MAX_POINTS = 400


def draw(answers: Answers, kind: str, subject: str | None) -> Figure:
    """`subject` names the output, or whatever else the figure is of. None means the first."""
    kinds = {name: draw for answer in answers.each for name, draw in answer.figures().items()}
    kinds["failures"] = lambda output: _failures(answers.snapshot, output)
    if kind not in kinds:
        raise InputError(f"There is no figure {kind!r}. {choices(kind, kinds, 'figures')}")
    try:
        with style():
            return kinds[kind](subject)
    except NothingToDraw as reason:
        raise CampaignError(f"There is nothing to draw for {kind!r}: {reason}.") from None


def _failures(snapshot: Snapshot, output: str | None) -> Figure:
    """Draw the finished and failed runs along each input. The figure is the same for any output."""
    if output is not None:
        snapshot.output(output)
    failed, done = (np.flatnonzero(snapshot.status == status) for status in (FAILED, DONE))
    if not len(failed):
        raise NothingToDraw("no run of the design has failed")
    # The inputs along which the failed runs lie least evenly come first.
    even = (np.arange(len(failed))[:, None] + 0.5) / len(failed)
    unevenness = np.abs(np.sort(snapshot.unit[failed], axis=0) - even).max(axis=0)
    columns = np.argsort(-unevenness)[:_MAX_INPUTS]
    figure, every = panels(len(columns), 1.8, sharey=True)
    for axes, column in zip(every, columns, strict=True):
        for level, (rows, colour) in enumerate(((done, GREY), (failed, RED))):
            x = snapshot.x[rows[thinned(len(rows), _MAX_POINTS)], column]
            jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
            axes.scatter(
                x, level + jitter, s=9, color=colour, linewidths=0, rasterized=len(x) > 100
            )
        axes.set_yticks([0, 1], ["done", "failed"])
        input_axis(axes, snapshot.inputs, column, snapshot.x[:, column])
    return figure
