"""From a table's cells to its runs and the study they imply, with a note on each assumption."""

import re
import shlex
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.analysis.dependence import typical_rows
from prefect_uq.analysis.training import fold_given
from prefect_uq.campaign.imports import note_on_missing_inputs
from prefect_uq.campaign.tables import roles
from prefect_uq.campaign.tables.candidates import Candidates
from prefect_uq.campaign.tables.relations import resolve_relations, varies_one_at_a_time
from prefect_uq.campaign.tables.rows import (
    summed_results,
    suspected_failure_values,
    without_aimed_runs,
)
from prefect_uq.campaign.tables.study import TableStudy, described, study_of_columns, study_of_lines
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.files.cells import name_key
from prefect_uq.files.columns import read_column
from prefect_uq.files.summary_rows import find_runs
from prefect_uq.study.frames import input_values
from prefect_uq.study.inputs import Inputs

# Distributions are not estimated from fewer rows than this.
_MIN_ROWS = 8
# At most this many finished runs are compared with the distributions of all rows.
_MAX_COMPARED = 8192


@dataclass(frozen=True)
class Instructions:
    """What the user has said about a table. With no `inputs`, they are found from the table."""

    outputs: Sequence[str]
    inputs: Sequence[str] = ()
    ignore: Sequence[str] = ()
    failure_values: Sequence[float] = ()
    keep_rows: Sequence[Hashable] = ()


@dataclass(frozen=True)
class Interpretation:
    """The finished `runs`, the `tables` of their study file, and everything that was assumed."""

    runs: pd.DataFrame
    tables: dict[str, dict[str, Any]]
    # A sentence on each input's distribution, which the study file itself does not need.
    distributions: list[str]
    notes: list[str]


def interpret(cells: pd.DataFrame, given: Instructions) -> Interpretation:
    """Decide the role of each row and column in a table of `files.columns.cells_of`."""
    cells = cells.set_axis(_column_names(cells), axis=1)
    elements = {name: _output_columns(cells, name) for name in given.outputs}
    of_outputs = [column for columns in elements.values() for column in columns]
    named = [_column(cells, name, "for the input") for name in dict.fromkeys(given.inputs)]
    ignored = [_column(cells, name, "to ignore", may_repeat=True) for name in given.ignore]
    if both := [name for name in named if name in (*of_outputs, *ignored)]:
        raise InputError(f"{both[0]} is named as an input, and also as an output or to ignore.")
    others = [name for name in dict.fromkeys(cells) if name not in (*of_outputs, *ignored)]
    possible = [name for name in others if not named or name in named or roles.is_seed_name(name)]
    for name in possible:
        _column(cells, name, "for the input")
    notes: list[str] = []
    if "run_source" not in ignored:
        cells, notes = without_aimed_runs(cells)
    is_run, on_summaries = find_runs(cells, possible, of_outputs, given.keep_rows)
    cells, notes = cells[is_run], notes + on_summaries
    if len(cells) < _MIN_ROWS or not elements:
        problem = f"needs an output and at least {_MIN_ROWS} rows, and has {len(cells)}."
        raise InputError(" ".join([problem, *notes]))

    results, output_units = _results(cells, elements, notes)
    y = summed_results(results, list(given.failure_values))
    found = Candidates(cells[possible], y, are_named=bool(named), notes=notes)
    _require_results(found)
    is_one_at_a_time = _find_inputs(found, named)
    if unused := [name for name in others if name not in (*named, *found.seeds)] if named else []:
        notes.append(f"Left out, as --input does not name them: {listing(unused, 30)}.")
    runs = _complete_rows(found, results)
    study = study_of_lines(found) if is_one_at_a_time else _study_of_runs(found)
    notes += study.notes
    if not given.failure_values:
        notes += [text for item in results.items() for text in suspected_failure_values(*item)]
    tables = {
        "inputs": _inputs_table(found, study, list(results)),
        "correlation": study.correlation or {},
        # Shapley effects and full first-order indices say what knowing a catalogue's item is worth.
        "sensitivity": {"shapley": True} if found.identifiers else {},
        "simulator": _simulator_table(output_units, list(given.failure_values)),
    }
    distributions = [described(name, spec) for name, spec in study.inputs.items()]
    if not named:
        flag = shlex.join(["--input", *found.original_names()])
        distributions.insert(
            0, f"The inputs are guessed. To choose others, edit this option: {flag}"
        )
    return Interpretation(runs, tables, distributions, notes)


