"""The model of runs that tell only their side, against closed forms and direct sampling."""

import numpy as np
import pytest
from helpers import manual
from scipy import stats
from scipy.optimize import approx_fprime

from prefect_uq.reliability.boundary import Boundary
from prefect_uq.reliability.censoring import find_censoring
from prefect_uq.reliability.margin import MarginRuns
from prefect_uq.reliability.offset import Offset
from prefect_uq.reliability.propagation import Sites, given_signs
from prefect_uq.study.model import inputs_of

SCORES = inputs_of(manual(dict.fromkeys("abc", stats.norm()))).scores


def draws(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, 3))


def test_one_sign_gives_the_truncated_normal_distribution():
    found = given_signs(np.array([-1.0]), np.array([[4.0]]), np.ones(1), Sites.none(1))
    truncated = stats.truncnorm(0.5, np.inf, loc=-1, scale=2)
    assert -1 + 4 * found.weights.item() == pytest.approx(truncated.mean())
    assert 4 - (4 * found.root.item()) ** 2 == pytest.approx(truncated.var())
    assert found.log_evidence == pytest.approx(stats.norm.logsf(0.5))


def test_several_signs_agree_with_rejection_sampling():
    x, signs = np.linspace(0, 2, 5), np.array([1.0, 1, -1, -1, 1])
    mean, covariance = 0.3 * x, np.exp(-((x[:, None] - x) ** 2)) + 0.05 * np.eye(5)
    sampled = np.random.default_rng(0).multivariate_normal(mean, covariance, 1_000_000)
    kept = sampled[(signs * sampled > 0).all(axis=1)]
    found = given_signs(mean, covariance, signs, Sites.none(5))
    variances = covariance.diagonal() - ((found.root @ covariance) ** 2).sum(axis=0)
    assert mean + covariance @ found.weights == pytest.approx(kept.mean(axis=0), abs=0.02)
    assert np.sqrt(variances) == pytest.approx(kept.std(axis=0), abs=0.03)
    assert np.exp(found.log_evidence) == pytest.approx(len(kept) / len(sampled), rel=0.05)


def test_signs_that_the_prior_all_but_rules_out_are_refused_and_not_fitted_wrongly():
    mean, signs = np.linspace(-4, 4, 60), np.resize([1.0, -1.0], 60)
    with pytest.raises(np.linalg.LinAlgError):
        given_signs(mean, 0.5 + 1e-8 * np.eye(60), signs, Sites.none(60))


def test_the_gradient_of_the_offset_equals_finite_differences():
    points, start = SCORES.points(draws(9)), Offset.initial(SCORES.space, False, 0.1)
    at_runs, weights = start.at_runs(points), np.cov(draws(9, 1))
    theta = start.theta + np.random.default_rng(2).normal(0, 0.5, len(start.theta))
    offset = start.with_parameters(theta)
    matrix, gradient = at_runs(offset)
    expected = approx_fprime(
        theta, lambda t: np.vdot(at_runs(start.with_parameters(t))[0], weights)
    )
    assert gradient(weights) == pytest.approx(expected, rel=1e-4, abs=1e-5)
    noise = offset.noise_variance * np.eye(9)
    assert offset.between(points, points) + noise == pytest.approx(matrix)
    assert offset.variance(points) == pytest.approx((matrix - noise).diagonal())


def test_the_band_of_a_curved_boundary_is_seldom_sure_of_the_wrong_side():
    def is_beyond(u):
        return u[:, 0] + 0.3 * u[:, 1] ** 2 > 1

    runs, fresh = draws(80), draws(20_000, 1)
    band = Boundary(SCORES, SCORES.points(runs), is_beyond(runs), None, False).band(fresh)
    is_wrong = (band.value > 0) != is_beyond(fresh)
    assert is_wrong.mean() < 0.06
    assert (is_wrong & ~band.is_undecided).mean() < 0.005
    assert band.is_undecided.mean() < 0.3


def censoring_of(change):
    u = draws(40)
    smooth = u[:, 0] + 0.5 * u[:, 1] + 0.1 * u[:, 2] ** 2 - 1
    runs = MarginRuns(SCORES.points(u), change(smooth), np.ones(40, bool), False, u[:0])
    return find_censoring(SCORES.space, runs), smooth > 0


@pytest.mark.parametrize(
    ("change", "exceeds"),
    [
        (lambda g: np.maximum(g, 0) ** 2, False),
        (lambda g: np.where(g > 0, 9999, g), True),
        (lambda g: g + 2 * (g > 0), True),
    ],
    ids=["floor", "marker", "jump"],
)
def test_floors_markers_and_jumps_are_found(change, exceeds):
    found, is_beyond = censoring_of(change)
    assert found.exceeds == exceeds
    assert (found.is_censored == (is_beyond == exceeds)).all()


@pytest.mark.parametrize("change", [lambda g: g, np.expm1, lambda g: g**3 + g])
def test_a_smooth_output_is_not_taken_for_a_censored_one(change):
    assert censoring_of(change)[0] is None
