"""The study that a bare table of runs implies, with a note of everything assumed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import connected_components

from prefect_uq import limits
from prefect_uq.analysis.dependence import correlated_pairs, follows_from, otherwise_dependent_pairs
from prefect_uq.errors import InputError, listing
from prefect_uq.files.cells import name_key
from prefect_uq.study.estimation import fit_continuous, fit_correlation
from prefect_uq.study.frames import input_values
from prefect_uq.study.inputs import Inputs

FEWEST_ROWS = 8
# Columns that this package's own exports and Dakota's tables add.
_BOOKKEEPING = {
    "sample",
    "eval_id",
    "%eval_id",
    "interface",
    "run_status",
    "run_source",
    "revision",
}
_COUNTER_NAME = re.compile(r"(.*[ _.])?(id|no|nr|number|index|run|row|case|trial)|unnamed.*|#|")
_SEED_NAME = re.compile(r"(.*[ _.])?(seed|rng)")
# A column with at most this many values, each used twice on average, is discrete.
_MOST_LEVELS = 32
# Whole numbers count as equally likely unless their counts are this improbable.
_UNEVEN = 0.01
_FAILURE_MARKS = (-1, -99, -999, -9999, -99999, 999, 9999, 99999, 1e30, -1e30)


@dataclass
class TableStudy:
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    correlation: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)


def study_of_table(columns: pd.DataFrame) -> TableStudy:
    """`columns` has every row of the possible inputs, including those of failed runs."""
    found = TableStudy()
    for name, column in columns.items():
        if reason := _why_no_input(name := str(name), column):
            found.notes.append(f"{name or 'A column with no name'} is left out: {reason}.")
        elif _SEED_NAME.fullmatch(name_key(name)) and _is_whole(column) and not _has_levels(column):
            found.inputs[name] = {"distribution": "seed"}
            found.notes.append(f"{name} is taken as a random seed.")
        else:
            _refuse_gaps(name, column)
            found.inputs[name] = _distribution(column)
    if not any(spec["distribution"] != "seed" for spec in found.inputs.values()):
        raise InputError("has no column that could be an input. " + " ".join(found.notes))
    if len(found.inputs) > limits.INPUTS:
        raise InputError(
            f"has {len(found.inputs):,} input columns, and the limit is {limits.INPUTS}."
        )
    _leave_out_derived(found, columns)
    _find_dependence(found, columns)
    return found


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_whole(column: pd.Series) -> bool:
    return _is_numeric(column) and bool((column.dropna() % 1 == 0).all())


def _has_levels(column: pd.Series) -> bool:
    return column.nunique() <= min(_MOST_LEVELS, len(column) / 2)


def _why_no_input(name: str, column: pd.Series) -> str:
    distinct, rows = column.nunique(), len(column)
    if name_key(name) in _BOOKKEEPING:
        return "it only keeps track of the runs"
    if distinct <= 1:
        return "it is constant" if distinct else "it is empty"
    if column.dtype.kind in "Mm":
        return "it holds dates or times"
    if not _is_numeric(column):
        is_label = distinct > min(limits.CATEGORIES, rows / 2)
        return f"its {distinct:,} different texts label the runs" * is_label
    if not (_is_whole(column) and distinct == rows):
        return ""
    in_order = column.is_monotonic_increasing or column.is_monotonic_decreasing
    is_counter = in_order or np.ptp(column) == rows - 1 or _COUNTER_NAME.fullmatch(name_key(name))
    return "it counts the runs" if is_counter and not _SEED_NAME.fullmatch(name_key(name)) else ""


def _refuse_gaps(name: str, column: pd.Series) -> None:
    gaps = ~np.isfinite(column) if _is_numeric(column) else column.isna()
    if gaps.any():
        raise InputError(
            f"row {column.index[gaps.to_numpy()][0]}: {name} has no value. Remove that row, or "
            f"leave the column out with --ignore {name} (in Python, ignore=[{name!r}])."
        )


def _distribution(column: pd.Series) -> dict[str, Any]:
    estimated = {"estimated_from": len(column)}
    if _is_whole(column) and np.ptp(column) < 2**52:
        low, high = int(column.min()), int(column.max())
        bins = np.linspace(low - 0.5, high + 0.5, min(high - low + 1, _MOST_LEVELS) + 1)
        expected = np.diff(np.floor(bins)) / (high - low + 1) * len(column)
        counts = np.histogram(column, bins)[0]
        is_even = stats.chisquare(counts, expected, sum_check=False).pvalue > _UNEVEN
        if is_even and (column.nunique() == high - low + 1 or not _has_levels(column)):
            return {"distribution": "integer", "low": low, "high": high}
        column = column.astype(np.int64)
    if _is_numeric(column) and not _has_levels(column):
        return fit_continuous(column.to_numpy(float)) | estimated
    counts = (
        (column if column.dtype.kind in "iufb" else column.map(str)).value_counts().sort_index()
    )
    spec = {"distribution": "categorical", "values": counts.index.tolist()}
    # A design gives each value the same number of runs, by intent.
    return spec if np.ptp(counts) <= 1 else spec | {"weights": counts.tolist()} | estimated


def _values(found: TableStudy, columns: pd.DataFrame) -> tuple[Inputs, np.ndarray]:
    inputs = Inputs.of_specs(found.inputs, None)
    return inputs, input_values(columns, inputs)


def _leave_out_derived(found: TableStudy, columns: pd.DataFrame) -> None:
    """No sample of the inputs could keep to an exact relation. The later column gives way."""
    inputs, x = _values(found, columns)
    kept = [k for k, item in enumerate(inputs.sampled.values()) if not item.categories]
    for k in kept[:0:-1]:
        if follows_from(x[:, k], x[:, [other for other in kept if other != k]]):
            kept.remove(k)
            del found.inputs[inputs.names[k]]
            found.notes.append(
                f"{inputs.names[k]} is left out: it follows from other columns, so it is an output "
                "or a derived input. Their indices include its effect."
            )


def _find_dependence(found: TableStudy, columns: pd.DataFrame) -> None:
    inputs, x = _values(found, columns)
    linked = np.eye(inputs.d, dtype=bool)
    for pair in (*correlated_pairs(x), *otherwise_dependent_pairs(x, None)):
        linked[pair] = True
    count, block_of = connected_components(linked, directed=False)
    members = np.flatnonzero(np.bincount(block_of)[block_of] > 1)
    if not len(members):
        found.notes.append("The inputs show no dependence, and are taken as independent.")
        return
    matrix = fit_correlation(x[:, members], block_of[members, None] == block_of[members])
    found.correlation = {"inputs": [inputs.names[k] for k in members], "matrix": matrix.tolist()}
    for block in (np.flatnonzero(block_of == number) for number in range(count)):
        if len(block) > 1:
            names = listing(inputs.names[k] for k in block)
            found.notes.append(f"{names} depend on each other, and are taken as correlated.")


def suspected_marks(name: str, values: Sequence[Any]) -> list[str]:
    """Point out a round number that stands alone at one end of an output."""
    y = np.array([value for value in values if np.ndim(value) == 0], float)
    y = y[np.isfinite(y)]
    return [
        f"{name} is exactly {mark:g} in {(y == mark).sum():,} of the rows. If that marks a failed "
        f"run, say so with --failure-value={mark:g} (in Python, failure_value)."
        for mark in _FAILURE_MARKS
        if len(y) and mark in (y.min(), y.max()) and ((y[y != mark] % 1).any() or abs(mark) > 1)
    ]
