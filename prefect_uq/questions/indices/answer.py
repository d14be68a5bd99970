"""The indices as the summary, the terminal and the report give them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.what_if import WhatIf
from prefect_uq.arrays import Floats
from prefect_uq.display.blocks import Block, Paragraph, Table
from prefect_uq.questions.indices import correlation_words, fixable, sections, tables, words
from prefect_uq.questions.indices.cautions import index_warnings
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.questions.indices.what_if import output_draws
from prefect_uq.questions.protocol import Answer
from prefect_uq.store.store import Store
from prefect_uq.study.model import runs_per_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class IndicesAnswer(Answer):
    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.results = IndexResults(store, snapshot)
        self._snapshot = snapshot
        self._warnings = index_warnings(self.results, store)

    def summary(self) -> dict[str, Any]:
        return {"outputs": self.results.summary, "unseen_probability": self._unseen_probability()}

    def _unseen_probability(self) -> float:
        """Return the probability of a region that all the runs would miss one time in twenty."""
        if self.results.stored.covers_every_combination:
            return 0.0
        draws = self._snapshot.training.draws
        return 1 - 0.05 ** (1 / draws) if draws else 1.0

    def brief(self) -> list[Paragraph | Table]:
        results, blocks = self.results, list[Paragraph | Table]()
        for output in results.outputs:
            sobol = tables.sobol(results, output)
            blocks += [
                Paragraph(f"{output}: {words.source(results, output)}"),
                tables.statistics(results, output),
                sobol,
                tables.pairs(results, output),
                tables.shapley(results, output),
            ]
            if sobol.rows:
                lines = [words.finding(results, output), *correlation_words.advice(results, output)]
                blocks.append(Paragraph("\n".join(lines)))
        return blocks

    def title(self) -> str:
        return "which inputs matter"

    def opening(self) -> list[Block]:
        return sections.opening(self.results)

    def needed_inputs(self) -> set[str]:
        return fixable.needed_inputs(self.results)

    def conclusion(self, needed: set[str]) -> str:
        return fixable.sentence(self.results, needed)

    def sections(self) -> list[Block]:
        return sections.sections(self.results)

    def what_if(self, x: Floats) -> list[WhatIf]:
        return output_draws(self.results, x)

    def figures(self) -> dict[str, Callable[[str | None], "Figure"]]:
        # Matplotlib is slow to import, and most commands draw nothing.
        from prefect_uq.questions.indices.figures.kinds import KINDS, draw

        return {kind: partial(draw, self.results, kind) for kind in KINDS}

    def warnings(self) -> list[str]:
        return self._warnings

    def caveat(self) -> str:
        share, snapshot = self._unseen_probability(), self._snapshot
        if not self.results.stored.by_output or not 0 < share < 1:
            return ""
        if snapshot.aimed_purposes:
            runs = round(snapshot.training.draws) * runs_per_sample(snapshot.study)
            return (
                f"The indices and statistics rest on the {runs:,} runs "
                f"that sample the inputs, which could miss a region of probability "
                f"{100 * share:.2g}%. Raising stop.min_runs lowers that."
            )
        return (
            "The runs could all have missed a region of the inputs with a probability of up to "
            f"{100 * share:.2g}%, which no interval allows for. Raising stop.min_runs lowers "
            "that."
        )

    def advice(self) -> str:
        study = self._snapshot.study
        verb = "lower" if study.stop.index_error else "set"
        what = "indices" if study.probabilities else "intervals"
        return f"For narrower {what}, {verb} stop.index_error and run again. No run is repeated."

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        if not self.results.stored.by_output:
            return {}
        table = self.results.table().reset_index()
        ranked = table.sort_values(["output", "total"], ascending=[True, False])
        return {"indices": (ranked, "Sobol' indices with their 95% intervals")}
