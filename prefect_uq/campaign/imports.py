"""Runs that the user already had, kept beside the design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.analysis.training import stored_inputs
from prefect_uq.arrays import Floats, Ints
from prefect_uq.campaign.rows import append_runs
from prefect_uq.campaign.told import outcomes_of
from prefect_uq.errors import InputError
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store, open_to_read
from prefect_uq.study.frames import column, input_values, same_value
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, inputs_of
from prefect_uq.surrogates.space import inside_cube


def import_runs(frame: pd.DataFrame, store: Store, inputs: Inputs, fold_size: int) -> int:
    """Add the rows that have results and are not stored yet; return how many."""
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
    outcomes = outcomes_of(
        frame, (table.first + len(table) + np.arange(len(x))).tolist(), store, inputs
    )
    seen = _stored_keys(store, with_results=bool(inputs.seeds))
    rows = []
    for row, outcome in enumerate(outcomes):
        if not outcome.values:
            continue
        # A stochastic simulator's runs at one point are distinct, and known by their results.
        key = _key(
            np.hstack([x[row], *map(np.ravel, outcome.values.values())]) if inputs.seeds else x[row]
        )
        if key not in seen:
            seen.add(key)
            rows.append(row)
    if rows:
        start = len(table)
        first_fold = int(table.design("group").max()) + 1 if table.exists else 0
        # Neighbouring rows go to different folds, or a sweep would give each fold one end of it.
        folds = first_fold + np.arange(len(rows)) % -(-len(rows) // fold_size)
        unit = inside_cube(inputs.unit(x[rows]))
        design = {"unit": unit, "x": x[rows], "group": folds}
        append_runs(store, table, inputs, design, _given_seeds(frame, inputs)[rows])
        for k, row in enumerate(rows):
            table.note(replace(outcomes[row], sample=table.first + start + k))
    return len(rows)


def _refuse_impossible(frame: pd.DataFrame, x: Floats, inputs: Inputs) -> None:
    """Rows outside the distributions are kept, but if none is inside, the units may be wrong."""
    outside = ~inputs.in_range(x)
    wrong = (x % 1 != 0) & [item.discrete for item in inputs.sampled.values()]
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


def runs_of_campaign(folder: Path, study: Study) -> pd.DataFrame:
    """Return another campaign's finished runs, indexed by its sample numbers."""
    store = open_to_read(folder)
    theirs = inputs_of(Study(**store.meta.study), store.meta.held)
    for name in (*theirs.sampled, *theirs.held):
        if name not in study.inputs:
            raise InputError(f"{folder}: its runs vary {name}, which is no input of this study.")
    samples = np.array(store.samples(DONE), np.int64)
    columns = stored_inputs(store, theirs, samples)
    for name, layout in store.outputs.items():
        columns[name] = list(store.values(name, samples).reshape(-1, *layout.shape))
    return pd.DataFrame(columns, index=samples)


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
    if not len(samples := np.array(store.samples(DONE), np.int64)):
        return set()
    results = [store.values(name, samples) for name in store.outputs] if with_results else []
    return set(map(_key, np.hstack([store.x(samples), *results])))


def _key(row: Floats) -> str:
    """Name a point by its first ten digits, which survive any table that it was saved in."""
    return " ".join(f"{value:.9e}" for value in row)
