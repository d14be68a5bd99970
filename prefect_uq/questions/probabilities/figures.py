"""The figure of a limit: the probability of the output going beyond each level."""

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.display.canvas import BLUE, LIGHT_BLUE, RED, NothingToDraw, panels, text, with_units
from prefect_uq.errors import InputError, choices
from prefect_uq.questions.probabilities.results import ProbabilityResults


def exceedance(results: ProbabilityResults, subject: str | None) -> Figure:
    """`subject` names a probability, or the output of one. None means the first."""
    name = _probability_name(results, subject)
    limit, found = results.limits[name], results.stored.get(name)
    if not found or not (profile := results.profile(limit)):
        raise NothingToDraw(f"{name} has no surrogate")
    if not (curve := profile.curve) or limit.output is None:
        raise NothingToDraw(f"{name} is not a limit on an output that varies smoothly")
    low, value, high = curve.probabilities
    layout, (figure, (axes,)) = results.outputs[limit.output], panels(height=3.0)
    bottom = value[value > 0].min(initial=found.high)
    axes.fill_between(
        curve.levels, np.maximum(low, bottom / 10), high, color=LIGHT_BLUE, lw=0, label="95% band"
    )
    axes.plot(curve.levels, value, color=BLUE, label="surrogate")
    # A limit far beyond the curve would squeeze it into a line.
    if abs(limit.level - curve.levels[-1]) < 2 * np.ptp(curve.levels):
        axes.axvline(limit.level, color=RED, linewidth=1, linestyle="--", label=text(name, 24))
        if found.value:
            axes.plot(limit.level, found.value, "o", color=RED, markersize=4)
    extreme = ("highest " if limit.sign > 0 else "lowest ") * bool(layout.shape)
    axes.set(xlabel=extreme + with_units(limit.output, layout.units), yscale="log")
    axes.set(ylabel=f"probability of going {limit.side}", ylim=(bottom, 1.3))
    axes.grid(axis="y")
    axes.legend(loc="lower left" if limit.sign > 0 else "lower right")
    return figure


def _probability_name(results: ProbabilityResults, subject: str | None) -> str:
    if not (limits := results.limits):
        raise NothingToDraw("the study has no [probabilities]")
    if subject is not None and subject in limits:
        return subject
    for name, limit in limits.items():
        if subject in (None, limit.output):
            return name
    hint = choices(subject, limits, "probabilities")
    raise InputError(f"There is no probability {subject!r}. {hint}")
