"""Runs that the user already had, kept beside the design."""

import logging
from collections import defaultdict, deque
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.analysis.clusters import folds_of_import
from prefect_uq.analysis.training import stored_inputs
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.campaign.rows import append_runs
from prefect_uq.campaign.stale_rows import refuse_stale_rows
from prefect_uq.campaign.told import first_disagreement, outcomes_of
from prefect_uq.errors import InputError, listing
from prefect_uq.files.columns import cells_of_frame
from prefect_uq.files.summary_rows import find_runs
from prefect_uq.repair.opening import open_to_read
from prefect_uq.store.cases import CASE, run_number
from prefect_uq.store.remote import address
from prefect_uq.store.runs import DONE, PLANNED, RunTable
from prefect_uq.store.store import Store
from prefect_uq.study.derived_inputs import undefined_inputs
from prefect_uq.study.frames import case_positions, column, input_values, missing_inputs, same_value
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, in_case, inputs_of
from prefect_uq.surrogates.space import inside_cube

# The key in a DataFrame's `attrs` that lists the rows which are runs even if they look like
# statistics. True stands for all rows.
_KEEP_ROWS = "keep_rows"


def import_runs(frame: pd.DataFrame, store: Store, inputs: Inputs, fold_size: int) -> int:
    """Add the rows that have results and are not stored yet; return how many."""
    frame, notes = _without_summary_rows(frame, inputs)
    frame, on_missing = without_incomplete_rows(frame, inputs)
    for note in notes + on_missing:
        logging.getLogger("prefect_uq").warning(note)
    table = store.imported
    if len(table) + len(frame) > limits.RUNS:
        raise InputError(f"a campaign takes at most {limits.RUNS:,} imported runs.")
    x = input_values(frame, inputs)
    for name, item in inputs.all.items():
        if item.constant and name in frame:
            for row, value in column(frame, name, "input").items():
                if not same_value(value, item.spec["value"]):
                    raise InputError(
                        f"row {row}: {name} is {value!r}, but the study holds it at "
                        f"{item.spec['value']!r}. Remove that row."
                    )
    _refuse_impossible(frame, x, inputs)
    positions = case_positions(frame, inputs)
    refuse_stale_rows(frame, positions, store.history())
    for k, own in enumerate(inputs.each_case()):
        _check_derived_inputs(frame[positions == k], x[positions == k], own)
    numbers = np.array([case.number for case in store.cases])[positions]
    provisional = run_number(table.first + len(table) + np.arange(len(x)), numbers)
    outcomes = outcomes_of(frame, provisional.tolist(), store, inputs)
    seen = [_stored_keys(view, with_results=bool(inputs.seeds)) for view in store.each_case()]
    rows = []
    for row, outcome in enumerate(outcomes):
        if not outcome.values:
            continue
        # A stochastic simulator's runs at one point are distinct, and known by their results.
        key = _key(
            np.hstack([x[row], *map(np.ravel, outcome.values.values())]) if inputs.seeds else x[row]
        )
        if key not in seen[positions[row]]:
            seen[positions[row]].add(key)
            rows.append(row)
    places = _rows_in_table(table, x[rows], positions[rows])
    distinct, firsts = np.unique(places, return_index=True)
    if new := [rows[k] for k in firsts[distinct >= len(table)]]:
        first_fold = int(table.design("group").max()) + 1 if table.exists else 0
        folds = first_fold + folds_of_import(x[new], fold_size)
        design = {"unit": inside_cube(inputs.unit(x[new])), "x": x[new], "group": folds}
        append_runs(store, table, inputs, design, _given_seeds(frame, inputs)[new])
    for row, place in zip(rows, places, strict=True):
        run = run_number(table.first + place, int(numbers[row]))
        table.note(replace(outcomes[row], sample=run))
    return len(rows)


def _rows_in_table(table: RunTable, x: Floats, positions: Ints) -> list[int]:
    """Give each new run a row, stored or new. Runs at one point in different cases share theirs."""
    vacant: dict[tuple[str, int], deque[int]] = defaultdict(deque)
    if len(table.cases) > 1:
        for row, position in np.argwhere(table.run_status == PLANNED).tolist():
            vacant[_key(table.x[row]), position].append(row)
    rows, new_rows = [], count(len(table))
    for point, position in zip(map(_key, x), positions.tolist(), strict=True):
        if not vacant[point, position]:
            row = next(new_rows)
            for other in range(len(table.cases)):
                vacant[point, other].append(row)
        rows.append(vacant[point, position].popleft())
    return rows


def as_checked(frame: pd.DataFrame) -> pd.DataFrame:
    """Mark every row as a run, so that `import_runs` does not look for statistics among them."""
    frame = frame.copy(deep=False)
    frame.attrs[_KEEP_ROWS] = True
    return frame


