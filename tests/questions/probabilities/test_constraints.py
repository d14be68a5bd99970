"""Probabilities under constraints, which no aimed run may break."""

import numpy as np
import pytest
from helpers import cube, finish, manual, stored, within
from scipy import stats

from prefect_uq import Campaign
from prefect_uq.reliability.margin import Known
from prefect_uq.reliability.probability import sample_probability
from prefect_uq.reliability.profile import exceedance_regions, exceeding_draws
from prefect_uq.reliability.restriction import Restriction
from prefect_uq.study.model import inputs_of

NORMALS = dict.fromkeys("abc", stats.norm())
STOP = {"probability_error": 0.1, "max_runs": 160}


def restriction_of(text, inputs):
    return Restriction(inputs_of(manual(inputs, constraints={"c": text})).scores)


@pytest.mark.parametrize(
    ("text", "margin", "truth"),
    [
        ("a < 2", lambda u: u[:, 0] - 1.999, 1 - stats.norm.cdf(1.999) / stats.norm.cdf(2)),
        ("a > 2", lambda u: u[:, 0] - 5, stats.norm.sf(5) / stats.norm.sf(2)),
        ("a < b", lambda u: u[:, 0] - 2.5, stats.norm.sf(2.5) ** 2),
        ("a < b", lambda u: u[:, 2] - 4, stats.norm.sf(4)),
        ("a < b", lambda u: u[:, 1] + 1, 1 - stats.norm.cdf(-1) ** 2),
    ],
)
def test_a_known_margin_is_sampled_under_them(text, margin, truth):
    restriction, rng = restriction_of(text, NORMALS), np.random.default_rng(0)
    found = sample_probability(Known(margin, 3), np.empty((0, 3)), 0.1, rng, restriction)
    assert found.low <= truth <= found.high
    assert found.error < 0.06
    assert restriction.allows(found.u).all()


def test_the_likeliest_violation_is_an_allowed_point():
    restriction, rng = restriction_of("a < b", NORMALS), np.random.default_rng(0)
    margin = Known(lambda u: u[:, 0] - 2.5, 3)
    found = sample_probability(margin, np.empty((0, 3)), 0.1, rng, restriction)
    (region,) = exceedance_regions(margin, *exceeding_draws(margin, found, rng), restriction)
    assert region.likeliest[0] < region.likeliest[1]
    assert region.likeliest == pytest.approx([2.5, 2.5, 0], abs=0.3)


def test_points_are_pulled_to_the_boundary_by_their_own_block():
    u = 3 * np.random.default_rng(0).standard_normal((200, 3))
    pulled = restriction_of("1 < hypot(a, b) < 2", NORMALS).pulled_inside(u)
    before, after = (np.hypot(*points[:, :2].T) for points in (u, pulled))
    assert ((after > 1) & (after < 2)).all()
    assert after == pytest.approx(before.clip(1, 2), abs=0.01)
    np.testing.assert_array_equal(pulled[:, 2], u[:, 2])


@pytest.mark.slow
def test_aimed_runs_stay_inside(tmp_path):
    """On the simplex, a + b has the distribution Beta(2, 2), and c has Beta(1, 3)."""

    def model(a, b, c):
        assert (a + b + c <= 1).all()
        return {"y": np.exp(a + b), "z": c}

    limits = {"high": {"output": "y", "above": np.exp(0.95)}}
    tables = {"constraints": {"whole": "a + b + c <= 1"}, "sensitivity": {"shapley": False}}
    study = manual(cube("abc"), ["y", "z"], probabilities=limits, stop=STOP, **tables)
    result = finish(study, tmp_path, model)
    summary = result.summary()
    assert summary["state"] == "converged"
    assert within(summary["probabilities"]["high"], stats.beta(2, 2).sf(0.95))
    assert {"search", "confirm"} <= set(stored(tmp_path)["aimed/design/purpose"].values)
    assert within(result.probability("z", above=0.5), 0.5**3)
    assert result.probability(when="a + b + c > 1")["value"] == 0


@pytest.mark.slow
def test_only_allowed_levels_are_tried(tmp_path):
    kinds = {"distribution": "categorical", "values": list("xyz"), "weights": [49, 1, 50]}
    inputs = {"a": stats.norm(), "kind": kinds, "n": stats.randint(1, 9)}
    constraints = {"kinds": "kind == 'x' or (kind == 'y' and a > 0)", "few": "n < 4"}

    def model(a, kind, n):
        assert ((kind == "x") | (kind == "y") & (a > 0)).all() and n.max() < 4
        return a + 0.1 * n + (kind == "y")

    limits = {"high": {"output": "y", "above": 3}}
    tables = {"constraints": constraints, "sensitivity": {"shapley": False}}
    summary = finish(manual(inputs, probabilities=limits, stop=STOP, **tables), tmp_path, model)
    summary = summary.summary()
    levels = 3 - 0.1 * np.arange(1, 4)
    truth = np.mean(49 * stats.norm.sf(levels) + stats.norm.sf(levels - 1)) / 49.5
    assert summary["state"] == "converged"
    assert within(summary["probabilities"]["high"], truth)


@pytest.mark.slow
def test_a_limit_follows_an_edit_of_its_derived_output(tmp_path):
    def study(formula):
        outputs = {"y": {}, "reserve": {"formula": formula}}
        return manual(None, outputs, probabilities={"low": {"output": "reserve", "below": 0}})

    first = finish(study("1.5 - y"), tmp_path, lambda a, b: a + b).summary()
    assert within(first["probabilities"]["low"], 1 / 8)
    edited = Campaign(study("1 - y"), tmp_path).result().summary()
    assert within(edited["probabilities"]["low"], 1 / 2)
