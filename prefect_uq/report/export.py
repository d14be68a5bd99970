"""Finished runs as files for other programs."""

import re
from importlib import import_module
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from prefect_uq.analysis.training import run_inputs
from prefect_uq.arrays import Floats, Ints
from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import element_names, replacing, write_csv
from prefect_uq.store.cases import CASE, run_number
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.case_history import original_runs
from prefect_uq.study.model import Study, in_case, inputs_of
from prefect_uq.study.variable_order import by_kind

SUFFIXES = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".dat": "dakota", ".onnx": "onnx"}


class _Runs(NamedTuple):
    """Finished runs, in the order of their samples and then of their cases."""

    # A run that was carried over by a revision has its original sample number.
    samples: Ints
    # Each run's case, by its position.
    cases: Ints
    inputs: dict[str, list[Any]]
    # Each output as (runs, elements).
    outputs: dict[str, Floats]
    # The columns of status and source.
    notes: dict[str, list[str]]


def export_all(store: Store, path: Path) -> int:
    """Write each run of every revision once, with the newest value that each column has had."""
    runs: dict[int, dict[str, Any]] = {}
    history = store.history()
    for revision in [*store.earlier_revisions(), store]:
        found = _finished(revision, with_failed=True)
        columns = _table(revision, found)
        numbers = original_runs(revision.meta, found.samples, found.cases, history).tolist()
        for run, row in zip(numbers, zip(*columns.values(), strict=True), strict=True):
            # Only NaN differs from itself. It must not replace an earlier revision's value.
            known = {k: v for k, v in zip(columns, row, strict=True) if v == v}
            before = runs.get(run, {"revision": revision.meta.revision})
            # A run carried over from an earlier revision keeps the source that it had at first.
            runs[run] = before | known | {k: v for k, v in before.items() if k == "run_source"}
    names = list(dict.fromkeys(["sample", *(name for run in runs.values() for name in run)]))
    names.sort(key=lambda name: name in ("run_status", "run_source", "revision"))
    write_csv(path, {name: [run.get(name, np.nan) for run in runs.values()] for name in names})
    return len(runs)


def _table(store: Store, runs: _Runs) -> dict[str, list[Any]]:
    columns = {"sample": runs.samples.tolist()}
    if store.has_cases:
        columns[CASE] = [store.cases[position].name for position in runs.cases]
    return columns | runs.inputs | _by_element(store, runs.outputs) | runs.notes


def _by_element(store: Store, outputs: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        column: numbers
        for name, values in outputs.items()
        for column, numbers in zip(
            element_names(name, store.meta.outputs[name].shape), values.T.tolist(), strict=True
        )
    }


def _finished(store: Store, with_failed: bool) -> _Runs:
    status = np.vstack([table.run_status for table in store.tables])
    rows, cases = np.nonzero(status >= DONE if with_failed else status == DONE)
    samples = np.concatenate([table.first + np.arange(len(table)) for table in store.tables])[rows]
    inputs = inputs_of(Study(**store.meta.study), store.meta.held)
    numbers = np.array([case.number for case in store.cases])
    columns = run_inputs(store, inputs, run_number(samples, numbers[cases]))
    outputs = {name: np.empty((len(rows), own.size)) for name, own in store.meta.outputs.items()}
    for (position, view), name in product(enumerate(store.each_case()), outputs):
        outputs[name][cases == position] = view.values(name, samples[cases == position])
    notes = {
        "run_status": ["done" if s == DONE else "failed" for s in status[rows, cases]],
        "run_source": [store.table_of(sample).source for sample in samples.tolist()],
    }
    notes = {name: values for name, values in notes.items() if name not in columns | outputs}
    if (carried := store.carried.holds(samples)).any():
        samples[carried] = store.carried.design("origin")[samples[carried] - store.carried.first]
    return _Runs(samples, cases, columns, outputs, notes)


def export(store: Store, path: Path, kind: str) -> int:
    """Write the finished runs, and return how many. A Dakota table cannot hold failed ones."""
    study, runs = Study(**store.meta.study), _finished(store, with_failed=kind != "dakota")
    if kind == "netcdf":
        _write_netcdf(path, store, study, runs)
    elif kind == "dakota":
        numbers = runs.samples * len(store.cases) + runs.cases + 1
        columns = {"%eval_id": numbers.tolist(), "interface": ["NO_ID"] * len(numbers)}
        order = store.meta.variable_order or by_kind(in_case(study).inputs)
        columns |= {name: runs.inputs[name] for name in order}
        _write_dakota(path, columns | _by_element(store, runs.outputs))
    else:
        write_csv(path, _table(store, runs))
    return len(runs.samples)


def _write_dakota(path: Path, columns: dict[str, list[Any]]) -> None:
    def word(value: Any) -> str:
        return re.sub(r"\s+", "_", str(int(value) if isinstance(value, bool) else value))

    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for row in (columns, *zip(*columns.values(), strict=True)):
            file.write(" ".join(f"{word(value):<23}" for value in row).rstrip() + "\n")


def _write_netcdf(path: Path, store: Store, study: Study, runs: _Runs) -> None:
    try:
        import_module("h5py")
    except (ImportError, ValueError) as error:
        raise CampaignError(
            f"NetCDF needs h5py, which cannot be imported: {error}. Upgrade it, or export CSV."
        ) from None
    samples = pd.unique(runs.samples)
    rows, shared = pd.Index(samples).get_indexer(runs.samples), inputs_of(study).all
    dataset = xr.Dataset(coords={"sample": samples}, attrs={"seed": store.meta.seed})
    leading = ("sample", CASE) if store.has_cases else ("sample",)
    if store.has_cases:
        dataset.coords[CASE] = [case.name for case in store.cases]

    def by_sample(values: Any, over_cases: bool) -> Any:
        """Lay the runs' values out by sample, with a gap for each case that a sample lacks."""
        if not over_cases:
            return values[np.unique(rows, return_index=True)[1]]
        gap = "" if values.dtype.kind == "U" else np.nan
        shape = (len(samples), len(store.cases), *values.shape[1:])
        result = np.full(shape, gap, np.result_type(values, np.array(gap)))
        result[rows, runs.cases] = values
        return result

    for name, values in runs.outputs.items():
        layout = store.meta.outputs[name]
        attrs = {"units": layout.units} if layout.units else {}
        values = by_sample(values.reshape(-1, *layout.shape), store.has_cases)
        dataset[name] = ((*leading, *layout.dims), values, attrs)
        if layout.coordinates:
            coordinate = (layout.dims, layout.coordinates, layout.coordinate_attrs)
            dataset.coords[layout.dims[0]] = coordinate
    for name, cells in (columns := runs.inputs | runs.notes).items():
        plain = all(isinstance(value, int | float) for value in cells)
        attrs = {"long_name": name}
        if name in study.inputs and "units" in study.inputs[name].spec:
            attrs["units"] = study.inputs[name].spec["units"]
        # NetCDF reads a slash as a path, and an input may share its name with a dimension.
        key = name.replace("/", "_")
        while key in dataset or key in dataset.dims or (key != name and key in columns):
            key += "_"
        differs = store.has_cases and name not in shared
        values = by_sample(np.array(cells if plain else list(map(str, cells))), differs)
        dataset[key] = (leading[: 1 + differs], values, attrs)
    # HDF5 can crash the process if a write to disk fails, so the file is made in memory.
    dataset.to_netcdf(contents := BytesIO(), engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(contents.getbuffer())
