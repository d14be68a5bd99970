"""Finished runs as files for other programs."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.errors import InputError
from prefect_uq.files.writing import element_names, replacing, write_csv
from prefect_uq.simulators.dakota import variable_order
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, inputs_of

SUFFIXES = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".dat": "dakota"}


def export(store: Store, path: Path, kind: str) -> int:
    """Write the finished runs, and return how many. A Dakota table cannot hold failed ones."""
    inputs = inputs_of(Study(**store.meta.study))
    rows = [
        np.flatnonzero((t.status == DONE) if kind == "dakota" else (t.status >= DONE))
        for t in store.tables
    ]
    parts = list(zip(store.tables, rows, strict=True))
    samples = np.concatenate([table.first + at for table, at in parts])
    columns = inputs.columns(store.x(samples), store.seeds(samples, len(inputs.seeds)))
    outputs = {name: store.values(name, samples) for name in store.outputs}
    notes = {
        "run_status": [
            "done" if s == DONE else "failed" for table, at in parts for s in table.status[at]
        ],
        "run_source": [table.source for table, at in parts for _ in at],
    }
    notes = {name: values for name, values in notes.items() if name not in columns | outputs}
    if kind == "netcdf":
        _write_netcdf(path, store, inputs, samples, columns | notes, outputs)
        return len(samples)
    if kind == "dakota":
        columns = {name: columns[name] for name in variable_order(inputs.all)}
    for name, values in outputs.items():
        columns |= zip(
            element_names(name, store.outputs[name].shape), values.T.tolist(), strict=True
        )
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
    dataset = xr.Dataset(coords={"sample": samples}, attrs={"seed": store.meta.seed})
    for name, values in outputs.items():
        layout = store.outputs[name]
        attrs = {"units": layout.units} if layout.units else {}
        dataset[name] = (("sample", *layout.dims), values.reshape(-1, *layout.shape), attrs)
        if layout.coordinates:
            dataset.coords[layout.dims[0]] = layout.coordinates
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
    with replacing(path) as draft:
        try:
            dataset.to_netcdf(draft, engine="h5netcdf")
        except ValueError as error:
            raise InputError(
                f"{path}: NetCDF cannot hold these names ({error}). Use CSV."
            ) from None
