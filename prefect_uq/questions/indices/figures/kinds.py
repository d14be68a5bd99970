"""The indices' figures, by the names that `Result.plot` takes."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from prefect_uq.questions.indices.figures import effects, runs, shares
from prefect_uq.questions.indices.results import IndexResults

KINDS: dict[str, Callable[[IndexResults, Any], Figure]] = {
    "indices": shares.indices,
    "shapley": shares.shapley,
    "elements": shares.elements,
    "interactions": shares.interactions,
    "effects": effects.effects,
    "distribution": runs.distribution,
    "convergence": runs.convergence,
    "held_out": runs.held_out,
    "design": runs.design,
}


def draw(results: IndexResults, kind: str, output: str | None) -> Figure:
    """Draw a figure of an output, by default the first. The design can be drawn without one."""
    if output is not None or results.outputs or kind != "design":
        output = results.snapshot.output(output)
    return KINDS[kind](results, output)
