"""The inputs' values, taken from a user's DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.files.cells import name_key
from prefect_uq.files.numbers import SAVED_PRECISION, is_number, parse_number
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.one_input import Input


def column(frame: pd.DataFrame, name: str, noun: str) -> pd.Series:
    found = [k for k, label in enumerate(frame) if str(label) == name]
    if len(found) > 1:
        raise InputError(f"there are {len(found)} columns for the {noun} {name!r}. Keep one.")
    if not found:
        hint = choices(name, list(map(str, frame)), "columns")
        raise InputError(f"there is no column for the {noun} {name!r}. {hint}")
    return frame.iloc[:, found[0]]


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
    close = exact or [k for k, category in enumerate(categories) if same_value(value, category)]
    return close[0] if len(close) == 1 else np.nan


def same_value(a: Any, b: Any) -> bool:
    """Compare values that may have been through a spreadsheet or a Dakota table."""
    numbers = [str(value).replace(",", ".") for value in (a, b)]
    if all(map(is_number, numbers)):
        return bool(
            np.isclose(
                parse_number(numbers[0]), parse_number(numbers[1]), rtol=SAVED_PRECISION, atol=0
            )
        )
    return name_key(str(a).replace("_", " ")) == name_key(str(b).replace("_", " "))
