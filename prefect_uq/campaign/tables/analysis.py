"""Indices from a table of runs alone."""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import count
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from prefect_uq.campaign.imports import as_checked
from prefect_uq.campaign.loop import Loop
from prefect_uq.campaign.tables.interpretation import Instructions, Interpretation, interpret
from prefect_uq.campaign.tables.reading import read_cells
from prefect_uq.errors import InputError
from prefect_uq.files.columns import cells_of_frame
from prefect_uq.files.writing import replacing
from prefect_uq.questions.answers import Answers
from prefect_uq.report.page import write_report
from prefect_uq.result import Result
from prefect_uq.study.model import Study
from prefect_uq.study.writing import table_lines

# The text of the study file that is written beside the table.
_STUDY = """\
# Written from a table with {runs:,} finished runs ({digest}). It assumes:
{notes}
# Where you know a distribution, correct it, remove its estimated_from, and use `prefect-uq revise`.
seed = 1

{tables}
# To go on, add a function or command here, or use `prefect-uq ask` and `prefect-uq tell`.

[stop]
max_runs = 0  # raise this to allow new runs
"""


@dataclass(frozen=True)
class Analysis:
    """The results, the study file that was written, and a sentence on each assumption."""

    answers: Answers
    study_file: Path
    assumptions: list[str]


def analyse(
    table: pd.DataFrame | str | PathLike[str],
    outputs: str | Sequence[str],
    study_file: str | PathLike[str] | None = None,
    *,
    ignore: Sequence[str] = (),
    failure_value: float | Sequence[float] | None = None,
    inputs: str | Sequence[str] | None = None,
    encoding: str | None = None,
    keep_rows: Sequence[Hashable] = (),
) -> Result:
    """Estimate indices from existing runs, with the distributions that their columns show.

    Every assumption that it makes about a column or a row is logged.

    Args:
        table: A DataFrame with a row for each run, or the path of a text table or a workbook.
        outputs: The name of the output's column, or a list of names.
        study_file: Where to write the study, with a campaign and a report beside it. By default
            nothing is kept.
        ignore: Columns that are neither inputs nor outputs.
        failure_value: A result that marks a failed run, or a list of them.
        inputs: The inputs' columns. By default they are found among the remaining columns.
        encoding: The encoding of a file that is not Unicode.
        keep_rows: Rows that are runs, though they look like statistics of the others. They go by
            their index in a DataFrame, and by their line number in a file.

    Returns:
        The `Result`.
    """
    marks = [] if failure_value is None else np.atleast_1d(failure_value).astype(float).tolist()
    given = Instructions(_names(outputs), _names(inputs), _names(ignore), marks, list(keep_rows))
    notes: list[str] = []
    if isinstance(table, str | PathLike):
        cells, notes = read_cells(Path(table), given.outputs, encoding)
    elif isinstance(table, pd.DataFrame):
        cells = cells_of_frame(table)
    else:
        raise InputError(f"Runs must come as a DataFrame or a path, not as {type(table).__name__}.")
    with TemporaryDirectory() as scratch:
        found = analyse_cells(cells, given, Path(study_file or Path(scratch, "table.toml")))
        if study_file:
            write_report(found.answers)
    heading = "Assumed (in Python, the options are inputs, ignore, keep_rows and encoding):"
    logging.getLogger("prefect_uq").warning("\n".join([heading, *notes, *found.assumptions]))
    return Result(found.answers)


def analyse_cells(cells: pd.DataFrame, given: Instructions, path: Path) -> Analysis:
    """Write the study at `path`, or under the next free name, and import the runs beside it."""
    table = interpret(cells, given)
    tables = {name: keys for name, keys in table.tables.items() if keys}
    # An invalid study, as with an unusable name, is refused here, before any file is written.
    Study(**tables)
    text = _STUDY.format(
        runs=len(table.runs),
        digest=_digest(table),
        notes="\n".join(f"# - {' '.join(note.split())}" for note in table.notes),
        tables="\n\n".join(f"[{name}]\n{table_lines(keys)}" for name, keys in tables.items()),
    )
    path = _write_study(path, text)
    with (loop := Loop(path)).writing():
        loop.import_runs(as_checked(table.runs))
        notes = [*table.distributions, *table.notes]
        if repeats := len(table.runs) - len(loop.store.imported):
            notes.append(
                f"Each run counts once, and {repeats:,} of the rows repeat an earlier one."
            )
        return Analysis(loop.answers(), path, notes)


def _names(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))


def _digest(table: Interpretation) -> str:
    """Return a hash of the runs, to tell their study from others with the same distributions."""
    outputs = list(table.tables["simulator"]["outputs"])
    inputs = pd.util.hash_pandas_object(table.runs.drop(columns=outputs), index=False)
    results = (np.asarray(value, float).tobytes() for name in outputs for value in table.runs[name])
    return sha256(inputs.to_numpy().tobytes() + b"".join(results)).hexdigest()[:12]


def _write_study(path: Path, text: str) -> Path:
    """Write the study under the first free name, or return the file that already has this text."""
    for number in count(1):
        name = path if number == 1 else path.with_stem(f"{path.stem}-{number}")
        if name.is_file() and name.read_bytes() == text.encode():
            return name
        if not name.exists() and not name.with_suffix(".uq").exists():
            break
    with replacing(name, follow_link=False) as draft:
        draft.write_text(text, encoding="utf-8")
    return name
