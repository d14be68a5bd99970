"""Files of results or of whole runs, read into the DataFrames that a campaign takes."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.errors import InputError
from prefect_uq.files.cells import TextTable, name_key
from prefect_uq.files.tables import read_table
from prefect_uq.files.writing import element_names
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study
from prefect_uq.study.one_input import Input
from prefect_uq.study.outputs import known_shapes


def read_results(path: Path, study: Study, folder: Path) -> pd.DataFrame:
    """Read `sample` and the outputs, with any numeric inputs that can vouch for the samples."""
    table = _read(path, ["sample"], study)
    samples = table.numbers("sample")
    for row in np.flatnonzero(~(samples % 1 == 0))[:1]:
        raise InputError(
            f"{path}, line {table.rows[row][0]}: sample must be a whole number, but is "
            f"{table.texts('sample')[row]!r}. Correct or remove that row."
        )
    columns = _outputs(table, study, folder)
    for name, item in study.inputs.items():
        if not (item.constant or item.categories):
            with suppress(InputError):
                columns[name] = table.numbers(name)
    return pd.DataFrame(columns, index=[int(sample) for sample in samples])


def read_runs(path: Path, study: Study, folder: Path) -> pd.DataFrame:
    """Read the inputs and outputs, indexed by line number."""
    table = _read(path, [name for name, item in study.inputs.items() if item.is_sampled], study)
    columns = _inputs(table, study, lambda name, item: item.is_sampled or table.has(name))
    return _by_line(table, columns | _outputs(table, study, folder))


def read_points(path: Path, study: Study) -> pd.DataFrame:
    """Read the uncertain inputs, indexed by line number."""
    table = _read(path, [name for name, item in study.inputs.items() if item.is_sampled], study)
    return _by_line(table, _inputs(table, study, lambda name, item: item.is_sampled))


def read_bare_table(path: Path, outputs: Sequence[str], ignore: Sequence[str]) -> pd.DataFrame:
    """Read every column, as numbers unless most of it is text. `outputs` find the header."""
    try:
        table = read_table(path, outputs)
    except InputError as error:
        # An array's columns are y[0], y[1] and so on.
        try:
            table = read_table(path, [f"{outputs[0]}[0]"])
        except (InputError, IndexError):
            raise error from None
    shapes = {name: _shape_in(table, name) for name in outputs}
    columns = _output_columns(table, shapes)
    taken = {table.place(c) for name, shape in shapes.items() for c in element_names(name, shape)}
    for place, name in enumerate(table.header):
        if place not in taken and (name or place == 0):
            if table.header.count(name) > 1 and name:
                raise InputError(f"{path}: has several columns named {name!r}. Keep one.")
            as_text = name in ignore or table.is_text(place + 1)
            columns[name] = (
                [t or None for t in table.texts(place + 1)] if as_text else table.numbers(place + 1)
            )
    return _by_line(table, columns)


def _by_line(table: TextTable, columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=[line for line, _ in table.rows])


def _inputs(table: TextTable, study: Study, wanted: Callable[[str, Input], bool]) -> dict[str, Any]:
    return {
        name: table.texts(name) if item.constant or item.categories else table.numbers(name)
        for name, item in study.inputs.items()
        if wanted(name, item)
    }


def _read(path: Path, names: list[str], study: Study) -> TextTable:
    return replace(read_table(path, names), known={*study.inputs, *study.simulator.outputs})


def _outputs(table: TextTable, study: Study, folder: Path) -> dict[str, Any]:
    if not table.rows:
        raise InputError(f"{table.path}: has a header but no rows.")
    shapes = known_shapes(study.simulator.outputs)
    if holds_campaign(folder) and (store := Store(folder)).settled:
        shapes = store.shapes
    if not shapes:
        raise InputError(
            f"{study.file}: simulator.outputs: is needed to read a table. Name the outputs."
        )
    return _output_columns(table, shapes)


def _output_columns(table: TextTable, shapes: Mapping[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, shape in shapes.items():
        shape = _shape_in(table, name) if shape is None else shape
        names = element_names(name, shape)
        if shape and not table.has(names[0]) and table.has(f"{name}_1"):
            # Dakota numbers the elements of a field from 1.
            names = [f"{name}_{k + 1}" for k in range(len(names))]
        values = np.column_stack([table.numbers(column) for column in names])
        columns[name] = list(values.reshape(-1, *shape))
    return {
        name: [v if np.ndim(v) else float(v) for v in values] for name, values in columns.items()
    }


def _shape_in(table: TextTable, name: str) -> tuple[int, ...]:
    pattern = re.compile(re.escape(name_key(name)) + r"\[\d+\]")
    length = sum(bool(pattern.fullmatch(name_key(column))) for column in table.header)
    return (length,) if length and not table.has(name) else ()
