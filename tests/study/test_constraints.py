"""A study's [constraints]: what is refused, which inputs they tie, and their distribution."""

import tomllib

import numpy as np
import pytest
from helpers import cube, manual
from scipy import stats
from scipy.special import ndtr

from prefect_uq import InputError, Study
from prefect_uq.sensitivity.conditional import ConditionalSampler
from prefect_uq.study.derived_inputs import central_point
from prefect_uq.study.model import inputs_of
from prefect_uq.study.writing import as_stored, as_toml

OTHERS = {
    "k": {"distribution": "constant", "value": 3},
    "rng": {"distribution": "seed"},
    "rest": {"formula": "1 - a - b"},
}


def constrained(*texts, inputs=None, **tables):
    constraints = {f"c{k}": text for k, text in enumerate(texts)}
    return manual(inputs or cube("abcd") | OTHERS, constraints=constraints, **tables)


@pytest.mark.parametrize(
    ("texts", "terms"),
    [
        (["a < b"], ["a+b", "c", "d"]),
        (["rest >= 0", "c < k * d"], ["a+b", "c+d"]),
        (["a < b < d"], ["a+b+d", "c"]),
        (["a > 0.1 and b > 0.2", "max(c, d) < 0.9", "k > 1"], ["a", "b", "c", "d"]),
        (["a > 0.1 or c > 0.2"], ["a+c", "b", "d"]),
    ],
)
def test_only_inputs_that_are_tied_form_a_block(texts, terms):
    study = Study(**tomllib.loads(as_toml(as_stored(constrained(*texts)))))
    inputs = inputs_of(study)
    assert (list(inputs.terms), inputs.have_shapley) == (terms, len(terms) < 4)


def test_a_block_takes_in_correlated_inputs():
    correlation = {"inputs": ["b", "c"], "matrix": [[1, 0.5], [0.5, 1]]}
    assert list(inputs_of(constrained("a < b", correlation=correlation)).terms) == ["a+b+c", "d"]
    with pytest.raises(InputError, match="splits the dependent inputs a, b"):
        constrained("a < b", sensitivity={"groups": {"g": ["a", "c"]}})


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a + b"], r"\.c0: "),
        ([True], r"\.c0: must be a valid string"),
        (["rset > 0"], r"\.c0: 'rset' is not an input.*mean 'rest'"),
        (["y < 1"], r"\.c0: 'y' is an output.*\[probabilities\]"),
        (["rng > 5"], r"\.c0: 'rng' is a seed"),
        (["a > 0.1", "k < 2"], r"\.c1: does not hold for the study's constants"),
        (["a + b < 0.02"], r"\.c0: leaves only 0\.02% .* At least 0\.1% is needed"),
        (["a < 0.01", "b < 0.05"], r": leave only 0\.05% .*, and c0 alone 1%"),
        (["a + b == 1"], r"\.c0: leaves 0% .* at most 0\.0000\d+%.* make an input a formula"),
    ],
)
def test_a_mistake_is_refused_before_any_run(texts, message):
    with pytest.raises(InputError, match=rf"^constraints{message}"):
        constrained(*texts)


def test_the_direct_method_is_refused():
    with pytest.raises(InputError, match=r"^sensitivity\.method: .*\[constraints\]"):
        constrained("a < b", sensitivity={"method": "direct"})


def test_a_formula_needs_a_value_only_where_they_hold():
    inputs = inputs_of(constrained("a > b + 0.1", inputs=cube() | {"r": {"formula": "log(a - b)"}}))
    assert np.isfinite(inputs.rows(central_point(inputs))[0]["r"])


def test_the_central_point_is_allowed_even_if_the_medians_are_not():
    inputs = inputs_of(constrained("hypot(a - 0.5, b - 0.5) > 0.3"))
    ((a, b, *others),) = central_point(inputs)
    assert 0.3 < np.hypot(a - 0.5, b - 0.5) < 0.31
    assert others == [0.5, 0.5]


def test_the_density_is_the_stated_one_restricted():
    inputs = inputs_of(constrained("a < b", inputs=cube()))
    density = np.exp(inputs.log_density(np.array([[0.2, 0.7], [0.7, 0.2]])))
    assert density == pytest.approx([2, 0], abs=0.005)


def test_discrete_values_get_their_restricted_probabilities():
    kind = {"distribution": "categorical", "values": list("xyzw"), "weights": [1, 1, 1, 1e-6]}
    study = constrained("kind != 'y'", "kind == 'x' or a < 0.5", inputs=cube() | {"kind": kind})
    x, y, z, rare = inputs_of(study).marginals[2].law.pmf(range(4))
    assert (x, y, z) == pytest.approx((2 / 3, 0, 1 / 3), abs=0.003)
    assert 1e-6 / 3 <= rare < 1e-6


def conditional_draws(study, order, n=8192):
    scores, rng = inputs_of(study).scores, np.random.default_rng(0)
    a, b = (scores.joint(rng.standard_normal((n, scores.d))) for _ in range(2))
    return a, b, ConditionalSampler(scores).draw(a, b, np.array(order), [1, 2], rng)


def test_a_simplex_is_redrawn_given_some_of_its_inputs():
    a, b, (first, second) = conditional_draws(constrained("a + b + c < 1"), [2, 3, 0, 1])
    np.testing.assert_array_equal(first[:, 2], a[:, 2])
    np.testing.assert_allclose(first[:, 3], b[:, 3])
    np.testing.assert_array_equal(second[:, :3], first[:, :3])
    shares = [ndtr(z[:, 0]) / (1 - ndtr(z[:, 2])) for z in (a, first)]
    assert stats.kstest(shares[1], stats.beta(1, 2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(shares)[0, 1]) < 0.03


def test_correlated_inputs_are_redrawn_from_a_truncated_normal():
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.6], [0.6, 1]], "kind": "pearson"}
    inputs = dict.fromkeys("ab", stats.norm())
    study = constrained("a + b < 0", inputs=inputs, correlation=correlation)
    a, b = conditional_draws(study, [0, 1])[2][0].T
    assert stats.kstest(ndtr((b - 0.6 * a) / 0.8) / ndtr(-2 * a), "uniform").pvalue > 0.01
