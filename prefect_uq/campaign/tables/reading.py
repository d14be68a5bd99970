"""Files of results, runs or points, read into the DataFrames that a campaign takes.

Each reader also returns notes for the user on what it assumed or left out.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.cells import TextTable, name_key
from prefect_uq.files.columns import NumberCell, cells_of, read_column
from prefect_uq.files.numbers import is_value
from prefect_uq.files.summary_rows import find_runs, names_a_statistic
from prefect_uq.files.tables import read_table
from prefect_uq.files.writing import element_names
from prefect_uq.repair.opening import open_overview
from prefect_uq.store.cases import CASE
from prefect_uq.store.folder import holds_campaign
from prefect_uq.study.cases import value_names
from prefect_uq.study.frames import joined, parts_of
from prefect_uq.study.model import Study, in_case
from prefect_uq.study.outputs import known_shapes


def read_results(
    path: Path, study: Study, folder: Path, encoding: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Read the outputs by `sample`, with any numeric inputs, by which the samples are checked."""
    table = _read(path, [["sample"]], study, encoding)
    samples = table.numbers("sample")
    for row in np.flatnonzero(~(samples % 1 == 0))[:1]:
        raise InputError(
            f"{path}, line {table.rows[row][0]}: sample must be a whole number, but is "
            f"{table.texts('sample')[row]!r}. Correct or remove that row."
        )
    columns = _former_cases(table, folder) | _outputs(table, study, folder) | _cases(table, study)
    for name, item in study.inputs.items():
        if not (item.constant or item.categories):
            with suppress(InputError):
                columns[name] = _numbers(table, name, item.spec.get("units"))
    return pd.DataFrame(columns, index=[int(sample) for sample in samples]), table.notes


