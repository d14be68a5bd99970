"""Finished runs as files for other programs."""

import re
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.training import stored_inputs
from prefect_uq.errors import CampaignError
from prefect_uq.files.writing import element_names, replacing, write_csv
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, inputs_of
from prefect_uq.study.variable_order import by_kind

SUFFIXES = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".dat": "dakota", ".onnx": "onnx"}


def export_all(store: Store, path: Path) -> int:
    """Write each run of every revision once, with the newest value that each column has had."""
    runs: dict[int, dict[str, Any]] = {}
    for revision in [*store.earlier_revisions(), store]:
        inputs = inputs_of(Study(**revision.meta.study), revision.meta.held)
        samples, columns, outputs, notes = _finished(revision, inputs, with_failed=True)
        columns |= _by_element(revision, outputs) | notes
        for sample, row in zip(samples.tolist(), zip(*columns.values(), strict=True), strict=True):
            # Only NaN differs from itself. It must not replace an earlier revision's value.
            known = {k: v for k, v in zip(columns, row, strict=True) if v == v}
            before = runs.get(sample, {"revision": revision.meta.revision})
            # A run carried over from an earlier revision keeps the source that it had at first.
            runs[sample] = before | known | {k: v for k, v in before.items() if k == "run_source"}
    names = list(dict.fromkeys(name for run in runs.values() for name in run))
    names.sort(key=lambda name: name in ("run_status", "run_source", "revision"))
    table = {name: [run.get(name, np.nan) for run in runs.values()] for name in names}
    write_csv(path, {"sample": list(runs)} | table)
    return len(runs)


def _by_element(store: Store, outputs: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        column: numbers
        for name, values in outputs.items()
        for column, numbers in zip(
            element_names(name, store.outputs[name].shape), values.T.tolist(), strict=True
        )
    }


def _finished(store: Store, inputs: Inputs, with_failed: bool) -> tuple[Any, Any, Any, Any]:
    """Return the finished runs' samples, inputs, outputs, and columns of status and source.

    A run that was carried over by a revision is given its original sample number.
    """
    rows = [
        np.flatnonzero(t.status >= DONE if with_failed else t.status == DONE) for t in store.tables
    ]
    parts = list(zip(store.tables, rows, strict=True))
    samples = np.concatenate([table.first + at for table, at in parts])
    columns = stored_inputs(store, inputs, samples)
    outputs = {name: store.values(name, samples) for name in store.outputs}
    notes = {
        "run_status": [
            "done" if s == DONE else "failed" for table, at in parts for s in table.status[at]
        ],
        "run_source": [table.source for table, at in parts for _ in at],
    }
    notes = {name: values for name, values in notes.items() if name not in columns | outputs}
    if (carried := store.carried.holds(samples)).any():
        samples[carried] = store.carried.design("origin")[samples[carried] - store.carried.first]
    return samples, columns, outputs, notes


def export(store: Store, path: Path, kind: str) -> int:
    """Write the finished runs, and return how many. A Dakota table cannot hold failed ones."""
    inputs = inputs_of(Study(**store.meta.study), store.meta.held)
    samples, columns, outputs, notes = _finished(store, inputs, with_failed=kind != "dakota")
    if kind == "netcdf":
        _write_netcdf(path, store, inputs, samples, columns | notes, outputs)
        return len(samples)
    if kind == "dakota":
        columns = {name: columns[name] for name in store.meta.variable_order or by_kind(inputs.all)}
    columns |= _by_element(store, outputs)
    if kind == "dakota":
        _write_dakota(
            path,
            {"%eval_id": (samples + 1).tolist(), "interface": ["NO_ID"] * len(samples)} | columns,
        )
    else:
        write_csv(path, {"sample": samples.tolist()} | columns | notes)
    return len(samples)


def _write_dakota(path: Path, columns: dict[str, list[Any]]) -> None:
    def word(value: Any) -> str:
        return re.sub(r"\s+", "_", str(int(value) if isinstance(value, bool) else value))

    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for row in (columns, *zip(*columns.values(), strict=True)):
            file.write(" ".join(f"{word(value):<23}" for value in row).rstrip() + "\n")


def _write_netcdf(
    path: Path,
    store: Store,
    inputs: Inputs,
    samples: Any,
    columns: dict[str, list[Any]],
    outputs: dict[str, Any],
) -> None:
    try:
        import_module("h5py")
    except (ImportError, ValueError) as error:
        raise CampaignError(
            f"NetCDF needs h5py, which cannot be imported: {error}. Upgrade it, or export CSV."
        ) from None
    dataset = xr.Dataset(coords={"sample": samples}, attrs={"seed": store.meta.seed})
    for name, values in outputs.items():
        layout = store.outputs[name]
        attrs = {"units": layout.units} if layout.units else {}
        dataset[name] = (("sample", *layout.dims), values.reshape(-1, *layout.shape), attrs)
        if layout.coordinates:
            coordinate = (layout.dims, layout.coordinates, layout.coordinate_attrs)
            dataset.coords[layout.dims[0]] = coordinate
    for name, values in columns.items():
        plain = all(isinstance(value, int | float) for value in values)
        attrs = {"long_name": name}
        if name in inputs.all and "units" in inputs.all[name].spec:
            attrs["units"] = inputs.all[name].spec["units"]
        # NetCDF reads a slash as a path, and an input may share its name with a dimension.
        key = name.replace("/", "_")
        while key in dataset or key in dataset.dims or (key != name and key in columns):
            key += "_"
        dataset[key] = ("sample", np.array(values if plain else list(map(str, values))), attrs)
    # HDF5 can crash the process if a write to disk fails, so the file is made in memory.
    dataset.to_netcdf(contents := BytesIO(), engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(contents.getbuffer())
