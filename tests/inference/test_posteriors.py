"""Whole calibrations against posteriors that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from calibrations import (
    NORMAL,
    converge,
    design,
    error_against_grid,
    measured,
    prior_of,
    runs_of,
    uniform,
)
from scipy import stats

from prefect_uq.inference.calibration import TooFewRuns, calibrate
from prefect_uq.inference.findings import findings

TIMES = np.linspace(0, 1, 25)
NOISE = np.random.default_rng(3).normal(size=len(TIMES))


def decay(x):
    return [np.exp(-x[:, :1] * TIMES) + x[:, 1:]]


DECAY_INPUTS = {"rate": uniform(0, 3), "offset": uniform(-1, 1)}
DECAY_DATA = np.exp(-TIMES) + 0.2 + 0.03 * NOISE


def test_a_linear_model_with_a_correlated_prior_has_the_conjugate_posterior():
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.482584], [0.482584, 1]]}
    prior = prior_of({"a": NORMAL, "b": NORMAL}, correlation=correlation)
    matrix, data = np.array([[1.0, 0.5], [0.2, -1.0], [1.0, 1.0]]), np.array([0.9, -0.4, 1.3])
    found = converge(prior, lambda x: [x @ matrix.T], [measured(data, 0.3)])
    covariance = np.linalg.inv(np.linalg.inv([[1, 0.5], [0.5, 1]]) + matrix.T @ matrix / 0.09)
    x = prior.x(found.z)
    assert x.mean(axis=0) == pytest.approx(covariance @ matrix.T @ data / 0.09, abs=0.01)
    assert np.cov(x.T) == pytest.approx(covariance, abs=0.003)
    assert found.discrepancies == [None]
    assert not len(found.next_z)


@pytest.mark.slow
def test_a_learnt_noise_matches_a_grid():
    prior = prior_of(DECAY_INPUTS)
    found = converge(prior, decay, [measured(DECAY_DATA)])
    axes = np.linspace(0.5, 1.6, 120), np.linspace(0.05, 0.35, 120), np.linspace(0.012, 0.09, 120)
    rate, offset = (one.reshape(-1, 1) for one in np.meshgrid(*axes[:2], indexing="ij"))
    squares = ((decay(np.hstack([rate, offset]))[0] - DECAY_DATA) ** 2).sum(axis=1)
    logs = -squares[:, None] / (2 * axes[2] ** 2) - (len(TIMES) + 1) * np.log(axes[2])
    density = np.exp(logs - logs.max()).reshape(120, 120, 120)
    for k, draws in enumerate([*prior.x(found.z).T, found.noises[0]]):
        marginal = density.sum(axis=tuple({0, 1, 2} - {k}))
        assert error_against_grid(draws, axes[k], marginal) < 0.15


@pytest.mark.slow
def test_two_modes_get_their_weights():
    prior = prior_of({"a": {"distribution": "normal", "mean": 0.4, "std": 1}, "b": uniform(0, 1)})
    found = converge(prior, lambda x: [x ** [2, 1]], [measured([1, 0.5], 0.05)])
    positive = 1 / (1 + np.exp(-0.8))
    modes = findings(prior, found.z).modes
    assert [mode.weight for mode in modes] == pytest.approx([positive, 1 - positive], abs=0.025)
    assert [mode.quantiles[1, 0] for mode in modes] == pytest.approx([1, -1], abs=0.01)


@pytest.mark.slow
def test_a_needle_is_found_although_the_emulator_is_far_less_sure_than_the_data():
    prior = prior_of(DECAY_INPUTS)
    found = converge(prior, decay, [measured(np.exp(-TIMES) + 0.2, 1e-6)])
    slopes = np.column_stack([TIMES * np.exp(-TIMES), np.ones(len(TIMES))]) / 1e-6
    deviations = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    x = prior.x(found.z)
    assert (np.abs(x.mean(axis=0) - [1, 0.2]) < 0.3 * deviations).all()
    assert x.std(axis=0) == pytest.approx(deviations, rel=0.1)


@pytest.mark.slow
def test_the_posterior_ends_where_the_simulator_fails():
    prior = prior_of({"a": uniform(0, 1), "b": uniform(0, 1)})
    found = converge(
        prior, lambda x: [np.where(x[:, :1] > 0.55, np.nan, x)], [measured([0.5] * 2, 0.1)]
    )
    grid = np.linspace(0, 0.55, 2000)
    assert error_against_grid(prior.x(found.z)[:, 0], grid, stats.norm.pdf(grid, 0.5, 0.1)) < 0.2


@pytest.mark.slow
def test_runs_that_fail_at_random_cut_no_holes():
    prior = prior_of({"a": uniform(0, 1), "b": uniform(0, 1)})

    def flaky(x):
        return [np.where(x[:, :1] * 1e6 % 1 < 0.2, np.nan, x)]

    found, grid = converge(prior, flaky, [measured([0.5] * 2, 0.1)]), np.linspace(0, 1, 2000)
    assert error_against_grid(prior.x(found.z)[:, 0], grid, stats.norm.pdf(grid, 0.5, 0.1)) < 0.2


def test_a_constraint_restricts_the_posterior():
    prior = prior_of({"a": uniform(0, 1), "b": uniform(0, 1)}, constraints={"order": "a < b"})
    x = prior.x(converge(prior, lambda x: [x], [measured([0.5, 0.5], 0.1)]).z)
    assert (x[:, 0] < x[:, 1]).all()
    # The lesser of two normal variables lies 1 / √π standard deviations below their mean.
    assert x[:, 0].mean() == pytest.approx(0.5 - 0.1 / np.sqrt(np.pi), abs=0.004)


@pytest.mark.parametrize("uses", [1, pytest.param(12, marks=pytest.mark.slow)])
def test_an_input_that_is_not_learnt_counts_as_scatter(uses):
    prior = prior_of({"a": NORMAL, "b": NORMAL}, learnt=["a"])
    data = 1 + 0.5 * NOISE[:uses] / 2

    def model(x):
        return [np.repeat(x[:, :1] + 0.5 * x[:, 1:], uses, axis=1)]

    found = converge(prior, model, [measured(data, 0.1, [0] * uses)])
    precision = uses / (0.5**2 + 0.1**2)
    a, b = prior.x(prior.in_another_use(found.z, np.random.default_rng(0))).T
    assert a.mean() == pytest.approx(data.mean() * precision / (1 + precision), abs=0.015)
    assert a.std() == pytest.approx((1 + precision) ** -0.5, rel=0.04)
    assert [b.mean(), b.std(), np.corrcoef(a, b)[0, 1]] == pytest.approx([0, 1, 0], abs=0.03)


@pytest.mark.slow
def test_two_dice_are_known_only_by_their_sum():
    die = {"distribution": "integer", "low": 1, "high": 6}
    prior = prior_of({"a": die, "b": die})
    found = converge(prior, lambda x: [x.sum(axis=1, keepdims=True)], [measured(7, 0.1)])
    x, shape = prior.x(found.z), findings(prior, found.z)
    assert (x.sum(axis=1) == 7).all()
    assert np.bincount(x[:, 0].astype(int))[1:] / len(x) == pytest.approx([1 / 6] * 6, abs=0.02)
    assert [one.columns for one in shape.combinations] == [[0, 1]]
    assert not shape.uninformed


def test_runs_far_from_the_posterior_do_not_confirm_it():
    prior = prior_of({"a": uniform(0, 1), "b": uniform(0, 1)})
    x, data = design(prior), [measured([0.31, 0.62], 0.002)]
    found = calibrate(prior, runs_of(x, [x]), data, 0.2, 8, seed=0)
    assert found.accuracy.error < 0.2
    assert not found.accuracy.has_converged(0.2)
    is_near = (np.abs(prior.x(found.next_z) - [0.31, 0.62]) < 0.01).all(axis=1)
    assert len(is_near) == 8
    assert is_near.sum() >= 6


@pytest.mark.slow
def test_a_feature_that_only_the_latest_runs_show_stops_convergence():
    prior = prior_of({"a": uniform(0, 1)})
    first, data = design(prior, 8), [measured(0.5, 0.004)]
    centre = prior.x(calibrate(prior, runs_of(first, [first]), data, 0.2, 8, seed=0).next_z)
    x = np.vstack([first, centre])
    # The simulator has a narrow bump at the posterior, which the first runs step over.
    bump = 0.004 * np.exp(-(((x - 0.5) / 0.01) ** 2))
    assert calibrate(prior, runs_of(x, [x]), data, 0.2, 8, seed=0).accuracy.has_converged(0.2)
    accuracy = calibrate(prior, runs_of(x, [x + bump]), data, 0.2, 8, seed=0).accuracy
    assert not accuracy.has_converged(0.2)


def test_data_beyond_reach_press_the_posterior_against_the_edge():
    prior = prior_of({"a": uniform(0, 1)})
    found = converge(prior, lambda x: [x], [measured(3, 0.05)])
    assert 1 - prior.x(found.z).mean() == pytest.approx(0.05**2 / 2, rel=0.1)
    assert findings(prior, found.z, found.least_squares_z).edges == {0: 1}


def test_data_far_out_in_the_prior_are_not_blamed_on_the_model():
    prior = prior_of({"a": NORMAL})
    found = converge(prior, lambda x: [x], [measured(-5.5, 0.1)])
    assert [found.z.mean(), found.z.std()] == pytest.approx([-5.5 / 1.01, 101**-0.5], abs=0.01)
    assert found.discrepancies == [None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("uses", "gaps"), [(2, [3]), (2, range(10, 19)), (12, [3, 15])], ids=["gap", "row", "many"]
)
def test_unequal_repeats_count_as_so_many_uses(uses, gaps):
    prior, rng = prior_of({"a": NORMAL, "b": NORMAL}, learnt=["a"]), np.random.default_rng(0)
    use, element = (np.delete(one.ravel(), gaps) for one in np.mgrid[:uses, :10])
    t, slopes = element + 1.0, 0.5 + 0.3 * rng.normal(size=uses)
    data = measured(slopes[use] * t + 0.02 * rng.normal(size=len(t)), 0.02, element)
    data = replace(data, uses=use, coordinates=t)
    found = converge(prior, lambda x: [(x[:, :1] + 0.3 * x[:, 1:]) * t], [data])
    precision = uses / 0.3**2
    assert found.z[:, 0].mean() == pytest.approx(slopes.mean() / (1 + 1 / precision), abs=0.015)
    assert found.z[:, 0].std() == pytest.approx((1 + precision) ** -0.5, rel=0.05)


@pytest.mark.slow
def test_the_spread_of_specimens_tells_the_size_of_their_scatter():
    prior = prior_of({"size": uniform(0.1, 6), "scatter": NORMAL}, learnt=["size"])
    data, grid = 1.7 * NOISE, np.linspace(0.1, 6, 3000)

    def model(x):
        return [np.repeat(x[:, :1] * x[:, 1:], len(data), axis=1)]

    found = converge(prior, model, [measured(data, 0.1, [0] * len(data))])
    density = stats.norm.pdf(data[:, None], 0, np.hypot(grid, 0.1)).prod(axis=0)
    assert error_against_grid(prior.x(found.z)[:, 0], grid, density) < 0.2


@pytest.mark.slow
def test_a_percentage_of_many_measurements_does_not_bias_the_fit():
    prior = prior_of({"a": uniform(5, 15)})
    values = 10 * (1 + 0.15 * np.random.default_rng(0).normal(size=300))
    data = replace(measured(values, 1), noise=0.15 * values, is_relative=True)
    x = prior.x(converge(prior, lambda x: [np.repeat(x, 300, axis=1)], [data]).z)
    assert [x.mean(), x.std()] == pytest.approx([values.mean(), 1.5 / 300**0.5], abs=0.015)


def test_one_run_that_overshoots_the_data_keeps_its_surroundings_in_doubt():
    prior = prior_of({"a": uniform(0, 1), "b": uniform(0, 1)})
    on_ridge = np.linspace(0.6, 1, 8)
    x = np.vstack([design(prior), [0.15, 0.8], np.column_stack([1.2 - 0.3 * on_ridge, on_ridge])])
    bump = 2.5 * np.exp(-((x - [0.15, 0.8]) ** 2).sum(axis=1) / 0.003)
    runs = runs_of(x, [(x @ [1, 0.3] + bump)[:, None]])
    found = calibrate(prior, runs, [measured(1.2, 0.03)], 0.2, 8, seed=0)
    assert not found.accuracy.has_converged(0.2)
    assert np.linalg.norm(prior.x(found.next_z) - [0.15, 0.8], axis=1).min() < 0.2


@pytest.mark.slow
def test_a_mode_that_the_emulator_rules_out_is_tried_before_convergence():
    """A crack lowers a beam's frequencies by the same amounts on either side of its middle."""
    position = {"distribution": "loguniform", "low": 0.1, "high": 0.95}
    prior, orders = prior_of({"position": position, "depth": uniform(0.05, 0.9)}), np.arange(1, 4)

    def model(x):
        return [orders**2 * (1 - x[:, 1:] * np.sin(np.pi * orders * x[:, :1]) ** 2 / 4)]

    values = model(np.array([[0.28, 0.5]]))[0][0]
    data = [replace(measured(values, 1), noise=0.003 * values)]
    for seed in range(6):
        x = prior.x(converge(prior, model, data, seed=seed).z)
        assert np.mean(x[:, 0] < 0.5) == pytest.approx(0.72, abs=0.03)


def test_too_few_runs_are_refused():
    prior = prior_of({"a": NORMAL})
    x = design(prior, 3)
    with pytest.raises(TooFewRuns):
        calibrate(prior, runs_of(x, [x]), [measured(0, 1)], 0.2, 8, seed=0)
