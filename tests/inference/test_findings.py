"""What is said of draws whose shape is known, and what is predicted from them."""

import numpy as np
import pytest
from calibrations import NORMAL, design, prior_of, uniform
from scipy import stats

from prefect_uq.inference.findings import findings
from prefect_uq.inference.next_measurements import narrowing
from prefect_uq.inference.prediction import Predictor


@pytest.fixture
def z():
    return np.random.default_rng(1).standard_normal((4000, 4))


def test_a_combination_an_uninformed_input_and_a_well_known_one(z):
    z[:, 1], z[:, 3] = -z[:, 0] + 0.05 * z[:, 1], 0.1 * z[:, 3]
    found = findings(prior_of(dict.fromkeys("abcd", NORMAL)), z)
    assert found.uninformed == [2]
    assert [one.columns for one in found.combinations] == [[0, 1]]
    assert found.combinations[0].conditional_share == pytest.approx(0.05, abs=0.01)
    assert not (found.modes or found.edges)


def test_a_correlation_of_the_prior_is_no_finding():
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.98], [0.98, 1]]}
    prior = prior_of({"a": NORMAL, "b": NORMAL}, correlation=correlation)
    found = findings(prior, prior.draw(4000, np.random.default_rng(1)))
    assert found.uninformed == [0, 1]
    assert not found.combinations


def test_a_ring_is_one_mode_and_a_combination(z):
    ring = z[:, :2] / np.hypot(z[:, :1], z[:, 1:2]) * (1 + 0.02 * z[:, 2:3])
    found = findings(prior_of({"a": NORMAL, "b": NORMAL}), ring)
    assert not found.modes
    assert [one.columns for one in found.combinations] == [[0, 1]]


def test_edges_of_bounded_and_unbounded_priors(z):
    prior = prior_of(
        {"high": uniform(0, 1), "inside": uniform(0, 1), "flat": uniform(0, 1), "far": NORMAL}
    )
    unit = np.column_stack([1 - 0.05 * np.abs(z[:, 0]), 0.1 + 0.02 * z[:, 1]])
    z = np.column_stack([stats.norm.ppf(unit), z[:, 2], 0.1 * z[:, 3] - 3.5])
    assert findings(prior, z).edges == {0: 1, 3: -1}


def test_narrowing_follows_the_normal_formula(z):
    values = np.column_stack([z[:, 0], z[:, 0] + z[:, 1], z[:, 2]])
    found = narrowing(z[:, :2], values, np.array([0.5, 1, 1]), np.random.default_rng(0))
    both = 1 - np.sqrt(2 / 3)
    assert found == pytest.approx(np.array([[1 - 0.2**0.5, 0], [both, both], [0, 0]]), abs=0.03)


def test_a_prediction_holds_the_truth_within_its_errors(z):
    prior = prior_of({"a": uniform(0, 2), "b": uniform(0, 2)})

    def model(x):
        return np.column_stack([np.sin(2 * x[:, 0]) * x[:, 1], np.exp(x[:, 0] - x[:, 1])])

    x, z, rng = design(prior, 24), 0.4 * z[:500, :2], np.random.default_rng(0)
    predictor = Predictor(prior, z, x, model(x), np.zeros(len(x), bool), is_noisy=False)
    prediction, truth = predictor.at(z), model(prior.x(z))
    deviations = np.std(list(prediction.possible(100, 1.0, rng)), axis=0)
    assert np.mean(np.abs(prediction.values - truth) < 3 * deviations) > 0.9
    assert deviations.mean() < 0.05 * truth.std()
