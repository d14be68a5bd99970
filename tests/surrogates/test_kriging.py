"""Kriging's mean and variance, against scikit-learn and the textbook equations."""

import numpy as np
import pytest
from helpers import cube, manual
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from prefect_uq.study.model import inputs_of
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.kriging.tuning import refine, search
from prefect_uq.surrogates.space import UNIT

SPACE = inputs_of(manual(cube("abc"))).space
RATES, NUGGET = np.array([0.3, 0.1, 0.5]), 1e-3
RADIAL = Hyperparameters(KERNELS["radial matern52"], UNIT, np.log(RATES), NUGGET, None)


def points(n, seed):
    return SPACE.from_unit(np.random.default_rng(seed).random((n, 3)))


def runs(at, y):
    return Data(SPACE, at, y, np.arange(len(y)))


@pytest.fixture
def data():
    """Two output columns of very different sizes."""
    at = points(24, 0)
    a, b, c = at[:, :, UNIT].T
    return runs(at, np.c_[np.exp(a / 2) + np.sin(b * c), 30 * np.cos(a + b)])


@pytest.mark.parametrize(
    ("name", "peer_kernel"),
    [
        ("radial gaussian", RBF(np.sqrt(0.5 / RATES))),
        ("radial matern52", Matern(np.sqrt(5 / 6 / RATES), nu=2.5)),
    ],
)
def test_mean_and_covariance_equal_scikit_learns(data, name, peer_kernel):
    model = Kriging(data, Hyperparameters(KERNELS[name], UNIT, np.log(RATES), NUGGET, None))
    # A constant with a very large prior variance stands for the unknown mean of ordinary Kriging.
    peer = GaussianProcessRegressor(peer_kernel + ConstantKernel(1e6), alpha=NUGGET, optimizer=None)
    at = points(10, 1)
    mean, covariance = peer.fit(data.points[:, :, UNIT], data.y).predict(
        at[:, :, UNIT], return_cov=True
    )
    np.testing.assert_allclose(model.predict(at), mean, atol=1e-4)
    for column in range(2):
        joint = model.joint_prediction(at, column)
        np.testing.assert_allclose(joint.mean, mean[:, column], atol=1e-4)
        np.testing.assert_allclose(
            joint.covariance / model.process_variance[column], covariance[..., column], atol=1e-5
        )


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_variance_solves_the_equations_of_ordinary_kriging(data, kernel):
    model = Kriging(data, Hyperparameters(kernel, UNIT, kernel.prior(3)[0] + 0.5, NUGGET, None))
    n, at = len(data), points(10, 1)
    matrix = model.correlations(data.points, data.points) + NUGGET * np.eye(n)
    # The system with a Lagrange multiplier that makes each prediction's weights sum to 1.
    system = np.block([[matrix, np.ones((n, 1))], [np.ones(n), 0]])
    right = np.vstack([model.correlations(data.points, at), np.ones(len(at))])
    solution = np.linalg.solve(system, right)
    by_run = np.linalg.solve(matrix, np.ones(n))
    centred = data.y - by_run @ data.y / by_run.sum()
    process_variance = (centred * np.linalg.solve(matrix, centred)).sum(axis=0) / (n - 1)

    mean, variance = model.mean_and_variance(at)
    np.testing.assert_allclose(mean, solution[:n].T @ data.y, atol=1e-7)
    shares = 1 - (solution * right).sum(axis=0)
    np.testing.assert_allclose(variance, np.outer(shares, process_variance), rtol=1e-6)
    np.testing.assert_allclose(model.noise_variance, NUGGET * process_variance, rtol=1e-6)


def test_leaving_one_out_equals_fitting_without_that_run(data):
    model = Kriging(data, RADIAL)
    residuals, variances = model.leave_one_out()
    for k in range(len(data)):
        without = Kriging(data.take(np.arange(len(data)) != k), RADIAL)
        (mean,), (variance,) = without.mean_and_variance(data.points[[k]])
        np.testing.assert_allclose(residuals[k], data.y[k] - mean, atol=1e-7)
        np.testing.assert_allclose(
            variances[k] / model.process_variance, variance / without.process_variance + NUGGET
        )


def test_planning_a_run_gives_the_covariance_of_a_fit_with_it(data):
    at = np.vstack([data.points[-1:], points(6, 1)])
    before, after = Kriging(data.take(slice(-1)), RADIAL), Kriging(data, RADIAL)
    updated = before.joint_prediction(at).given_run(0)
    expected = after.joint_prediction(at)
    np.testing.assert_allclose(
        updated.covariance / before.process_variance[0],
        expected.covariance / after.process_variance[0],
        atol=1e-8,
    )


def test_covariances_with_other_points_are_a_block_of_the_joint_prediction(data):
    model, at = Kriging(data, RADIAL), points(7, 1)
    joint, (mean, variance, covariances) = (
        model.joint_prediction(at),
        model.with_covariances(at[:4], at[4:]),
    )
    np.testing.assert_allclose(mean, joint.mean[:4])
    np.testing.assert_allclose(variance, joint.covariance.diagonal()[:4], atol=1e-10)
    np.testing.assert_allclose(covariances, joint.covariance[:4, 4:], atol=1e-10)


def test_tuned_intervals_hold_draws_of_a_known_gaussian_process():
    held = []
    for seed in range(8):
        at = points(260, seed)
        covariance = 9 * Matern(np.sqrt(5 / 6 / RATES), nu=2.5)(at[:, :, UNIT]) + 0.01 * np.eye(260)
        y = 5 + np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=(260, 1))
        known = runs(at[:60], y[:60])
        model = Kriging(known, refine(known, search(known, ["radial"], warp=None)[0]))
        mean, variance = model.mean_and_variance(at[60:])
        held.append(np.abs(y[60:] - mean) < 1.96 * np.sqrt(variance + model.noise_variance))
    # Hyperparameters that are estimated from 60 runs cost a few points of the nominal 95%.
    assert 0.88 < np.mean(held) < 0.98