def _column_names(cells: pd.DataFrame) -> list[str]:
    """Return the headings on one line each. A column that has none is named by its number."""
    names = [re.sub(r"\s*[\r\n\t]\s*", " ", str(label)).strip() for label in cells]
    return [name or f"column {place + 1}" for place, name in enumerate(names)]


def _column(cells: pd.DataFrame, name: str, purpose: str, *, may_repeat: bool = False) -> str:
    """Return the heading that a name means: itself, or else one that differs only in case."""
    found = [label for label in cells if label == name]
    found = found or [label for label in cells if name_key(label) == name_key(name)]
    if not found:
        raise InputError(
            f"has no column {name!r} {purpose}. {choices(name, list(cells), 'columns')}"
        )
    if len(found) > 1 and not may_repeat:
        raise InputError(f"has several columns named {name!r}. Keep one.")
    return found[0]


def _output_columns(cells: pd.DataFrame, name: str) -> list[str]:
    """Return an output's one column, or the columns y[0], y[1] and so on of an array."""
    keys = [name_key(label) for label in cells]
    size = sum(bool(re.fullmatch(re.escape(name_key(name)) + r"\[\d+\]", key)) for key in keys)
    names = [f"{name}[{k}]" for k in range(size)] if size and name_key(name) not in keys else [name]
    return [_column(cells, element, "for the output") for element in names]


