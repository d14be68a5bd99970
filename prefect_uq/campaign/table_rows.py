"""Which rows of a user's table are runs with results, and what their cells hold."""

import math
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Bools

_TOTALS = {"total", "totals", "sum", "mean", "average"}


def finished_rows(results: dict[str, Any], marks: list[float]) -> Bools:
    def is_result(value: Any) -> bool:
        if isinstance(value, float):
            return math.isfinite(value) and value not in marks
        return is_numbers(value) and bool((np.isfinite(value) & ~np.isin(value, marks)).all())

    return np.array(np.all([list(map(is_result, y)) for y in results.values()], axis=0))


def without_totals(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A spreadsheet may end in a row that sums up the runs."""
    for name, values in frame.items() if len(frame) else ():
        last = values.iloc[-1]
        if isinstance(last, str) and last.casefold() in _TOTALS and (values == last).sum() == 1:
            return frame.iloc[:-1], [f"The last row is left out: its {name} is {last!r}."]
    return frame, []


def without_aimed_runs(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Our own exports mark the runs aimed at a limit, which would distort the distributions."""
    if (
        list(frame).count("run_source") != 1
        or not (aimed := frame["run_source"].isin(["aimed"])).any()
    ):
        return frame, []
    return frame[~aimed], [f"{aimed.sum():,} of the rows were aimed at a limit, and are left out."]


def typed(values: pd.Series) -> pd.Series:
    """A column of objects or pandas' own types may hold plain numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(object).map(str, na_action="ignore")
    if values.dtype.kind in "bMm" and not values.isna().any():
        return values
    try:
        return pd.to_numeric(values).astype(float)
    except (ValueError, TypeError):
        return values.astype(object).map(str, na_action="ignore")


def is_numbers(value: Any) -> bool:
    return isinstance(value, float) or np.asarray(value).dtype.kind in "biuf"
