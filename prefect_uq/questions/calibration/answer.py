"""The calibration as the summary, the terminal and the report give it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.display.blocks import (
    MAX_SUBJECTS_WITH_FIGURES,
    Block,
    Bullets,
    Heading,
    Paragraph,
    Plot,
    Table,
)
from prefect_uq.display.names import as_text, named
from prefect_uq.errors import CampaignError
from prefect_uq.observations.keeping import gone_file_warnings
from prefect_uq.questions.calibration import tables, words
from prefect_uq.questions.calibration.stored import StoredCalibration
from prefect_uq.questions.calibration.summary import posterior_dataset, summarise
from prefect_uq.questions.protocol import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGES = "Each value is a median, with the range that holds it with 90% probability."
_BEFORE = "It is for the inputs' stated distributions, and takes no notice of the measurements."
_ERRORS = "A surrogate's error is a share of the output's standard deviation after the data."
_NOT_YET = "The outputs and probabilities after the data are worked out at the last check."


class CalibrationAnswer(Answer):
    def __init__(self, stored: StoredCalibration | None, snapshot: Snapshot) -> None:
        self.is_main = bool(snapshot.study.observations)
        stop = snapshot.study.stop
        others = stop.cv_error or stop.index_error or stop.outputs or stop.probability_error
        self.is_all_that_is_asked = self.is_main and not others
        self._stored, self._snapshot = stored if self.is_main else None, snapshot
        # The same, if the check could draw from the posterior.
        self._result = self._stored if stored and stored.draws else None

    def posterior(self) -> xr.Dataset:
        if not self.is_main:
            raise CampaignError("There is no posterior, since the study has no [observations].")
        if not self._result:
            detail = self._stored.findings.stall_detail if self._stored else ""
            if failure := self._snapshot.meta.failure:
                detail = f"The campaign has stopped: {failure}."
            cause = detail or "Too few runs have finished, or they have not been checked."
            raise CampaignError(f"There is no posterior yet. {cause}")
        return posterior_dataset(self._result, self._snapshot)

    def summary(self) -> dict[str, Any]:
        return {"calibration": summarise(self._stored, self._snapshot)} if self.is_main else {}

    def title(self) -> str:
        return "what the measurements say" if self.is_main else ""

    def preface(self) -> str:
        if not self.is_main:
            return ""
        more = " The report has more." * self.is_all_that_is_asked
        return f"First, before the data: these results take no notice of the measurements.{more}"

    def brief(self) -> list[Paragraph | Table]:
        if not (stored := self._stored):
            return []
        found, snapshot = stored.findings, self._snapshot
        read = [
            line
            for name, one in found.measured.items()
            for line in (f"Measured {name}: {one.description}", *one.notes)
        ]
        blocks: list[Paragraph | Table] = [
            Paragraph("Now with the data."),
            Paragraph("\n".join(read)),
        ]
        if not self._result:
            return blocks
        fit = [
            words.best_run(found, snapshot),
            words.accuracy(found, snapshot),
            words.scatter(found, snapshot),
        ]
        blocks += [
            Paragraph(f"Calibration. {_RANGES}"),
            tables.inputs(stored, snapshot),
            tables.outputs(stored, snapshot),
            Paragraph("\n".join(filter(None, fit))),
        ]
        lines = [*words.learnt(stored, snapshot), words.next_measurement(found)]
        lines += [_NOT_YET] * (not found.has_predictions)
        blocks.append(Paragraph("\n".join(filter(None, lines))))
        for name, one in found.probabilities.items():
            numbers = f"{name}, given the data: {words.probability_numbers(one)}"
            blocks.append(Paragraph(f"{numbers}\n{words.probability(one)}"))
        return blocks

    def opening(self) -> list[Block]:
        if not (stored := self._result):
            return []
        sentences = " ".join(words.learnt(stored, self._snapshot))
        probabilities = stored.findings.probabilities.items()
        return [
            Paragraph(sentences, "finding"),
            *(Paragraph(words.probability(one), "finding", label=k) for k, one in probabilities),
            Paragraph(f"What follows is before the data. {_BEFORE}", "quiet"),
        ]

    def needed_inputs(self) -> set[str]:
        """An input that matters little before the data may matter much beside their noise."""
        if not self.is_main:
            return set()
        uninformed = self._result.findings.uninformed if self._result else []
        return set(self._snapshot.inputs.names).difference(uninformed)

    def sections(self) -> list[Block]:
        if not self._stored:
            return []
        found, snapshot, blocks = self._stored.findings, self._snapshot, list[Block]()
        if stored := self._result:
            accuracy = words.accuracy(found, snapshot)
            blocks += [
                Heading("The inputs after the data"),
                Paragraph(f"{_RANGES} {accuracy} {words.scatter(found, snapshot)}"),
                tables.inputs(stored, snapshot),
                _PAIRS,
            ]
        for place, (name, one) in enumerate(found.measured.items()):
            blocks += [Heading(f"The measurements of {named(name)}"), Paragraph(one.description)]
            blocks += [Bullets(one.notes)] * bool(one.notes)
            blocks += _plots_of_fit(name) if stored and place < MAX_SUBJECTS_WITH_FIGURES else []
        if stored and found.best_run:
            blocks += [Heading("The best run"), Paragraph(words.best_run(found, snapshot))]
            blocks += [tables.best_run(found.best_run, snapshot)] * (len(found.measured) > 1)
        blocks += self._after_data(stored) if stored else []
        return [
            *blocks,
            Heading("Before the data"),
            Paragraph(f"The rest of this page is before the data. {_BEFORE}"),
        ]

    def _after_data(self, stored: StoredCalibration) -> list[Block]:
        found, snapshot = stored.findings, self._snapshot
        blocks: list[Block] = [Heading("The outputs after the data")]
        if not found.has_predictions:
            return [*blocks, Paragraph(_NOT_YET)]
        blocks += [Paragraph(f"{_RANGES} {_ERRORS}", "quiet"), tables.outputs(stored, snapshot)]
        rows: list[tuple[str, ...]] = [
            (name, words.probability_numbers(one)) for name, one in found.probabilities.items()
        ]
        blocks.append(Table(("limit", "probability after the data, with its 95% interval"), rows))
        curves = [
            k for k, own in snapshot.meta.outputs.items() if own.shape and k not in found.measured
        ]
        for name in curves[:MAX_SUBJECTS_WITH_FIGURES]:
            caption = "The line is the median, and the band holds the output with 90% probability."
            blocks.append(Plot("fit", name, f"{name} after the data", caption))
        if found.next_measurements:
            table = tables.next_measurements(found, snapshot)
            caption = (
                "Each row is one further measurement, with the share by which it would cut each "
                "input's standard deviation, on average over its possible results. An output that "
                "was not measured is given a noise of 5% of its standard deviation before the data."
            )
            blocks += [
                Heading("What to measure next"),
                Paragraph(words.next_measurement(found)),
            ]
            blocks += [table, Paragraph(caption, "quiet")] * bool(table.rows)
        return blocks

    def figures(self) -> dict[str, Callable[[str | None], "Figure"]]:
        # Matplotlib is slow to import, and most commands draw nothing.
        from prefect_uq.questions.calibration.figures import KINDS, draw

        return {kind: partial(draw, self._result, self._snapshot, kind) for kind in KINDS}

    def warnings(self) -> list[str]:
        if not self.is_main:
            return []
        texts = gone_file_warnings(self._snapshot.meta.observations or {})
        if self._result:
            texts += map(as_text, words.warnings(self._result.findings, self._snapshot))
        return texts

    def advice(self) -> str:
        return words.advice(self._snapshot) if self.is_main else ""

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        # These are given as text, since a table's numbers are rounded to a few decimals.
        if not self._result:
            return {}
        table = tables.inputs(self._result, self._snapshot)
        description = "Each learnt input's median and 90% range, before and after the data"
        found = {"posterior": (pd.DataFrame(table.rows, columns=table.heads), description)}
        if rows := [
            {"name": name, "probability": words.probability_numbers(one)}
            for name, one in self._result.findings.probabilities.items()
        ]:
            description = "Each probability after the data, with its 95% interval"
            found["posterior-probabilities"] = pd.DataFrame(rows), description
        return found


_PAIRS = Plot(
    "pairs",
    None,
    "The posterior",
    "On the diagonal, each input before the data (grey) and after (blue). Below it, draws of each "
    "pair. The cross is the best run made.",
)


def _plots_of_fit(output: str) -> list[Block]:
    return [
        Plot(
            "fit",
            output,
            "The data, and the output before and after",
            "Each band holds the output with 90% probability. The dotted lines add the noise and "
            "any misfit, and should hold nine measurements in ten.",
        ),
        Plot(
            "residuals",
            output,
            "The residuals",
            "Measured less fitted. If the model is right, they scatter with no pattern, and the "
            "band of twice the noise holds 19 in 20.",
        ),
    ]
