"""Indices from a table of runs alone."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import count
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.training import fold_given
from prefect_uq.arrays import Bools
from prefect_uq.campaign.loop import Loop
from prefect_uq.campaign.run_files import read_bare_table
from prefect_uq.campaign.table_rows import (
    finished_rows,
    is_numbers,
    typed,
    without_aimed_runs,
    without_totals,
)
from prefect_uq.campaign.table_study import FEWEST_ROWS, TableStudy, study_of_table, suspected_marks
from prefect_uq.errors import InputError, choices
from prefect_uq.files.writing import replacing
from prefect_uq.report.page import write_report
from prefect_uq.result import Result
from prefect_uq.study.frames import column, input_values
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.writing import table_lines

_MOST_COMPARED = 8192
_STUDY = """\
# Written from a table of {rows:,} runs ({digest}). It assumes:
{notes}
# Where you know a distribution, correct it, remove its estimated_from, and use `prefect-uq revise`.
seed = 1

[inputs]
{inputs}
{correlation}
[simulator]
# To go on, add a function or command here, or use `prefect-uq ask` and `prefect-uq tell`.
{simulator}

[stop]
max_runs = 0  # raise this to allow new runs
"""


@dataclass(frozen=True)
class Analysis:
    snapshot: Snapshot
    study_file: Path
    assumptions: list[str]


def analyse(
    table: pd.DataFrame | str | PathLike[str],
    outputs: str | Sequence[str],
    study_file: str | PathLike[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    failure_value: float | Sequence[float] | None = None,
) -> Result:
    """Estimate indices from existing runs, with the distributions that their columns show.

    Every column but the `outputs` and those to `ignore` may be an input. What was assumed is
    logged. With a `study_file`, that is written, with a campaign and report beside it.
    """
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    marks = [] if failure_value is None else np.atleast_1d(failure_value).astype(float).tolist()
    if isinstance(table, str | PathLike):
        table = read_bare_table(Path(table), names, ignore)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Runs must come as a DataFrame or a path, not as {type(table).__name__}.")
    with TemporaryDirectory() as scratch:
        path = Path(study_file or Path(scratch, "table.toml"))
        found = analyse_frame(table, names, ignore, marks, path)
        if study_file:
            write_report(found.snapshot)
    logging.getLogger("prefect_uq").warning("\n".join(["Assumed:", *found.assumptions]))
    return Result(found.snapshot)


def analyse_frame(
    frame: pd.DataFrame, outputs: list[str], ignore: Sequence[str], marks: list[float], path: Path
) -> Analysis:
    """Write the study at `path`, or under the next free name, and import the runs beside it."""
    frame = frame.rename(columns=str)
    frame, dropped = without_totals(frame)
    frame, aimed = without_aimed_runs(frame)
    for name in ignore:
        if name not in frame:
            raise InputError(f"has no column {name!r} to ignore. {choices(name, frame, 'columns')}")
    results = {name: column(frame, name, "output") for name in outputs}
    if len(frame) < FEWEST_ROWS or not outputs:
        raise InputError(f"needs an output and at least {FEWEST_ROWS} rows, and has {len(frame)}.")
    others = [name for name in dict.fromkeys(frame) if name not in (*outputs, *ignore)]
    columns = pd.DataFrame({name: typed(column(frame, name, "input")) for name in others})
    found = _study_of_runs(columns, finished := finished_rows(results, marks))
    columns = columns[list(found.inputs)]
    notes = [*dropped, *aimed, *found.notes, *_noise(found.inputs, columns, results)]
    notes += [text for k, v in results.items() if not marks for text in suspected_marks(k, v)]
    simulator = {"outputs": outputs} | ({"failure_value": marks} if marks else {})
    Study(found.inputs, simulator, correlation=found.correlation)
    text = _STUDY.format(
        rows=len(frame),
        digest=_digest(columns, results),
        notes="\n".join(f"# - {' '.join(note.split())}" for note in notes),
        inputs=table_lines(found.inputs),
        correlation=f"\n[correlation]\n{table_lines(found.correlation)}\n"
        if found.correlation
        else "",
        simulator=table_lines(simulator),
    )
    path = _write_study(path, text)
    with (loop := Loop(path)).writing():
        loop.import_runs(columns.assign(**results)[finished])
        described = [_described(name, spec) for name, spec in found.inputs.items()]
        return Analysis(loop.snapshot(), path, [*filter(None, described), *notes])


def _study_of_runs(columns: pd.DataFrame, finished: Bools) -> TableStudy:
    """Failed rows still show the distributions, unless the others then no longer follow those."""
    found = study_of_table(columns)
    if finished.all():
        return found
    if finished.sum() < FEWEST_ROWS:
        raise InputError(
            f"needs at least {FEWEST_ROWS} rows with results, and has {finished.sum()}."
        )
    note = f"{(~finished).sum():,} of the rows have no result, and are left out."
    inputs = Inputs.of_specs(found.inputs, found.correlation)
    x = input_values(columns[finished], inputs)
    x = x[np.random.default_rng(0).permutation(len(x))[:_MOST_COMPARED]]
    if not fold_given(inputs, x, np.arange(len(x)))[1].any():
        kept = study_of_table(columns.loc[finished, list(found.inputs)])
        found = replace(kept, notes=[n for n in found.notes if "left out" in n] + kept.notes)
        note += " They cluster, so the results are for the inputs at which runs succeed."
    return replace(found, notes=[*found.notes, note])


def _noise(inputs: dict[str, Any], columns: pd.DataFrame, results: dict[str, Any]) -> list[str]:
    """Add a seed input if rows with the same inputs have different results."""
    if any(spec["distribution"] == "seed" for spec in inputs.values()):
        return []
    sums = {
        f"output {k}": [float(np.sum(np.asarray(v, float))) if is_numbers(v) else np.nan for v in y]
        for k, y in enumerate(results.values())
    }
    finished = columns.assign(**sums).dropna()
    if finished.duplicated().sum() == finished[list(columns)].duplicated().sum():
        return []
    name = next(name for k in count() if (name := "seed" + "_" * k) not in (*columns, *results))
    inputs[name] = {"distribution": "seed"}
    return ["Rows with the same inputs have different results, so the simulator is taken as noisy."]


def _digest(columns: pd.DataFrame, results: dict[str, Any]) -> str:
    """Tell this table's study from that of another with the same distributions."""
    rows = pd.util.hash_pandas_object(columns, index=False).to_numpy().tobytes()
    values = (np.asarray(v, float).tobytes() for y in results.values() for v in y if is_numbers(v))
    return sha256(rows + b"".join(values)).hexdigest()[:12]


def _write_study(path: Path, text: str) -> Path:
    """Overwrite nothing. The same table finds its own study again."""
    for number in count(1):
        name = path if number == 1 else path.with_stem(f"{path.stem}-{number}")
        if name.is_file() and name.read_bytes() == text.encode():
            return name
        if not name.exists() and not name.with_suffix(".uq").exists():
            break
    with replacing(name) as draft:
        draft.write_text(text, encoding="utf-8")
    return name


def _described(name: str, spec: dict[str, Any]) -> str:
    kind = spec["distribution"]
    if kind == "empirical":
        return (
            f"{name} follows its own values, from {spec['points'][0]:g} to {spec['points'][-1]:g}."
        )
    if kind == "categorical":
        return f"{name} is one of {len(spec['values'])} categories, as often as in the table."
    numbers = [
        f"{k} = {v:g}" for k, v in spec.items() if k not in ("distribution", "estimated_from")
    ]
    return f"{name} is {kind}, with {' and '.join(numbers)}." if numbers else ""
