"""Which rows of a table are runs with results."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Floats

# Numbers that programs commonly write in place of a failed run's result.
_FAILURE_MARKS = (-1, -99, -999, -9999, -99999, 999, 9999, 99999, 1e30, -1e30)


def summed_results(results: dict[str, pd.Series], failure_values: list[float]) -> Floats:
    """Return the outputs as (rows, outputs), with an array summed and NaN for a failed run."""

    def summed(value: Any) -> float:
        if isinstance(value, float):
            return value if math.isfinite(value) and value not in failure_values else math.nan
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or np.isin(array, failure_values).any():
            return math.nan
        return float(array.sum()) if np.isfinite(array).all() else math.nan

    return np.column_stack([list(map(summed, values)) for values in results.values()])


def without_aimed_runs(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Remove the runs that an export marks as placed near a limit, and return a note on any.

    They lie in the inputs' tails on purpose, and would distort the estimated distributions.
    """
    if "run_source" not in frame or not (aimed := frame["run_source"].isin(["aimed"])).any():
        return frame, []
    note = (
        f"{aimed.sum():,} of the rows were aimed at a limit, and are left out. To keep them, use "
        "--ignore run_source."
    )
    return frame[~aimed.to_numpy()], [note]


def suspected_failure_values(name: str, values: Sequence[Any]) -> list[str]:
    """Return a note if an output's least or greatest value is a common mark for a failed run."""
    y = np.array([value for value in values if isinstance(value, float)])
    y = y[np.isfinite(y)]
    return [
        f"{name} is exactly {mark:g} in {(y == mark).sum():,} of the rows. If that marks a failed "
        f"run, say so with --failure-value={mark:g} (in Python, failure_value)."
        for mark in _FAILURE_MARKS
        # Among whole numbers, -1 is an ordinary result.
        if len(y) and mark in (y.min(), y.max()) and ((y[y != mark] % 1).any() or abs(mark) > 1)
    ]
