"""Findings laid out as the store's sensitivity and convergence groups."""

from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.findings import QUANTILES, Findings
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs

ENDS = {"value": "", "low": "_low", "high": "_high"}


def sensitivity_dataset(
    found: Findings, layout: Layout, inputs: Inputs, second: bool
) -> xr.Dataset:
    terms, dims, shape = list(inputs.terms), layout.dims, layout.shape
    k = len(terms)
    variables: dict[str, Any] = {
        "input": ("input", terms),
        "is_group": ("input", np.arange(k) >= inputs.factors),
        "quantile": ("quantile", list(QUANTILES)),
        "mean": (dims, found.mean.reshape(shape)),
        "std": (dims, found.std.reshape(shape)),
        "quantiles": (("quantile", *dims), found.quantiles.reshape(-1, *shape)),
    }
    if layout.coordinates:
        variables[dims[0]] = (dims, layout.coordinates)
    for end, suffix in ENDS.items():
        for order in ("first", "total"):
            values = np.full((k, 1 + layout.size), np.nan)
            if found.indices:
                values = getattr(getattr(found.indices, order), end)
            variables[order + suffix] = ("input", values[:, 0])
            if dims:
                by_element = values[:, 1:].reshape(k, *shape)
                variables[f"{order}_by_element{suffix}"] = (("input", *dims), by_element)
        if second:
            pairs = np.full((k, k), np.nan)
            if found.indices:
                pairs[: inputs.factors, : inputs.factors] = getattr(found.indices.second, end)[
                    ..., 0
                ]
            variables["other"] = ("other", terms)
            variables["second" + suffix] = (("input", "other"), pairs)
    attrs = {"constant_elements": found.constant, "problem": found.problem}
    return xr.Dataset(variables, attrs=attrs)


def with_check(history: xr.Dataset | None, runs: int, findings: dict[str, Findings]) -> xr.Dataset:
    """Return the convergence history with a row for this check, in place of any it outdates."""
    found = findings.values()
    columns: dict[str, Any] = {
        "cv_error": [f.surrogate.cv_error if f.surrogate else np.nan for f in found],
        "index_error": [f.indices.widest if f.indices else np.nan for f in found],
        "surrogate": np.array([f.surrogate.name if f.surrogate else "" for f in found], object),
    }
    row = xr.Dataset(
        {"runs": ("check", [runs])} | {k: (("check", "output"), [v]) for k, v in columns.items()},
        coords={"output": np.array(list(findings), object)},
    )
    if history is None or list(history["output"].values) != list(findings):
        return row
    earlier = history.isel(check=history["runs"].values < runs)
    return xr.concat([earlier, row], "check")
