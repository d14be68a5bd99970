"""A campaign's results as plain data: the object that --json prints."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.cautions import campaign_warnings, runaway_outputs
from prefect_uq.analysis.datasets import ENDS
from prefect_uq.analysis.probabilities import from_dataset
from prefect_uq.analysis.stopping import has_run_everything
from prefect_uq.analysis.training import Training
from prefect_uq.sensitivity.shapley import KINDS
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

_STATISTICS = ("mean", "std", "quantiles", "intervals")


def summarise(store: Store, inputs: Inputs, study: Study, training: Training) -> dict[str, Any]:
    history, checked = store.results.history, store.results.by_output()
    outputs = {name: _unchecked(inputs) for name in store.outputs}
    if history is not None:
        outputs |= {k: _output(v, history.sel(output=k).isel(check=-1)) for k, v in checked.items()}
    for name in runaway_outputs(store):
        outputs[name] |= dict.fromkeys(_STATISTICS)
    complete = history is not None and has_run_everything(history)
    found = from_dataset(store.results.probabilities, study.probabilities)
    statuses = {"done": DONE, "failed": FAILED, "pending": PENDING}
    return {
        "state": store.meta.state.value,
        "runs": {name: store.count(status) for name, status in statuses.items()},
        "outputs": outputs,
        "probabilities": {name: as_interval(found.get(name)) for name in study.probabilities},
        "unseen_probability": 0.0 if complete else unseen_probability(training.draws),
        "warnings": campaign_warnings(store, inputs, study, training),
    }


def unseen_probability(draws: float) -> float:
    """Return the probability of a region that all the runs would miss one time in twenty."""
    return 1 - 0.05 ** (1 / draws) if draws else 1.0


def as_interval(found: Any) -> dict[str, float | None]:
    """Return the value, low and high of anything that has them, or None for each."""
    return {end: _number(getattr(found, end, np.nan)) for end in ENDS}


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _paired(low: dict[str, Any], high: dict[str, Any]) -> dict[str, Any]:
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
        return {end: _number(arrays[order + suffix][at]) for end, suffix in ENDS.items()}

    def statistics(suffix: str) -> dict[str, Any]:
        """An array has the average of its means and the root mean square of its deviations."""
        std, quantiles = arrays["std" + suffix], None
        if not std.ndim:
            levels = map(str, found["quantile"].values)
            quantiles = dict(zip(levels, map(_number, arrays["quantiles" + suffix]), strict=True))
        return {
            "mean": _number(arrays["mean" + suffix].mean()),
            "std": _number(np.hypot.reduce(std.ravel()) / np.sqrt(std.size)),
            "quantiles": quantiles,
        }

    output = {
        "surrogate": check["surrogate"].item() or None,
        "cv_error": _number(check["cv_error"]),
        "index_error": _number(check["index_error"]),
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
