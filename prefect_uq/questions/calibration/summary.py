"""The calibration as plain data, as --json prints it, and its draws as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.display.numbers import as_interval
from prefect_uq.questions.calibration.stored import QUANTILES, BestRun, Findings, StoredCalibration
from prefect_uq.study.observations import noise_name
from prefect_uq.study.one_input import Input

# The draws are cut into this many chains, each of which holds separate particles of the sampler.
_CHAINS = 4
_STATISTICS = ("mean", "std", "quantiles")


def summarise(stored: StoredCalibration | None, snapshot: Snapshot) -> dict[str, Any]:
    """Return an entry for every learnt input, output and limit. Whatever is not known is None."""
    study, sampled = snapshot.study, snapshot.inputs.sampled
    found = stored.findings if stored else Findings(settings="")
    draws, outputs = (stored.draws, stored.outputs) if stored else ({}, {})
    learnt = found.learnt or study.calibration.inputs or list(sampled)
    noises = [name for name, entry in study.observations.items() if entry.learns_noise]
    described = found.model_dump(mode="json")
    return {
        "posterior_error": found.accuracy and found.accuracy.error,
        "error_parts": found.accuracy and found.accuracy.model_dump(exclude={"error"}),
        "inputs": {name: _input(sampled[name], draws.get(name)) for name in learnt},
        "noise": {name: _statistics(draws.get(noise_name(name))) for name in noises},
        "outputs": {
            name: _output(outputs.get(name)) | {"error": found.output_errors.get(name)}
            for name in snapshot.outputs
        },
        "probabilities": {k: as_interval(found.probabilities.get(k)) for k in study.probabilities},
        "observations": described["measured"],
        **{key: described[key] for key in ("uninformed", "combinations", "modes")},
        "best_run": found.best_run and _best_run(found.best_run, snapshot),
        "next_measurements": described["next_measurements"],
    }


def _by_level(quantiles: Floats) -> dict[str, Any]:
    return dict(zip(map(str, QUANTILES), quantiles.tolist(), strict=True))


def _statistics(draws: Floats | None, method: Any = "linear") -> dict[str, Any]:
    if draws is None:
        return dict.fromkeys(_STATISTICS)
    quantiles = _by_level(np.quantile(draws, QUANTILES, method=method))
    return {"mean": float(draws.mean()), "std": float(draws.std()), "quantiles": quantiles}


def _input(item: Input, draws: Floats | None) -> dict[str, Any]:
    if not item.categories:
        return _statistics(draws, "inverted_cdf" if item.discrete else "linear")
    shares = None if draws is None else category_shares(item, draws)
    return dict.fromkeys(_STATISTICS) | {"probabilities": shares}


def category_shares(item: Input, draws: Floats) -> dict[str, float]:
    categories = enumerate(item.categories or ())
    return {str(category): float(np.mean(draws == code)) for code, category in categories}


def _output(dataset: xr.Dataset | None) -> dict[str, Any]:
    """An array has a list for each statistic, with an entry for each of its elements."""
    if dataset is None or "mean" not in dataset:
        return dict.fromkeys(_STATISTICS)
    summary = {key: dataset[key].values.tolist() for key in ("mean", "std")}
    keys = [key for key in ("quantiles", "measurement_quantiles") if key in dataset]
    return summary | {key: _by_level(dataset[key].values) for key in keys}


def _best_run(best: BestRun, snapshot: Snapshot) -> dict[str, Any]:
    varied = zip((snapshot.inputs.sampled | snapshot.inputs.held).items(), best.x, strict=True)
    inputs = {name: item.as_given(np.array([x]))[0] for (name, item), x in varied}
    return {"sample": best.sample, "inputs": inputs} | best.model_dump(include={"residuals"})


def posterior_dataset(stored: StoredCalibration, snapshot: Snapshot) -> xr.Dataset:
    """Return the draws over (chain, draw), as the simulator would receive them."""
    units = {noise_name(name): layout.units for name, layout in snapshot.outputs.items()}
    variables = {}
    for name, draws in stored.draws.items():
        item = snapshot.inputs.sampled.get(name)
        values = np.array(item.as_given(draws) if item else draws)
        unit = item.spec.get("units") if item else units[name]
        chains = values[: len(values) // _CHAINS * _CHAINS].reshape(_CHAINS, -1)
        variables[name] = xr.Variable(("chain", "draw"), chains, {"units": unit} if unit else {})
    dataset, accuracy = xr.Dataset(variables), stored.findings.accuracy
    dataset = dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
    return dataset.assign_attrs(posterior_error=accuracy and accuracy.error)
