"""The figures by name."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import CampaignError, InputError, choices
from prefect_uq.report import effect_figures, index_figures, limit_figures, run_figures
from prefect_uq.report.canvas import NothingToDraw, style

KINDS: dict[str, Callable[[Snapshot, Any], Figure]] = {
    "indices": index_figures.indices,
    "shapley": index_figures.shapley,
    "elements": index_figures.elements,
    "interactions": index_figures.interactions,
    "effects": effect_figures.effects,
    "distribution": run_figures.distribution,
    "convergence": run_figures.convergence,
    "held_out": run_figures.held_out,
    "design": run_figures.design,
    "failures": run_figures.failures,
    "exceedance": limit_figures.exceedance,
}


def _probability(snapshot: Snapshot, name: str | None) -> str:
    """Find a probability by its own name or its output's. None means the first."""
    if not (limits := snapshot.study.probabilities):
        raise CampaignError(
            "There is nothing to draw for 'exceedance': the study has no [probabilities]."
        )
    if name is not None and name in limits:
        return name
    for key, limit in limits.items():
        if name in (None, limit.output):
            return key
    raise InputError(f"There is no probability {name!r}. {choices(name, limits, 'probabilities')}")


def draw(snapshot: Snapshot, kind: str, output: str | None) -> Figure:
    if kind not in KINDS:
        raise InputError(f"There is no figure {kind!r}. {choices(kind, KINDS, 'figures')}")
    if kind == "exceedance":
        output = _probability(snapshot, output)
    elif output is not None or snapshot.outputs or kind not in ("design", "failures"):
        output = snapshot.output(output)
    try:
        with style():
            return KINDS[kind](snapshot, output)
    except NothingToDraw as reason:
        raise CampaignError(f"There is nothing to draw for {kind!r}: {reason}.") from None
