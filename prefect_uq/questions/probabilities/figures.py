"""The figure of a limit: the probability of the output going beyond each level."""

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.display.axes import possible_range, value_axis
from prefect_uq.display.canvas import BLUE, LIGHT_BLUE, RED, NothingToDraw, panels, text
from prefect_uq.display.numbers import odds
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
    least, most = possible_range(results.runs.variables[limit.output].values)
    shown = (min(least, limit.level) <= curve.levels) & (curve.levels <= max(most, limit.level))
    if not shown.any():
        raise NothingToDraw(f"the surrogate of {name} gives no values like those of the runs")
    levels, (low, value, high) = curve.levels[shown], curve.probabilities[:, shown]
    layout, (figure, (axes,)) = results.outputs[limit.output], panels(height=3.0)
    bottom = value[value > 0].min(initial=found.high)
    axes.fill_between(
        levels, np.maximum(low, bottom / 10), high, color=LIGHT_BLUE, lw=0, label="95% band"
    )
    axes.plot(levels, value, color=BLUE, label="surrogate")
    # A limit far beyond the curve would squeeze it into a line.
    if abs(limit.level - levels[-1]) < 2 * np.ptp(levels):
        axes.axvline(limit.level, color=RED, linewidth=1, linestyle="--", label=text(name, 24))
        if found.value:
            axes.plot(limit.level, found.value, "o", color=RED, markersize=4)
    extreme = ("highest " if limit.sign > 0 else "lowest ") * bool(layout.shape)
    value_axis(axes.xaxis, extreme + limit.output, layout.units, levels)
    axes.set(ylabel=f"chance of going {limit.side}", yscale="log", ylim=(bottom, 1.3))
    axes.yaxis.set(major_formatter=lambda p, _: odds(p) if p < 1 else "100%", minor_formatter="")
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
