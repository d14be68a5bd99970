from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import cube, manual
from scipy import special, stats
from scipy.optimize import approx_fprime

from prefect_uq.study.model import inputs_of
from prefect_uq.surrogates.base import Data, Model
from prefect_uq.surrogates.blend import Blend
from prefect_uq.surrogates.chaos.basis import Basis
from prefect_uq.surrogates.chaos.model import Chaos
from prefect_uq.surrogates.chaos.terms import select_terms
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import (
    Product,
    Radial,
    Slanted,
    Trended,
    gaussian,
    matern52,
)
from prefect_uq.surrogates.kriging.likelihood import Likelihood
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.lookup import Lookup
from prefect_uq.surrogates.space import SCORE, UNIT
from prefect_uq.surrogates.surrogate import Runs, fit_surrogate
from prefect_uq.surrogates.warp import Warp

SPACE = inputs_of(manual(cube("abc"))).space
KERNELS = [
    kind(shape) for kind in (Radial, Product, Slanted, Trended) for shape in (gaussian, matern52)
]


def points(n, seed):
    return SPACE.from_unit(np.random.default_rng(seed).random((n, 3)))


def runs(x, y):
    return Runs(x, y, np.arange(len(x)) // 8, np.ones(len(x)))


@pytest.fixture
def data():
    at = points(36, 0)
    x = at[:, :, UNIT]
    return Data(
        SPACE, at, np.exp(0.5 * x[:, :1]) + np.sin(x[:, 1:2] * x[:, 2:]), np.arange(36) // 6
    )


def hyperparameters(kernel, data, power=-0.4):
    start = Hyperparameters.initial(kernel, 3, UNIT, replace(Warp.spanning(data.y), power=power))
    return replace(start, theta=start.theta + np.linspace(-0.3, 0.4, len(start.theta)), nugget=0.01)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("power", [0.0, -0.4])
def test_gradient_matches_differences(data, kernel, power):
    likelihood = Likelihood(data, hyperparameters(kernel, data, power))
    expected = approx_fprime(likelihood.vector, lambda v: likelihood(v)[0], 1e-6)
    np.testing.assert_allclose(likelihood(likelihood.vector)[1], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kernel", [*KERNELS, None])
def test_closed_form_equals_refitting(data, kernel):
    def fit(rows):
        if kernel:
            return Kriging(rows, hyperparameters(kernel, data))
        terms = [(), ((0, 1),), ((0, 2),), ((1, 1), (2, 1))]
        return Chaos(rows, Basis(SPACE, UNIT), Warp.spanning(data.y), terms)

    found = fit(data).held_out(data.folds)
    for fold in range(6):
        out = data.folds == fold
        np.testing.assert_allclose(
            found[out], fit(data.take(~out)).predict(data.points[out]), atol=1e-6
        )


@pytest.mark.parametrize("kernel", KERNELS)
def test_shortcut_for_mixed_points_equals_predicting_them(data, kernel):
    model, arguments = (
        Kriging(data, hyperparameters(kernel, data)),
        (points(20, 1), points(20, 2), [[], [1], [0, 2]]),
    )
    np.testing.assert_allclose(model.mixed(*arguments), Model.mixed(model, *arguments), atol=1e-9)


@pytest.mark.parametrize("kind", [Radial, Product])
def test_unshared_work_covers_the_kernel_evaluations_of_a_prediction(data, kind):
    evaluations = []

    def counted(s):
        evaluations.append(s.size)
        return gaussian(s)

    member = Kriging(data, hyperparameters(kind(counted), data))
    model = Blend([member, member], np.array([0.5, 0.5]))
    evaluations.clear()
    model.predict(points(20, 1))
    assert sum(evaluations) <= 20 * model.unshared_work <= 2 * sum(evaluations)


@pytest.mark.parametrize("power", [-1.0, 0.0, 0.5])
def test_warp_is_scipys_box_cox_and_inverts(power):
    y = np.linspace(1, 9, 20)[:, None]
    warp = Warp(1.0, 1.0, 9.0, 1.0, power)
    np.testing.assert_allclose(warp.forward(y), special.boxcox(y, power), atol=1e-12)
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y)


def test_uniform_inputs_get_legendre_polynomials():
    at = points(30, 3)
    x = at[:, 0, UNIT] / np.sqrt(3)
    expected = [special.eval_legendre(k, x) * np.sqrt(2 * k + 1) for k in range(6)]
    np.testing.assert_allclose(Basis(SPACE, UNIT).table(at, 5)[:, 0], expected, atol=1e-3)


def test_chaos_finds_exactly_the_terms_of_a_sparse_polynomial():
    space = inputs_of(manual({f"x{i}": stats.norm() for i in range(12)})).space
    basis = Basis(space, SCORE)
    table = basis.table(space.from_unit(np.random.default_rng(0).random((48, 12))))
    y = 3 * table[1, 4] + table[3, 7] + table[1, 4] * table[2, 9]
    found = select_terms(table, y[:, None], basis.degrees)
    assert set(found) == {(), ((4, 1),), ((7, 3),), ((4, 1), (9, 2))}


def test_a_lookup_table_is_exact_at_the_levels_and_linear_between_them():
    def multilinear(x):
        return (1 + x[:, 0] * x[:, 1] - 2 * x[:, 2])[:, None]

    x = np.array(list(product([0.1, 0.3, 0.9], [0.2, 0.8], [0.5])))
    table = Lookup(Data(SPACE, SPACE.from_values(x), multilinear(x), np.arange(len(x))))
    np.testing.assert_array_equal(table.predict(SPACE.from_values(x)), multilinear(x))
    between = np.array([[0.2, 0.5, 0.5], [0.7, 0.2, 0.5]])
    np.testing.assert_allclose(table.predict(SPACE.from_values(between)), multilinear(between))


@pytest.mark.parametrize("effect", [lambda h: h, np.log], ids=["linear", "logarithmic"])
def test_of_polynomials_that_are_exact_on_a_grid_the_simplest_predicts_between_levels(effect):
    levels = {"h": [1, 10, 100, 1000], "w": [0.2, 0.4, 0.5, 0.7, 1.0]}
    inputs = {name: {"distribution": "discrete", "values": at} for name, at in levels.items()}
    space, x = inputs_of(manual(inputs)).space, np.array(list(product(*levels.values())))
    y = effect(x[:, :1]) + x[:, 1:]
    surrogate = fit_surrogate(space, Runs(x, y, np.arange(len(x)), np.ones(len(x))))
    predicted = surrogate.predict(space.from_values(np.array([[500, 0.6]])))
    assert predicted.item() == pytest.approx(effect(500) + 0.6, rel=1e-6)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_automatic_choice_tries_the_spline_only_if_it_is_given_a_smoothing(smoothing):
    x = np.random.default_rng(0).random((24, 3))
    surrogate = fit_surrogate(SPACE, runs(x, np.abs(x[:, :1] - x[:, 1:2])), "auto", smoothing)
    kinds = {candidate.kind for candidate in surrogate.tuning.candidates}
    assert ("thin_plate" in kinds) == bool(smoothing)


def test_choosing_among_surrogates_does_not_flatter_noise():
    space, errors = inputs_of(manual(cube("abcdef"))).space, []
    for rng in np.random.default_rng(0).spawn(8):
        x, y = rng.random((32, 6)), rng.normal(size=(32, 1))
        errors.append(fit_surrogate(space, runs(x, y)).cv_error)
    assert np.mean(errors) > 0.97


def test_runs_past_krigings_limit_are_held_out(monkeypatch):
    monkeypatch.setattr("prefect_uq.surrogates.kriging.candidate._MAX_RUNS", 40)
    x = np.random.default_rng(0).random((64, 3))
    y = np.abs(x[:, :1] - 0.3) + x[:, 1:2]
    surrogate = fit_surrogate(SPACE, runs(x, y), "kriging")
    errors = y - surrogate.predict(SPACE.from_values(x))
    assert np.abs(errors[40:]).mean() > 5 * np.abs(errors[:40]).mean()
    assert surrogate.cv_error > errors.std() / y.std()
