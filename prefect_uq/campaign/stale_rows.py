"""Refusing results that may have been made before the study's cases were edited.

A sample keeps its number through such an edit, and a case's name may come to stand for other
values. Only the values themselves then show which run a row is.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prefect_uq.arrays import Bools, Ints
from prefect_uq.errors import InputError, listing
from prefect_uq.store.cases import CASE
from prefect_uq.store.metadata import Metadata
from prefect_uq.study.case_history import FormerCase, case_names, former_cases
from prefect_uq.study.frames import column, same_value


def refuse_stale_rows(frame: pd.DataFrame, positions: Ints, history: Sequence[Metadata]) -> None:
    """Raise `InputError` if a row fits a former case that had other values than its present one.

    `positions` has each row's present case, and `history` the revisions, newest first.
    """
    study = history[0].study
    for position, case in enumerate(case_names(study)):
        rows = frame[positions == position]
        for former in former_cases(study, case, history) if len(rows) else ():
            for label in rows.index[_may_be_of(former, rows)][:1]:
                raise InputError(f"row {label}: {_doubt(former)}")


def _may_be_of(former: FormerCase, rows: pd.DataFrame) -> Bools:
    def equals(name: str, value: object) -> Bools:
        cells = column(rows, name, "input").tolist()
        known = {cell: same_value(cell, value) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], bool)

    has_values = any(name in rows for name in former.values)
    fits = np.full(len(rows), former.was_alone or has_values)
    if CASE in rows:
        fits = equals(CASE, former.name)
    if not former.changed:
        # The case has only lost some values, and a table from before then still has their columns.
        return fits & all(name in rows for name in former.values)
    shown = [equals(name, value) for name, value in former.changed.items() if name in rows]
    return fits & ~np.all(shown, axis=0) if shown else fits


def _doubt(former: FormerCase) -> str:
    subject = f"the case {former.name}" if former.name else "the study"
    had = listing(f"{name} = {value!r}" for name, value in former.values.items()) or "no cases"
    fix = "Remove the columns of values that the cases no longer have"
    if former.changed:
        fix = f"Add the column {listing(former.changed)} with the values that the runs really had"
    return (
        f"may be a run from before the cases were edited, when {subject} had {had}. {fix}, as in "
        "the table that `ask` gave. Leave out any run of the earlier values."
    )
