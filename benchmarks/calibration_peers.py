"""PyVBMC and an ensemble smoother on the calibration problems. Each returns its draws and runs."""

import logging

import numpy as np
from calibration_problems import Exact
from scipy.special import ndtr

# The smoother updates this many members...
MEMBERS = 100
# ...this many times, so it makes 400 runs.
ASSIMILATIONS = 4
# PyVBMC takes no infinite log density, so a failed run gets this one.
FAILED_LOG_DENSITY = -1e4


def pyvbmc(problem, seed):
    """Run PyVBMC with its defaults, on the probabilities of the prior, from the prior's middle."""
    from pyvbmc import VBMC

    exact = Exact(problem)
    ones = np.ones((1, len(exact.laws)))

    def log_density(unit):
        found = exact.log_density(np.atleast_2d(unit))[0]
        return found if np.isfinite(found) else FAILED_LOG_DENSITY

    np.random.seed(seed)  # noqa: NPY002 (PyVBMC draws from NumPy's global generator.)
    logging.disable(logging.WARNING)
    bounds = 0 * ones, ones, 0.1 * ones, 0.9 * ones
    posterior, facts = VBMC(log_density, 0.5 * ones, *bounds, options={"display": "off"}).optimize()
    return exact.values(posterior.sample(40_000)[0]), int(facts["func_count"])


def ensemble_smoother(problem, seed):
    """Run ES-MDA on the inputs' normal scores. It cannot learn a noise, so it gets the true one."""
    exact, rng, d = Exact(problem), np.random.default_rng(seed), len(problem.inputs)
    noise = problem.deviations(exact.measured) * np.sqrt(ASSIMILATIONS)

    def values(z):
        unit = np.pad(ndtr(z), ((0, 0), (0, len(exact.laws) - d)), constant_values=0.5)
        return exact.values(unit.clip(1e-15, 1 - 1e-15))[:, :d]

    z = rng.standard_normal((MEMBERS, d))
    for _ in range(ASSIMILATIONS):
        y = problem.simulate(values(z))
        has_finished = np.isfinite(y).all(axis=1)
        z, y = z[has_finished], y[has_finished]
        covariance = np.cov(z.T, y.T)
        gain = np.linalg.solve(covariance[d:, d:] + np.diag(noise**2), covariance[d:, :d])
        z = z + (exact.measured + noise * rng.standard_normal(y.shape) - y) @ gain
    return values(z), MEMBERS * ASSIMILATIONS
