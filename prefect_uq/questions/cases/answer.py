"""The results of each case and of the worst, as the summary, the terminal and the report give them.

These answers stand in for those of all cases at once, and add to them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.what_if import WhatIf
from prefect_uq.arrays import Floats
from prefect_uq.display.blocks import (
    MAX_SUBJECTS_WITH_FIGURES,
    NOTABLE,
    Block,
    Details,
    Heading,
    Paragraph,
    Plot,
    Table,
)
from prefect_uq.display.names import MAX_NAMED, joined, named
from prefect_uq.display.quantities import number
from prefect_uq.errors import count
from prefect_uq.questions.cases import tables
from prefect_uq.questions.cases.cautions import merged
from prefect_uq.questions.cases.worst import governing_cases, worst_of
from prefect_uq.questions.protocol import Answer
from prefect_uq.store.cases import CASE, EXTREMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The kinds of index that are shown, each with its name and what it means.
_INDICES = {
    "total": ("total index", "The share of the variance that involves each input"),
    "shapley": ("Shapley effect", "Each input's fair share of the variance"),
}


class Part(NamedTuple):
    """One case's or extreme's answer to a question, with its summary."""

    answer: Answer
    summary: Mapping[str, Any]


class _OverCases(Answer):
    """`whole` is the answer for all cases at once. `parts` has the others by their labels."""

    def __init__(self, whole: Answer, parts: Mapping[str, Answer], snapshot: Snapshot) -> None:
        self.whole, self.is_main, self._snapshot = whole, whole.is_main, snapshot
        self._parts = {label: Part(answer, answer.summary()) for label, answer in parts.items()}

    def summary(self) -> dict[str, Any]:
        return self.whole.summary()

    def title(self) -> str:
        return self.whole.title()

    def needed_inputs(self) -> set[str]:
        return self.whole.needed_inputs()

    def conclusion(self, needed: set[str]) -> str:
        return self.whole.conclusion(needed)

    def figures(self) -> dict[str, Callable[[str | None], "Figure"]]:
        return {kind: partial(self._figure, kind) for kind in self.whole.figures()}

    def _figure(self, kind: str, subject: str | None) -> "Figure":
        """Draw a subject such as "stress, hot" from that case's answer."""
        for label, part in self._parts.items():
            if subject and subject.endswith(suffix := f", {label}"):
                return part.answer.figures()[kind](subject.removesuffix(suffix))
        return self.whole.figures()[kind](subject)

    def caveat(self) -> str:
        return self.whole.caveat()

    def advice(self) -> str:
        return self.whole.advice()


def label_of(extreme: str) -> str:
    """Return an extreme's name as it stands among those of the cases."""
    return f"({extreme})"


