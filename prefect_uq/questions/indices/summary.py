"""Each output's indices and statistics as plain data, as --json prints them."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.display.numbers import ENDS, finite_or_none
from prefect_uq.questions.indices.stored import StoredIndices
from prefect_uq.sensitivity.shapley import KINDS
from prefect_uq.study.inputs import Inputs

_STATISTICS = ("mean", "std", "quantiles", "intervals")


def summarise_outputs(
    stored: StoredIndices, outputs: Iterable[str], inputs: Inputs, without_statistics: list[str]
) -> dict[str, Any]:
    """Return an entry for every output. Whatever is not known is None."""
    summary = {name: _unchecked(inputs) for name in outputs}
    for name, dataset in stored.by_output.items():
        summary[name] = _output(dataset, stored.history.sel(output=name).isel(check=-1))
    for name in without_statistics:
        summary[name] |= dict.fromkeys(_STATISTICS)
    return summary


def _paired(low: dict[str, Any], high: dict[str, Any]) -> dict[str, Any]:
    """Turn the statistics' lower ends and upper ends into an interval for each statistic."""

    def ends(low: Any, high: Any) -> dict[str, Any]:
        return {"low": low, "high": high}

    levels = low["quantiles"] and {
        k: ends(v, high["quantiles"][k]) for k, v in low["quantiles"].items()
    }
    return {key: ends(low[key], high[key]) for key in ("mean", "std")} | {"quantiles": levels}


def _unchecked(inputs: Inputs) -> dict[str, Any]:
    blank = dict.fromkeys(["surrogate", "cv_error", "index_error", *_STATISTICS, "noise"])
    names = {kind: list(inputs.terms) for kind in ("first", "total")}
    names |= {kind: inputs.names for kind in KINDS if inputs.have_shapley}
    return blank | {kind: {k: dict.fromkeys(ENDS) for k in some} for kind, some in names.items()}


def _output(found: xr.Dataset, check: xr.Dataset) -> dict[str, Any]:
    terms = found["input"].values.tolist()
    arrays = {name: variable.values for name, variable in found.items()}

    def interval(order: str, *at: int) -> dict[str, float | None]:
        return {end: finite_or_none(arrays[order + suffix][at]) for end, suffix in ENDS.items()}

    def statistics(suffix: str) -> dict[str, Any]:
        """An array has the average of its means and the root mean square of its deviations."""
        std, quantiles = arrays["std" + suffix], None
        if not std.ndim:
            levels = map(str, found["quantile"].values)
            quantiles = dict(
                zip(levels, map(finite_or_none, arrays["quantiles" + suffix]), strict=True)
            )
        return {
            "mean": finite_or_none(arrays["mean" + suffix].mean()),
            "std": finite_or_none(np.hypot.reduce(std.ravel()) / np.sqrt(std.size)),
            "quantiles": quantiles,
        }

    output = {
        "surrogate": check["surrogate"].item() or None,
        "cv_error": finite_or_none(check["cv_error"]),
        "index_error": finite_or_none(check["index_error"]),
        **statistics(""),
        "intervals": _paired(statistics("_low"), statistics("_high"))
        if "mean_low" in found
        else None,
        "noise": interval("noise") if "noise" in found else None,
    }
    for order in ("first", "total"):
        output[order] = {term: interval(order, i) for i, term in enumerate(terms)}
    for kind in KINDS if "single_input" in found else ():
        names = found["single_input"].values.tolist()
        output[kind] = {name: interval(kind, i) for i, name in enumerate(names)}
    if "second" in found:
        second: dict[str, Any] = {}
        for i, j in combinations(np.flatnonzero(~arrays["is_group"]).tolist(), 2):
            second.setdefault(terms[i], {})[terms[j]] = interval("second", i, j)
        output["second"] = second
    return output
