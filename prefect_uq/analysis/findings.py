"""What one check learns about one output."""

from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.sensitivity.direct import direct_indices
from prefect_uq.sensitivity.integrate import Sample, surrogate_indices
from prefect_uq.sensitivity.saltelli import Indices
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.surrogates.fitting import Surrogate, fit_surrogate, varying

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Findings:
    """Statistics are per element. `constant` counts the elements that never varied."""

    mean: Floats
    std: Floats
    quantiles: Floats
    constant: int
    indices: Indices | None = None
    surrogate: Surrogate | None = None
    problem: str = ""


def fit(study: Study, inputs: Inputs, x: Floats, y: Floats, folds: Ints) -> Surrogate:
    settings = study.surrogate
    return fit_surrogate(inputs.space, x, y, folds, settings.method, settings.smoothing)


def from_runs(y: Floats, problem: str = "") -> Findings:
    """Describe the runs themselves."""
    live = varying(y)
    quantiles = np.quantile(y, QUANTILES, axis=0)
    std = _spread(y - y.mean(axis=0)) * live
    return Findings(y.mean(axis=0), std, quantiles, int((~live).sum()), problem=problem)


def _spread(deviations: Floats) -> Floats:
    size = np.abs(deviations).max(axis=0) + 1e-300
    return (deviations / size).std(axis=0) * size


def on_surrogate(study: Study, inputs: Inputs, sample: Sample, surrogate: Surrogate) -> Findings:
    indices, components = surrogate_indices(
        surrogate, sample, list(inputs.terms.values()), inputs.paired, study.stop.index_error
    )
    # A surrogate that smooths, over noise or over detail it has not learnt, varies too little.
    # Its residuals make up the difference.
    runs, residuals = surrogate.deviations, surrogate.residuals
    squares = surrogate.squared_error
    missing = np.clip(runs.var(axis=0) - indices.variance, 0, squares)
    draws = components[: max(512, _MOST_VALUES // runs.shape[1])] @ surrogate.loadings
    picks = np.random.default_rng(0).integers(len(runs), size=len(draws))
    ends = np.minimum(draws.min(0), runs.min(0)), np.maximum(draws.max(0), runs.max(0))
    draws = np.clip(draws + residuals[picks] * np.sqrt(missing / (squares + 1e-300)), *ends)
    return Findings(
        surrogate.centre + surrogate.size * indices.mean,
        surrogate.size * np.sqrt(np.maximum(indices.variance, 0) + missing),
        surrogate.centre + surrogate.size * np.quantile(draws, QUANTILES, axis=0),
        int((~runs.any(axis=0)).sum()),
        indices,
        surrogate,
    )


def on_simulator(f: Floats, terms: int) -> Findings:
    """Analyse outputs f (matrices, rows, elements) at A, B, each AB and each BA."""
    plain = from_runs(np.vstack([f[0], f[1]]))
    if plain.constant == f.shape[2]:
        return plain
    f = (f - plain.mean) * (plain.std > 0) / plain.std.max()
    reverse = f[2 + terms :] if len(f) > 2 + terms else None
    return replace(plain, indices=direct_indices(f[0], f[1], f[2 : 2 + terms], reverse))
