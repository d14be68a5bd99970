"""Small calibrations on arrays, for the tests of `prefect_uq.inference`."""

import numpy as np
from scipy import stats
from scipy.stats import qmc

from prefect_uq.inference.calibration import BATCH, calibrate
from prefect_uq.inference.data import Measurements, Runs
from prefect_uq.inference.prior import Prior
from prefect_uq.study.inputs import Inputs

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def uniform(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def prior_of(specs, learnt=None, correlation=None, constraints=None):
    inputs = Inputs.of_specs(specs, correlation, constraints)
    return Prior(inputs.scores, inputs.x, np.isin(inputs.names, learnt or inputs.names))


def measured(values, noise=None, elements=None):
    """Measurements along one curve. Without a `noise`, it is learnt."""
    values = np.atleast_1d(np.array(values, float))
    places = np.arange(len(values))
    return Measurements(
        values,
        np.full(len(values), noise or 1.0),
        None if noise else stats.loguniform(1e-3, 100).ppf,
        places if elements is None else np.array(elements),
        np.zeros(len(values), int),
        places.astype(float),
    )


def design(prior, count=16, seed=0):
    normals = stats.norm.ppf(qmc.LatinHypercube(prior.d, rng=seed).random(count))
    return prior.x(prior.scores.joint(normals))


def runs_of(x, outputs):
    has_finished = np.all([np.isfinite(y).all(axis=1) for y in outputs], axis=0)
    return Runs(x[has_finished], [y[has_finished] for y in outputs], x[~has_finished])


def converge(prior, model, measurements, max_runs=96, seed=0):
    """Add batches until the posterior is sure to 0.2. `model` gives a list of outputs (n, m)."""
    x = design(prior, seed=seed)
    while len(x) <= max_runs:
        found = calibrate(prior, runs_of(x, model(x)), measurements, 0.2, BATCH, seed)
        if found.accuracy.has_converged(0.2):
            return found
        x = np.vstack([x, prior.x(found.next_z)])
    raise AssertionError(f"The posterior's error is still {found.accuracy}.")


def quantiles_on_grid(grid, density, levels=(0.025, 0.25, 0.5, 0.75, 0.975)):
    """Return the quantiles and the standard deviation of a density on an even grid."""
    weights = density / density.sum()
    deviation = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    return np.interp(levels, np.cumsum(weights) - weights / 2, grid), deviation


def error_against_grid(draws, grid, density):
    quantiles, deviation = quantiles_on_grid(grid, density)
    found = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975])
    return np.abs(found - quantiles).max() / deviation