def _without_summary_rows(frame: pd.DataFrame, inputs: Inputs) -> tuple[pd.DataFrame, list[str]]:
    if (keep := frame.attrs.get(_KEEP_ROWS, ())) is True:
        return frame, []
    cells = cells_of_frame(frame).rename(columns=str)
    given = {*inputs.each_case()[0].all, *[CASE] * bool(inputs.cases)}
    outputs = [name for name in cells if name not in given]
    is_run, notes = find_runs(
        cells, inputs.names, outputs, keep, f"the table's attrs[{_KEEP_ROWS!r}]:"
    )
    return frame[is_run], notes


def without_incomplete_rows(frame: pd.DataFrame, inputs: Inputs) -> tuple[pd.DataFrame, list[str]]:
    """Remove the rows that lack an uncertain input, and return a note if there are any."""
    missing = missing_inputs(frame, inputs)
    if not (incomplete := np.any(list(missing.values()), axis=0)).any():
        return frame, []
    note = note_on_missing_inputs(frame.index, missing)
    if incomplete.all():
        raise InputError(f"no row has all the inputs. {note}")
    return frame[~incomplete], [note]


def note_on_missing_inputs(rows: pd.Index, missing: dict[str, Bools]) -> str:
    """Say which rows are left out. `missing` tells for each input which rows lack it."""
    places = [
        f"{name} has no value in row {listing(rows[lacking])}"
        for name, lacking in missing.items()
        if lacking.any()
    ]
    total = np.any(list(missing.values()), axis=0).sum()
    return f"{total:,} of the rows lack an input, and are left out: {'; '.join(places)}."


def _refuse_impossible(frame: pd.DataFrame, x: Floats, inputs: Inputs) -> None:
    """Refuse a fraction for an integer input, and a table with no row inside the distributions.

    Some rows outside are fine. If all of them are, the table probably has the wrong units.
    """
    outside = ~inputs.in_range(x)
    wrong = (x % 1 != 0) & [
        item.discrete and not item.listed_numbers for item in inputs.sampled.values()
    ]
    fix = "Remove such rows."
    if len(x) and not wrong.any() and outside.any(axis=1).all():
        wrong, fix = outside, "No row lies inside the distributions, so check the table's units."
    if wrong.any():
        column = int(wrong.sum(axis=0).argmax())
        row, name = int(wrong[:, column].argmax()), inputs.names[column]
        low, high = inputs.sampled[name].law.support()
        raise InputError(
            f"row {frame.index[row]}: {name} is {x[row, column]:.10g}, which its distribution "
            f"({low:g} to {high:g}) cannot give. {fix}"
        )


def _check_derived_inputs(frame: pd.DataFrame, x: Floats, inputs: Inputs) -> None:
    """Refuse runs that cannot have been made with the study's formulas."""
    for row, (_, problem) in undefined_inputs(inputs, x).items():
        raise InputError(f"row {frame.index[row]}: {problem}. Remove that row.")
    if found := first_disagreement(frame, inputs.formulas, x, inputs):
        row, name, right, given = found
        raise InputError(
            f"row {frame.index[row]}: {name} is {given:.6g}, but its formula gives {right:.6g}. "
            "Correct the formula, or remove that row or that column."
        )


def runs_of_campaign(folder: Path, study: Study) -> pd.DataFrame:
    """Return another campaign's finished runs, indexed by its sample numbers."""
    store = open_to_read(folder)
    theirs = inputs_of(Study(**store.meta.study), store.meta.held)
    for name in (*theirs.sampled, *theirs.held, *theirs.case_values):
        if name not in in_case(study).inputs:
            raise InputError(
                f"{address(folder)}: its runs vary {name}, which is no input of this study."
            )
    frames = []
    for view, own in zip(store.each_case(), theirs.each_case(), strict=True):
        samples = np.array(view.samples(DONE), np.int64)
        columns = stored_inputs(view, own, samples)
        for name, layout in view.outputs.items():
            columns[name] = list(view.values(name, samples).reshape(-1, *layout.shape))
        frames.append(pd.DataFrame(columns, index=samples))
    return as_checked(pd.concat(frames))


def _given_seeds(frame: pd.DataFrame, inputs: Inputs) -> Ints:
    """Return the seed inputs' columns, with -1 where the table does not give a seed."""
    seeds = np.full((len(frame), len(inputs.seeds)), -1)
    for k, name in enumerate(inputs.seeds):
        if name in frame:
            given = pd.to_numeric(column(frame, name, "input"), errors="coerce").to_numpy(float)
            whole = (given % 1 == 0) & (np.abs(given) < 2**53)
            seeds[whole, k] = given[whole]
    return seeds


def _stored_keys(store: Store, with_results: bool) -> set[str]:
    """Return the `_key` of each finished run, made from its inputs and on request its results."""
    if not len(samples := np.array(store.samples(DONE), np.int64)):
        return set()
    results = (
        [store.values(name, samples) for name in store.shapes if name in store.outputs]
        if with_results
        else []
    )
    return set(map(_key, np.hstack([store.x(samples), *results])))


def _key(row: Floats) -> str:
    """Name a point by its first ten digits, which survive any table that it was saved in."""
    return " ".join(f"{value:.9e}" for value in row)
