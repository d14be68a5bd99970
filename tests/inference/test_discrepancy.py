"""The residuals' covariance against dense algebra, and what the test of the residuals finds."""

from dataclasses import replace

import numpy as np
import pytest
from calibrations import NORMAL, design, measured, prior_of, runs_of
from scipy import stats
from scipy.signal import lfilter

from prefect_uq.inference.best_fit import best_fit
from prefect_uq.inference.data import Elements
from prefect_uq.inference.discrepancy import find_discrepancies
from prefect_uq.inference.observed import emulate
from prefect_uq.inference.residual_model import ResidualModel, Residuals


def test_the_banded_algebra_agrees_with_the_dense_covariance():
    rng, series = np.random.default_rng(0), np.repeat([0, 1], [7, 5])
    data = replace(measured(rng.uniform(1, 9, 12), 1), noise=rng.uniform(0.5, 2, 12), series=series)
    residuals = Residuals(Elements(data), rng.normal(size=12))
    model, effects = ResidualModel(0.7, 2.0, 3.0, 0.6), rng.normal(size=(12, 3))
    sizes = model.model_error(residuals.predicted, residuals.mean_size) / data.noise
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    correlation = np.exp(-lags / 3.0) * np.equal.outer(series, series)
    dense = 0.49 * np.eye(12) + np.outer(sizes, sizes) * correlation
    law = stats.multivariate_normal(cov=dense + effects @ effects.T)
    assert residuals.cost(model, effects) == pytest.approx(
        -law.logpdf(residuals.values) - 6 * np.log(2 * np.pi)
    )
    assert residuals.covariance_of(model, effects) == pytest.approx(effects.T @ dense @ effects)


def test_repeats_are_averaged_by_their_noise_and_put_in_order():
    data = replace(
        measured([1, 10, 3], 1, elements=[5, 2, 5]),
        noise=np.array([1, 1, 2.0]),
        coordinates=np.array([0, 1, 0.0]),
    )
    elements = Elements(data)
    assert elements.means == pytest.approx([1.4, 10])
    assert elements.noise == pytest.approx([1.25**-0.5, 1])
    assert elements.squares == pytest.approx([0.4**2 + 0.8**2, 0])


class Line:
    """A straight line of 120 points, whose emulator is fitted once for all sets of data."""

    def __init__(self):
        self.t = np.linspace(0, 1, 120)
        self.matrix = np.column_stack([self.t, np.ones(len(self.t))])
        self.prior = prior_of({"slope": NORMAL, "level": NORMAL})
        x = design(self.prior, 12)
        runs = runs_of(x, [x @ self.matrix.T])
        self.observed = emulate(self.prior, runs, [measured(self.t, 1)])[0]

    def discrepancy(self, errors, noise):
        one = replace(self.observed, elements=Elements(measured(self.t + errors, noise)))
        return find_discrepancies([one], best_fit([one], np.zeros((1, 2))))[0]


@pytest.fixture(scope="module")
def line():
    return Line()


def errors(seed, correlation=0.0):
    shocks = np.random.default_rng(seed).normal(size=120)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return 0.1 * lfilter([1], [1, -correlation], shocks)


@pytest.mark.parametrize("noise", [0.1, 0.5, None])
def test_errors_within_the_noise_are_left_alone(line, noise):
    assert not any(line.discrepancy(errors(seed), noise) for seed in range(5))


def test_exact_data_are_left_alone(line):
    assert line.discrepancy(0, 0.1) is None


def test_an_understated_noise_is_measured(line):
    found = line.discrepancy(errors(0), 0.04)
    assert found.spread * 0.04 == pytest.approx(errors(0).std(), rel=0.05)
    assert found.correlation == 0


@pytest.mark.parametrize("noise", [0.1, None])
def test_correlated_errors_give_the_slope_its_true_uncertainty(line, noise):
    lags = np.abs(np.subtract.outer(range(120), range(120)))
    weights = np.linalg.pinv(line.matrix)[0]
    true_deviation, ratios = np.sqrt(weights @ (0.01 * 0.8**lags) @ weights), []
    for seed in range(5):
        found = line.discrepancy(errors(seed, 0.8), noise)
        assert found.correlation == pytest.approx(0.8, abs=0.2)
        slopes = found.stretched(line.matrix.T / (noise or 1)) / found.likelihood_noise
        ratios.append(np.sqrt(np.linalg.inv(slopes @ slopes.T)[0, 0]) / true_deviation)
    # Treating the errors as independent would give a third.
    assert 0.8 < np.median(ratios) < 1.5


def test_two_outputs_that_contradict_each_other_are_both_doubted():
    prior = prior_of({"a": NORMAL})
    x, data = design(prior, 8), [measured(value, 0.01) for value in (-0.2, 0.2)]
    observed = emulate(prior, runs_of(x, [x, x]), data)
    found = find_discrepancies(observed, best_fit(observed, np.zeros((1, 1))))
    assert [one.spread for one in found] == pytest.approx([40, 40], rel=0.1)
