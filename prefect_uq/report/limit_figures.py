"""The figure of a limit: the chance of passing each level."""

import numpy as np
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report.canvas import BLUE, LIGHT_BLUE, RED, NothingToDraw, panels, text, with_units


def exceedance(snapshot: Snapshot, name: str) -> Figure:
    """`name` is that of a probability."""
    limit, found = snapshot.study.probabilities[name], snapshot.probabilities.get(name)
    if not found or not (profile := snapshot.profile(limit)):
        raise NothingToDraw(f"{name} has no surrogate")
    low, value, high = profile.chances
    layout, (figure, (axes,)) = snapshot.outputs[limit.output], panels(height=3.0)
    bottom = value[value > 0].min(initial=found.high)
    axes.fill_between(
        profile.levels, np.maximum(low, bottom / 10), high, color=LIGHT_BLUE, lw=0, label="95% band"
    )
    axes.plot(profile.levels, value, color=BLUE, label="surrogate")
    # A limit far beyond the curve would squeeze it into a line.
    if abs(limit.level - profile.levels[-1]) < 2 * np.ptp(profile.levels):
        axes.axvline(limit.level, color=RED, linewidth=1, linestyle="--", label=text(name, 24))
        if found.value:
            axes.plot(limit.level, found.value, "o", color=RED, markersize=4)
    extreme = ("highest " if limit.sign > 0 else "lowest ") * bool(layout.shape)
    axes.set(xlabel=extreme + with_units(limit.output, layout.units), yscale="log")
    axes.set(ylabel=f"chance of going {limit.side}", ylim=(bottom, 1.3))
    axes.grid(axis="y")
    axes.legend(loc="lower left" if limit.sign > 0 else "lower right")
    return figure