def _results(
    cells: pd.DataFrame, elements: dict[str, list[str]], notes: list[str]
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """Return each output's values and its unit, and add to the `notes`."""
    results, units = {}, {}
    for name, labels in elements.items():
        first = read_column(labels[0], cells[labels[0]], unit="")
        parts = [first, *(read_column(label, cells[label], first.unit) for label in labels[1:])]
        results[name], units[name] = first.values, first.unit
        if name_key(labels[0]) != name_key(name):
            arrays = np.column_stack([part.values for part in parts])
            results[name] = pd.Series(list(arrays), cells.index)
        notes += first.notes
    return results, units


def _require_results(found: Candidates) -> None:
    if (finished := found.finished.sum()) < _MIN_ROWS:
        problem = f"needs at least {_MIN_ROWS} rows with results, and has {finished}."
        raise InputError(" ".join([problem, *found.notes]))


def _find_inputs(found: Candidates, named: list[str]) -> bool:
    """Read the columns, and narrow them down to the inputs. Return if they vary one at a time."""
    for name in [] if named else roles.bookkeeping_columns(found.names):
        found.leave_out(name, "it only keeps track of the runs")
    on_reading = _read_columns(found)
    roles.set_aside_seeds(found, named)
    for name in [name for name in found.names if named and name not in named]:
        del found.columns[name]
    roles.leave_out_unusable(found)
    if len(found.names) > limits.INPUTS:
        raise InputError(
            f"has {len(found.names):,} input columns, and the limit is {limits.INPUTS}. Choose "
            "some with --input."
        )
    if not named:
        roles.leave_out_counters(found)
    if not (is_one_at_a_time := varies_one_at_a_time(found)):
        resolve_relations(found)
    found.notes += [note for name in found.original_names() for note in on_reading.get(name, [])]
    for name in found.names:
        if name_key(name) == "sample":
            found.rename(name, f"{name}_")
            found.notes.append(
                f"{name} is called {name}_, as its own name is kept for run numbers."
            )
    return is_one_at_a_time


def _read_columns(found: Candidates) -> dict[str, list[str]]:
    """Turn each column's cells into numbers or categories, and return its notes by name."""
    columns, notes = {}, {}
    for name in found.names:
        try:
            column = read_column(name, found.columns[name])
        except InputError as error:
            raise InputError(
                f"{error} If it is no input, use --ignore {shlex.quote(name)}."
            ) from None
        values = column.values
        if values.dtype.kind == "f":
            values = values.where(np.isfinite(values))
        elif values.dtype.kind not in "bMm" or (values.dtype.kind == "b" and values.hasnans):
            values = values.astype(object).map(str, na_action="ignore").astype(object)
        columns[name], notes[name], found.units[name] = values.array, column.notes, column.unit
    found.columns = pd.DataFrame(columns, found.columns.index)
    return notes


def _complete_rows(found: Candidates, results: dict[str, pd.Series]) -> pd.DataFrame:
    """Remove the rows that lack an input, and return the finished runs among the others."""
    missing = {name: found.columns[name].isna().to_numpy() for name in found.names}
    complete = found.columns.notna().all(axis=1).to_numpy()
    if not complete.all():
        found.notes.append(
            f"{note_on_missing_inputs(found.columns.index, missing)} To keep those rows, leave the "
            "column out with --ignore."
        )
        found.keep_rows(complete)
        _require_results(found)
        roles.leave_out_unusable(found)
    if not found.names:
        raise InputError(" ".join(["has no column that could be an input.", *found.notes]))
    columns = {**found.columns, **found.seeds, **{k: v[complete] for k, v in results.items()}}
    arrays = {name: values.array for name, values in columns.items()}
    return pd.DataFrame(arrays, found.columns.index)[found.finished]


def _study_of_runs(found: Candidates) -> TableStudy:
    """Estimate the distributions from all rows, or from the finished ones if failures cluster."""
    study, finished = study_of_columns(found), found.finished
    if finished.all():
        return study
    note = f"{(~finished).sum():,} of the rows have no result, and are left out."
    inputs = Inputs.of_specs(study.inputs, study.correlation)
    x = typical_rows(input_values(found.columns[finished], inputs))[:_MAX_COMPARED]
    loses_a_level = any(
        found.columns[name][finished].nunique() < found.columns[name].nunique()
        for name in found.with_levels()
    )
    if loses_a_level or not fold_given(inputs, x, np.arange(len(x)))[1].any():
        found.keep_rows(finished)
        if constant := [name for name in found.names if found.columns[name].nunique() == 1]:
            raise InputError(
                f"{constant[0]} is constant in the rows that have results. Remove it from --input."
            )
        study = study_of_columns(found)
        note += " They cluster, so the results are for the inputs at which runs succeed."
    found.notes.append(note)
    return study


def _inputs_table(found: Candidates, study: TableStudy, outputs: list[str]) -> dict[str, Any]:
    """Return the study file's [inputs], with units, constants and seeds."""
    table = {
        name: spec | ({"units": unit} if (unit := found.units.get(name)) else {})
        for name, spec in study.inputs.items()
    }
    table |= {k: {"distribution": "constant", "value": v} for k, v in found.constants.items()}
    seeds = list(found.seeds)
    if not seeds and _has_noise(found):
        seeds = [
            next(name for k in count() if (name := "seed" + "_" * k) not in (*table, *outputs))
        ]
        found.notes.append(
            "Rows with the same inputs have different results, so the simulator is taken as noisy. "
            "If a column that was left out explains that, add it to --input."
        )
    return table | {name: {"distribution": "seed"} for name in seeds}


def _has_noise(found: Candidates) -> bool:
    """Tell whether any two finished runs have the same inputs and different results."""
    points = pd.util.hash_pandas_object(found.columns[found.finished], index=False).to_numpy()
    runs = pd.DataFrame(found.y[found.finished]).assign(point=points)
    return len(runs.drop_duplicates()) > len(set(points))


def _simulator_table(units: dict[str, str], failure_values: list[float]) -> dict[str, Any]:
    """Return the study file's [simulator], given each output's unit or ""."""
    with_units = {name: {"units": unit} if unit else {} for name, unit in units.items()}
    table: dict[str, Any] = {"outputs": with_units if any(units.values()) else list(units)}
    return table | ({"failure_value": failure_values} if failure_values else {})
