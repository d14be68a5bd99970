"""A campaign's results as plain data: the object that --json prints."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.datasets import ENDS
from prefect_uq.analysis.failures import failure_warnings
from prefect_uq.analysis.unseen import unseen_warnings
from prefect_uq.errors import count
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs


def summarise(store: Store, inputs: Inputs) -> dict[str, Any]:
    history, outputs, warnings = store.results.history, {}, []
    if reason := store.meta.failure:
        warnings.append(f"The campaign stopped because {reason}.")
    warnings += failure_warnings(store, inputs)
    for name, layout in store.outputs.items():
        found = store.results.sensitivity(name)
        if found is None or history is None:
            outputs[name] = _unchecked(inputs)
            continue
        outputs[name] = _output(found, history.sel(output=name).isel(check=-1))
        constant = found.attrs["constant_elements"]
        if problem := found.attrs["problem"]:
            warnings.append(f"{name}: {problem}.")
        elif constant == layout.size:
            warnings.append(f"{name} is constant in the runs so far, so its indices are undefined.")
        elif constant:
            warnings.append(
                f"{name} is constant in {constant:,} of its {count(layout.size, 'element')}, "
                "whose indices are undefined."
            )
    if history is not None:
        warnings += unseen_warnings(store, inputs)
    if len(versions := store.simulator_versions()) > 1:
        warnings.append(f"The results mix runs from {len(versions)} versions of the simulator.")
    statuses = {"done": DONE, "failed": FAILED, "pending": PENDING}
    return {
        "state": store.meta.state.value,
        "runs": {name: store.count(status) for name, status in statuses.items()},
        "outputs": outputs,
        "warnings": warnings,
    }


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _unchecked(inputs: Inputs) -> dict[str, Any]:
    blank = dict.fromkeys(["surrogate", "cv_error", "index_error", "mean", "std", "quantiles"])
    return blank | {k: {t: dict.fromkeys(ENDS) for t in inputs.terms} for k in ("first", "total")}


def _output(found: xr.Dataset, check: xr.Dataset) -> dict[str, Any]:
    terms = found["input"].values.tolist()
    arrays = {name: variable.values for name, variable in found.items()}

    def interval(order: str, *at: int) -> dict[str, float | None]:
        return {end: _number(arrays[order + suffix][at]) for end, suffix in ENDS.items()}

    levels = map(str, found["quantile"].values)
    std = arrays["std"]
    output = {
        "surrogate": check["surrogate"].item() or None,
        "cv_error": _number(check["cv_error"]),
        "index_error": _number(check["index_error"]),
        "mean": _number(arrays["mean"].mean()),
        "std": _number(np.hypot.reduce(std.ravel()) / np.sqrt(std.size)),
        "quantiles": None
        if std.ndim
        else dict(zip(levels, map(_number, arrays["quantiles"]), strict=True)),
    }
    for order in ("first", "total"):
        output[order] = {term: interval(order, i) for i, term in enumerate(terms)}
    if "second" in found:
        second: dict[str, Any] = {}
        for i, j in combinations(np.flatnonzero(~arrays["is_group"]).tolist(), 2):
            second.setdefault(terms[i], {})[terms[j]] = interval("second", i, j)
        output["second"] = second
    return output
