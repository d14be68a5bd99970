"""Findings laid out as the store's sensitivity and convergence groups."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.findings import Diagnosis, Findings
from prefect_uq.analysis.statistics import QUANTILES
from prefect_uq.sensitivity.saltelli import Indices
from prefect_uq.sensitivity.shapley import KINDS
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs

ENDS = {"value": "", "low": "_low", "high": "_high"}
# A study may give a dimension one of these names, which are variables here.
_VARIABLES = ("mean", "std", "quantiles", "noise", *KINDS)
_TAKEN = {"single_input"} | {name + end for name in _VARIABLES for end in ENDS.values()}


def sensitivity_dataset(
    found: Findings, layout: Layout, inputs: Inputs, second: bool
) -> xr.Dataset:
    terms, shape = list(inputs.terms), layout.shape
    dims = tuple(dim + "_" if dim in _TAKEN else dim for dim in layout.dims)
    k = len(terms)
    variables: dict[str, Any] = {
        "input": ("input", terms),
        "is_group": ("input", np.arange(k) >= inputs.factors),
        "quantile": ("quantile", list(QUANTILES)),
    }
    if layout.coordinates:
        variables[dims[0]] = (dims, layout.coordinates, layout.coordinate_attrs)
    statistics = found.statistics
    for place, (end, suffix) in enumerate(ENDS.items()):
        variables["mean" + suffix] = (dims, statistics.mean[place].reshape(shape))
        variables["std" + suffix] = (dims, statistics.std[place].reshape(shape))
        quantiles = statistics.quantiles[place].reshape(-1, *shape)
        variables["quantiles" + suffix] = (("quantile", *dims), quantiles)
        if found.indices and found.indices.noise:
            variables["noise" + suffix] = ((), getattr(found.indices.noise, end)[0])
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
    if inputs.have_shapley:
        variables |= _by_input(found.indices, inputs)
    return xr.Dataset(variables, attrs=asdict(found.diagnosis))


def _by_input(indices: Indices | None, inputs: Inputs) -> dict[str, Any]:
    """An independent input's last two kinds are its first-order and total Sobol' indices."""
    variables: dict[str, Any] = {"single_input": ("single_input", inputs.names)}
    factors = inputs.factor_columns
    alone = {term[0]: k for k, term in enumerate(factors) if len(term) == 1}
    for kind, sobol in zip(KINDS, (None, "first", "total"), strict=True):
        for end, suffix in ENDS.items():
            values = np.full(inputs.d, np.nan)
            if indices and indices.by_input:
                values[:] = getattr(indices.by_input[kind], end)[:, 0]
            if indices and sobol:
                values[list(alone)] = getattr(getattr(indices, sobol), end)[list(alone.values()), 0]
            variables[kind + suffix] = ("single_input", values)
    return variables


def diagnosis_of(found: xr.Dataset) -> Diagnosis:
    """A check by an earlier release lacks some attributes, which then take their defaults."""
    return Diagnosis(
        **{k: v for k, v in found.attrs.items() if k in Diagnosis.__dataclass_fields__}
    )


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