class OutputsOverCases(_OverCases):
    """Each output's statistics and indices."""

    def _entry(self, label: str, output: str) -> Mapping[str, Any]:
        return self._parts[label].summary["outputs"][output]

    def summary(self) -> dict[str, Any]:
        summary = self.whole.summary()
        summary["worst"] = dict.fromkeys(self._snapshot.outputs)
        summary |= {name: self._parts[label_of(name)].summary["outputs"] for name in EXTREMES}
        for output in self._snapshot.outputs:
            if worst := worst_of(self._snapshot.study, output):
                summary["worst"][output] = worst._asdict() | summary[worst.extreme][output]
        return summary

    def needed_inputs(self) -> set[str]:
        cases = (self._parts[case].answer for case in self._snapshot.cases)
        return self.whole.needed_inputs().union(*(case.needed_inputs() for case in cases))

    def _extremes(self, output: str) -> dict[str, str]:
        """Return the extremes to show, each with its label: the worst if known, or else both."""
        if worst := worst_of(self._snapshot.study, output):
            return {worst.extreme: label_of("worst")}
        return {name: label_of(name) for name in EXTREMES}

    def _entries(self, output: str) -> tables.Entries:
        shown = {label: label_of(name) for name, label in self._extremes(output).items()}
        labels = {case: case for case in self._snapshot.cases} | shown
        return {label: self._entry(part, output) for label, part in labels.items()}

    def _finding(self, output: str) -> str:
        """Say what the worst is, or that it is not known, and in which cases it occurs."""
        text = f"No limit tells whether a high or a low {named(output)} is the worst."
        if worst := worst_of(self._snapshot.study, output):
            start = f"The worst {named(output)} is the {worst.extreme} over the cases"
            text = f"{start}, by the limit {named(worst.limit)}."
        places = (self._where(output, extreme) for extreme in self._extremes(output))
        return " ".join(filter(None, [text, *places]))

    def _where(self, output: str, extreme: str) -> str:
        counts, samples = governing_cases(self._snapshot, output, extreme)
        if not counts:
            return ""
        if set(counts.values()) == {samples}:
            if len(counts) == len(self._snapshot.cases):
                return f"Every case has the {extreme} in all {count(samples, 'sample')}."
            return f"It is always {extreme} in {joined([named(case) for case in counts])}."
        case, times = next(iter(counts.items()))
        return f"It is most often {extreme} in {named(case)} ({times:,} of {samples:,} samples)."

    def _leading_inputs(self, output: str, kind: str) -> str:
        """Name the inputs that matter most to each extreme that is shown."""
        sentences, is_known = [], worst_of(self._snapshot.study, output)
        for extreme in self._extremes(output):
            shares = self._entry(label_of(extreme), output).get(kind, {})
            notable = [name for name, share in shares.items() if (share["low"] or 0) >= NOTABLE]
            notable.sort(key=lambda name: -shares[name]["value"])
            if parts := [f"{named(k)} ({shares[k]['value']:.0%})" for k in notable[:MAX_NAMED]]:
                subject = f"The {'worst' if is_known else extreme} {named(output)}"
                sentences.append(f"{subject} depends most on {joined(parts)}.")
        unknown = f"The runs so far cannot tell which inputs matter to {named(output)}."
        return " ".join(sentences) or unknown

    def _source(self, output: str) -> str:
        """Give the held-out errors, by which the results of each case can be judged."""
        entries = self._entries(output)
        errors = {k: e["cv_error"] for k, e in entries.items() if e["cv_error"] is not None}
        parts = ", ".join(f"{label} {number(error, 2)}" for label, error in errors.items())
        return f"cv_error: {parts}." if parts else ""

    def brief(self) -> list[Paragraph | Table]:
        blocks = list[Paragraph | Table]()
        for output, layout in self._snapshot.meta.outputs.items():
            entries = self._entries(output)
            blocks.append(Paragraph(f"{output}: in each case. {self._source(output)}".strip()))
            blocks.append(tables.statistics(entries, layout))
            for kind, (name, _) in _INDICES.items():
                grid, left_out = tables.shares(entries, kind)
                blocks += [tables.as_table(grid, name)] if grid else []
                blocks += [Paragraph(_left_out(left_out))] if left_out else []
            blocks.append(Paragraph(self._finding(output)))
        return blocks

    def opening(self) -> list[Block]:
        outputs = list(self._snapshot.outputs)[:MAX_SUBJECTS_WITH_FIGURES]
        known = [output for output in outputs if worst_of(self._snapshot.study, output)]
        kind = "shapley" if self._snapshot.inputs.have_shapley else "total"
        blocks: list[Block] = []
        for output in known or outputs:
            finding = f" {self._finding(output)}" if known else ""
            blocks.append(Paragraph(self._leading_inputs(output, kind) + finding, "finding"))
        entries = {
            f"{output} {label}": self._entry(label_of(extreme), output)
            for output in known or outputs
            for extreme, label in self._extremes(output).items()
        }
        grid, left_out = tables.shares(entries, kind)
        return [*blocks, grid, _caption(kind, left_out)] if grid else blocks

    def sections(self) -> list[Block]:
        blocks: list[Block] = []
        for position, output in enumerate(self._snapshot.outputs):
            blocks += self._section(output)
            blocks += self._plots(output) if position < MAX_SUBJECTS_WITH_FIGURES else []
        caption = "Where every case is run, from each input's lowest (0) to its highest (1)."
        return [*blocks, Heading("The runs"), Plot("design", None, "Design", caption)]

    def _section(self, output: str) -> list[Block]:
        entries = self._entries(output)
        blocks: list[Block] = [
            Heading(output),
            Paragraph(self._finding(output), "finding"),
            Paragraph(f"Brackets hold 95% intervals. {self._source(output)}"),
            *tables.narrowed(tables.statistics(entries, self._snapshot.meta.outputs[output])),
        ]
        for kind, (name, _) in _INDICES.items():
            grid, left_out = tables.shares(entries, kind)
            if grid:
                numbers = Details(tables.as_table(grid, name), is_open=False)
                blocks += [grid, _caption(kind, left_out), numbers]
        return blocks

    def _plots(self, output: str) -> list[Plot]:
        captions = {
            "indices": ("Sobol' indices", "What each input causes by itself, and in total."),
            "distribution": ("Distribution", "The spread that the uncertain inputs give it."),
        }
        return [
            Plot(kind, f"{output}, {label_of(extreme)}", f"{title} of the {extreme}", caption)
            for extreme in self._extremes(output)
            for kind, (title, caption) in captions.items()
        ]

    def what_if(self, x: Floats) -> list[WhatIf]:
        return [
            replace(found, name=f"{found.name}, {extreme} of the cases")
            for extreme in EXTREMES
            for found in self._parts[label_of(extreme)].answer.what_if(x)
        ]

    def warnings(self) -> list[str]:
        return merged({case: self._parts[case].answer.warnings() for case in self._snapshot.cases})

    def caveat(self) -> str:
        if not self._snapshot.is_checked:
            return ""
        return (
            "The precision asked for applies to each case, so the greatest and least over them "
            f"may have wider intervals. {self.whole.caveat()}"
        ).strip()

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        joined_tables: dict[str, tuple[pd.DataFrame, str]] = {}
        for label, part in self._parts.items():
            for name, (table, description) in part.answer.artifacts().items():
                earlier = [joined_tables[name][0]] if name in joined_tables else []
                table = pd.concat([*earlier, table.assign(**{CASE: label})])
                joined_tables[name] = table, description
        return joined_tables