def read_runs(
    path: Path,
    study: Study,
    folder: Path,
    encoding: str | None = None,
    keep_rows: Sequence[int] = (),
) -> tuple[pd.DataFrame, list[str]]:
    """Read the inputs and outputs by line number, leaving out any rows of statistics."""
    table = _filled_out(_read(path, _input_headers(study), study, encoding))
    inputs = [table.header[table.place(name)] for name in study.inputs if table.has(name)]
    keys = set(map(name_key, _shapes(study, folder)))
    outputs = [name for name in table.header if name_key(re.sub(r"\[\d+\]", "", name)) in keys]
    try:
        is_run, notes = find_runs(_cells(table), inputs, outputs, keep_rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    table = replace(table, rows=list(compress(table.rows, is_run)))
    names = [name for name, item in study.inputs.items() if item.is_sampled or table.has(name)]
    columns = _inputs(table, study, names) | _cases(table, study) | _outputs(table, study, folder)
    columns = _former_cases(table, folder) | columns
    return pd.DataFrame(columns, index=_lines(table)), table.notes + notes


def read_points(
    path: Path, study: Study, encoding: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Read the uncertain inputs by line number."""
    table = _read(path, _input_headers(study), study, encoding)
    columns = _inputs(
        table, study, [name for name, item in study.inputs.items() if item.is_sampled]
    )
    return pd.DataFrame(columns | _cases(table, study), index=_lines(table)), table.notes


def read_cells(
    path: Path, outputs: Sequence[str], encoding: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Read every column by line number, as `cells_of` does. The `outputs` identify the header."""
    if not outputs:
        raise InputError(f"{path}: name at least one output.")
    # An array's columns are y[0], y[1] and so on. Any one output is enough to find the header.
    headers = [outputs, *([name] for name in outputs), *([f"{name}[0]"] for name in outputs)]
    table = _filled_out(read_table(path, *headers, encoding=encoding))
    cells = _cells(table)
    is_used = [bool(name) or cells.iloc[:, k].notna().any() for k, name in enumerate(cells)]
    names = [name or f"column {k + 1}" for k, name in enumerate(cells)]
    return cells.set_axis(names, axis=1).loc[:, is_used], table.notes


def _read(path: Path, headers: list[list[str]], study: Study, encoding: str | None) -> TextTable:
    table = read_table(path, *headers, encoding=encoding, usual_encoding=study.simulator.encoding)
    return replace(table, known={*in_case(study).inputs, *study.simulator.all_outputs})


def _input_headers(study: Study) -> list[list[str]]:
    """Return the uncertain inputs' names, and the same with each joined input in its parts."""
    sampled = {name: item for name, item in study.inputs.items() if item.is_sampled}
    return [[part for item in sampled.items() for part in parts_of(*item)], list(sampled)]


def _filled_out(table: TextTable) -> TextTable:
    """Add empty cells to short rows that are remarks or totals. Other short rows stay errors."""
    width, rows = len(table.header), []
    for line, cells in table.rows:
        if len(cells) < width and (not any(map(is_value, cells)) or names_a_statistic(cells[0])):
            cells = cells + [""] * (width - len(cells))
        rows.append((line, cells))
    return replace(table, rows=rows)


def _lines(table: TextTable) -> list[int]:
    return [line for line, _ in table.rows]


def _cells(table: TextTable) -> pd.DataFrame:
    columns = [_series(table, place) for place in range(len(table.header))]
    return pd.concat(columns, axis=1).set_axis(table.header, axis=1)


def _series(table: TextTable, place: int) -> pd.Series:
    cells = cells_of(table, place)
    return pd.Series(cells, _lines(table), cells.dtype)


def _numbers(table: TextTable, name: str, unit: str | None) -> Floats:
    """Read a column of numbers. Cells with a unit are converted to the study's `unit`."""
    cells = _series(table, table.place(name))
    with_unit = cells[[isinstance(cell, NumberCell) and bool(cell.unit) for cell in cells]]
    if with_unit.empty:
        return table.numbers(name)
    if not unit:
        raise InputError(
            f"{table.path}, line {with_unit.index[0]}, column {name!r}: {str(with_unit.iloc[0])!r} "
            f"has a unit, and the study gives {name} none. Give it `units` in the study, or remove "
            "the units from the table."
        )
    try:
        column = read_column(name, cells, unit)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    table.notes += column.notes
    return column.values.to_numpy()


def _inputs(table: TextTable, study: Study, names: list[str]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name in names:
        item = study.inputs[name]
        if not table.has(name):
            columns[name] = _joined(table, parts_of(name, item))
        elif item.categories and not item.spec.get("units"):
            columns[name] = table.texts(name)
        elif item.constant or item.categories:
            columns[name] = _numbers_or_texts(table, name, item.spec.get("units"))
        else:
            columns[name] = _numbers(table, name, item.spec.get("units"))
    return columns


def _cases(table: TextTable, study: Study) -> dict[str, Any]:
    """Read the columns that tell a row's case: its name, and any of its values."""
    names = [CASE, *value_names(study.cases)] if study.cases else []
    return {name: table.texts(name) for name in names if table.has(name)}


def _former_cases(table: TextTable, folder: Path) -> dict[str, Any]:
    """Read the columns that would tell a row's case from before the cases were edited."""
    history = open_overview(folder).history() if holds_campaign(folder) else []
    tables = [meta.study["cases"] for meta in history if meta.study.get("cases")]
    names = [name for cases in tables for name in (CASE, *value_names(cases))]
    return {name: table.texts(name) for name in names if table.has(name)}


def _numbers_or_texts(table: TextTable, name: str, unit: str | None) -> Any:
    """Read a constant or categorical input, whose values may be numbers with a unit."""
    cells = cells_of(table, table.place(name))
    has_units = unit and all(isinstance(cell, NumberCell) and cell.unit for cell in cells)
    return _numbers(table, name, unit) if has_units else table.texts(name)


def _joined(table: TextTable, parts: list[str]) -> np.ndarray:
    """Read the columns that together give one categorical input."""
    columns = {part: read_column(part, _series(table, table.place(part))).values for part in parts}
    return joined(pd.DataFrame(columns)).to_numpy()


def _shapes(study: Study, folder: Path) -> dict[str, Any]:
    """Return each output's shape, or None where neither the study nor a stored run gives it."""
    if holds_campaign(folder) and (store := open_overview(folder)).settled:
        return dict(store.shapes)
    if not (shapes := known_shapes(study.simulator.outputs)):
        raise InputError(
            f"{study.file}: simulator.outputs: is needed to read a table. Name the outputs."
        )
    return dict(shapes)


def _outputs(table: TextTable, study: Study, folder: Path) -> dict[str, Any]:
    """Read each output as a list with a float or an array for each row."""
    if not table.rows:
        raise InputError(f"{table.path}: has a header but no rows.")
    columns: dict[str, Any] = {}
    for name, shape in _shapes(study, folder).items():
        shape = _shape_in(table, name) if shape is None else shape
        names = element_names(name, shape)
        if shape and not table.has(names[0]) and table.has(f"{name}_1"):
            # Dakota numbers the elements of a field from 1.
            names = [f"{name}_{k + 1}" for k in range(len(names))]
        unit = getattr(study.simulator.outputs.get(name), "units", None)
        values = np.column_stack([_numbers(table, column, unit) for column in names])
        columns[name] = list(values.reshape(-1, *shape)) if shape else values[:, 0].tolist()
    return columns


def _shape_in(table: TextTable, name: str) -> tuple[int, ...]:
    """Return an output's shape as the table has it: (n,) if it has n columns such as y[0]."""
    pattern = re.compile(re.escape(name_key(name)) + r"\[\d+\]")
    length = sum(bool(pattern.fullmatch(name_key(column))) for column in table.header)
    return (length,) if length and not table.has(name) else ()
