"""The probabilities as the summary, the terminal and the report give them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.what_if import WhatIf
from prefect_uq.arrays import Floats
from prefect_uq.display.blocks import (
    MAX_SUBJECTS_WITH_FIGURES,
    Block,
    Heading,
    Paragraph,
    Plot,
    Table,
)
from prefect_uq.display.names import all_named
from prefect_uq.display.numbers import as_interval
from prefect_uq.questions.probabilities import evidence, words
from prefect_uq.questions.probabilities.results import ProbabilityResults
from prefect_uq.questions.probabilities.what_if import limit_draws
from prefect_uq.questions.protocol import Answer
from prefect_uq.store.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProbabilitiesAnswer(Answer):
    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.results = ProbabilityResults(store, snapshot)
        stop = snapshot.study.stop
        self.is_main = bool(stop.probability_error) and not (stop.index_error or stop.cv_error)

    def summary(self) -> dict[str, Any]:
        stored, limits = self.results.stored, self.results.limits
        summary: dict[str, Any] = {"probabilities": {k: as_interval(stored.get(k)) for k in limits}}
        if limits:
            summary["probability_checks"] = {k: evidence.as_data(self.results, k) for k in limits}
        return summary

    def bound_by(self, whole: Self) -> None:
        self.results.bound_by(whole.results)

    def brief(self) -> list[Paragraph | Table]:
        results, blocks = self.results, list[Paragraph | Table]()
        for name in results.limits:
            lines = [
                f"{name}: {words.numbers(results, name)}",
                words.sentence(results, name),
                evidence.evidence(results, name),
            ]
            blocks += [Paragraph("\n".join(filter(None, lines))), words.shares(results, name)]
        return [block for block in blocks if isinstance(block, Paragraph) or block.rows]

    def title(self) -> str:
        names = list(self.results.limits)
        return f"the chance{'s' * (len(names) > 1)} of {all_named(names)}" if names else ""

    def opening(self) -> list[Paragraph]:
        results = self.results
        return [Paragraph(words.sentence(results, k), "finding", label=k) for k in results.limits]

    def needed_inputs(self) -> set[str]:
        return words.needed_inputs(self.results)

    def sections(self) -> list[Block]:
        names = list(self.results.stored)[:MAX_SUBJECTS_WITH_FIGURES]
        return [block for name in names for block in self._section(name)]

    def _section(self, name: str) -> list[Block]:
        results = self.results
        if not (numbers := words.numbers(results, name)):
            return []
        event, drivers = words.event(results, results.limits[name]), words.drivers(results, name)
        blocks: list[Block] = [
            Heading(name),
            Paragraph(
                f"The probability that {event} is {numbers} (95% interval). {drivers}".strip()
            ),
        ]
        if tested := evidence.evidence(results, name):
            blocks.append(Paragraph(tested))
        if (shares := words.shares(results, name)).rows:
            caption = "One run can meet several conditions, so the shares may add to over 100%."
            blocks += [Heading("How the limit is violated", 3), Paragraph(caption, "quiet"), shares]
        if not (limit := results.limits[name]).when:
            caption = (
                "From the surrogate. The band is narrowest at levels near which there are runs."
            )
            what = f"The probability of going {limit.side} each level"
            blocks.append(Plot("exceedance", name, what, caption))
        if (table := words.likeliest_inputs(results, name)).rows:
            caption = (
                "From the surrogate. The further an input is from its usual values when the limit "
                "is violated, the larger its share."
            )
            if results.inputs.are_dependent:
                kind = results.inputs.kind_of_dependence
                caption += f" An input also strays if a {kind} one does."
            title = Heading("The likeliest way to violate the limit", 3)
            blocks += [title, Paragraph(caption, "quiet"), table]
        return blocks

    def what_if(self, x: Floats) -> list[WhatIf]:
        return [limit_draws(self.results, name) for name in self.results.limits]

    def figures(self) -> dict[str, Callable[[str | None], "Figure"]]:
        # Matplotlib is slow to import, and most commands draw nothing.
        from prefect_uq.questions.probabilities.figures import exceedance

        return {"exceedance": partial(exceedance, self.results)}

    def warnings(self) -> list[str]:
        return words.warnings(self.results)

    def caveat(self) -> str:
        return evidence.not_ruled_out(self.results)

    def advice(self) -> str:
        if not self.results.limits or self.results.study.stop.probability_error:
            return ""
        return (
            "For narrower probabilities, set stop.probability_error and run again. No run is "
            "repeated."
        )

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        # These are given as text, since a table's numbers are rounded to a few decimals.
        results = self.results
        rows = [{"name": k, "probability": words.numbers(results, k)} for k in results.limits]
        description = "Each probability with its 95% interval"
        return {"probabilities": (pd.DataFrame(rows), description)} if rows else {}