def _caption(kind: str, left_out: int) -> Paragraph:
    name, meaning = _INDICES[kind]
    return Paragraph(f"{meaning} (its {name}), with a 95% interval. {_left_out(left_out)}", "quiet")


def _left_out(inputs: int) -> str:
    return f"The other {inputs} inputs have under 1% in every case." if inputs else ""


class ProbabilitiesOverCases(_OverCases):
    """Each limit's probability in any case, as the whole answer has it, and then in each."""

    def _tables(self) -> list[tuple[str, Table]]:
        by_case = {label: part.summary["probabilities"] for label, part in self._parts.items()}
        return [
            (name, tables.probabilities({k: own[name] for k, own in by_case.items()}, whole))
            for name, whole in self.whole.summary()["probabilities"].items()
        ]

    def brief(self) -> list[Paragraph | Table]:
        blocks = list(self.whole.brief())
        for name, table in self._tables():
            blocks += [Paragraph(f"{name}: in each case, and in any"), table]
        return blocks

    def opening(self) -> Sequence[Block]:
        return self.whole.opening()

    def sections(self) -> list[Block]:
        blocks: list[Block] = [Heading("The limits in each case")] * bool(self._tables())
        for name, table in self._tables():
            blocks += [Heading(name, 3), table]
        return [*blocks, *self.whole.sections()]

    def what_if(self, x: Floats) -> Sequence[WhatIf]:
        return self.whole.what_if(x)

    def warnings(self) -> list[str]:
        return self.whole.warnings()

    def artifacts(self) -> dict[str, tuple[pd.DataFrame, str]]:
        return self.whole.artifacts()
