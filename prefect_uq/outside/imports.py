"""Runs that the user already had, kept beside the design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, listing
from prefect_uq.files.numbers import is_number, parse_number
from prefect_uq.files.tables import name_key
from prefect_uq.outside.told import column, outcomes_of
from prefect_uq.store.store import Store
from prefect_uq.store.table import DONE
from prefect_uq.study.distributions import Input
from prefect_uq.study.inputs import Inputs


def import_runs(frame: pd.DataFrame, store: Store, inputs: Inputs, fold_size: int) -> int:
    """Add the rows that have results and are not stored yet; return how many."""
    table = store.imported
    if len(table) + len(frame) > limits.RUNS:
        raise InputError(f"a campaign takes at most {limits.RUNS:,} imported runs.")
    x = input_values(frame, inputs)
    for name, item in inputs.all.items():
        if item.constant and name in frame:
            for row, value in column(frame, name, "input").items():
                if not _same(value, item.spec["value"]):
                    raise InputError(
                        f"row {row}: {name} is {value!r}, but the study holds it at "
                        f"{item.spec['value']!r}. Remove that row."
                    )
    for (name, item), values in zip(inputs.sampled.items(), x.T, strict=True):
        low, high = item.law.support()
        slack = 1e-9 * np.abs(values)
        wrong = (
            (values < low - slack) | (values > high + slack) | (item.discrete & (values % 1 != 0))
        )
        if wrong.any():
            raise InputError(
                f"row {frame.index[wrong.argmax()]}: {name} is {values[wrong][0]:.10g}, which its "
                f"distribution ({low:g} to {high:g}) cannot give. Remove such rows."
            )
    outcomes = outcomes_of(
        frame, (table.first + len(table) + np.arange(len(x))).tolist(), store, inputs
    )
    seen = {_key(row) for t in store.tables if t.exists for row in t.x[t.rows(DONE)]}
    rows = []
    for row, outcome in enumerate(outcomes):
        if outcome.values and _key(x[row]) not in seen:
            seen.add(_key(x[row]))
            rows.append(row)
    if rows:
        start = len(table)
        first_fold = int(table.design("group").max()) + 1 if table.exists else 0
        # Dealt out like cards: a file in the order of a sweep would make lopsided folds.
        folds = first_fold + np.arange(len(rows)) % -(-len(rows) // fold_size)
        unit = np.clip(inputs.unit(x[rows]), 1e-12, 1 - 1e-12)
        table.append({"unit": unit, "x": x[rows], "group": folds}, inputs.names, store.outputs)
        for k, row in enumerate(rows):
            table.note(replace(outcomes[row], sample=table.first + start + k))
    return len(rows)


def input_values(frame: pd.DataFrame, inputs: Inputs) -> Floats:
    """Return the sampled inputs' columns as x (n, d)."""
    return np.column_stack(
        [
            _numbers(column(frame, name, "input"), name, item)
            for name, item in inputs.sampled.items()
        ]
    )


def _numbers(values: pd.Series, name: str, item: Input) -> Floats:
    if item.categories:
        codes = {value: _code(value, item.categories) for value in values.unique()}
        numbers = np.array([codes.get(value, np.nan) for value in values], float)
    else:
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        at = int(np.isfinite(numbers).argmin())
        wanted = f"one of {listing(item.categories)}" if item.categories else "a finite number"
        raise InputError(
            f"row {values.index[at]}: {name} must be {wanted}, but is {values.tolist()[at]!r}."
        )
    return numbers


def _code(value: Any, categories: list[Any]) -> float:
    exact = [k for k, category in enumerate(categories) if str(category) == str(value)]
    close = exact or [k for k, category in enumerate(categories) if _same(value, category)]
    return close[0] if len(close) == 1 else np.nan


def _same(a: Any, b: Any) -> bool:
    """Compare values that may have been through a spreadsheet or a Dakota table."""
    numbers = [str(value).replace(",", ".") for value in (a, b)]
    if all(map(is_number, numbers)):
        return bool(
            np.isclose(parse_number(numbers[0]), parse_number(numbers[1]), rtol=1e-9, atol=0)
        )
    return name_key(str(a).replace("_", " ")) == name_key(str(b).replace("_", " "))


def _key(row: Floats) -> str:
    return " ".join(f"{value:.9e}" for value in row)
