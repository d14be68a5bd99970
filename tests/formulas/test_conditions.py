"""Conditions, and the comparisons into which they are divided."""

import doctest

import numpy as np
import pytest
from formula_variables import FREQUENCY, VARIABLES

from prefect_uq.formulas import AllOf, AnyOf, Comparison, Condition, Variable, formula


def split(text, variables=VARIABLES):
    return Condition.parse(text).split(variables)


def outline(logic):
    if isinstance(logic, Comparison):
        return logic.text
    return ({AnyOf: "any", AllOf: "all"}[type(logic)], *map(outline, logic.parts))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a<960 or (a>1.04e3 or b<4)", ("any", "a < 960", "a > 1.04e3", "b < 4")),
        ("960 < a <= 1040", ("all", "a > 960", "a <= 1040")),
        ("not (a < 1 or b > 2 and a != 3)", ("all", "a >= 1", ("any", "b <= 2", "a == 3"))),
        ("a > 1 or 1.0 < a", "a > 1"),
        ("abs(a - 1000) > 40", ("any", "a - 1000 > 40", "a - 1000 < -40")),
        ("b + 1 >= abs(a)", ("all", "a <= b + 1", "a >= -(b + 1)")),
        ("max(a, b) > 3", ("any", "a > 3", "b > 3")),
        ("not min(a, abs(b)) < 3", ("all", "a >= 3", ("any", "b >= 3", "b <= -3"))),
        ("min(a, 3) < b", ("any", "a < b", "b > 3")),
        ("max(a, 0) > 3", "a > 3"),
        ("max(a, 5) > 3", "max(a, 5) > 3"),
        ("max(gain) > 3", "max(gain) > 3"),
        ("gain > 1 or gain < -3", ("any", "gain > 1", "gain < -3")),
        ("gain < -3 and flow > 1", ("all", "gain < -3", "flow > 1")),
        (
            "gain < -3 and b > 1 and frequency <= 1000",
            ("all", "gain < -3 and frequency <= 1000", "b > 1"),
        ),
        ("not gain < -3", "all(gain >= -3)"),
        ("not (gain < -3 and phase > 0)", "not (gain < -3 and phase > 0)"),
        ("any(gain < -3) and any(phase > 0)", ("all", "gain < -3", "phase > 0")),
    ],
)
def test_a_condition_is_divided_into_comparisons(text, expected):
    assert outline(split(text)) == expected


@pytest.mark.parametrize(
    ("text", "margins", "holds"),
    [
        ("a > 1000", [-50, 0, 40], [0, 0, 1]),
        ("not a > 1000", [50, 0, -40], [1, 1, 0]),
        ("fixed > 1", [1, 1, 1], [1, 1, 1]),
        ('kind == "oak"', [-1, 1, -1], [0, 1, 0]),
        ("mesh == 2", [-1, 1, -1], [0, 1, 0]),
        ("2 * mesh > 4", [-2, 0, 4], [0, 0, 1]),
        ("coated == true", [1, -1, 1], [1, 0, 1]),
        ("field > 20 and x < 1 and frequency < 500 and gain < 9", [-19, -7, 5], [0, 0, 1]),
        ("b != 3", [1, -1, 1], [1, 0, 1]),
        ("gain < -3", [6, 1, 2], [1, 1, 1]),
        ("not gain < -4", [-5, 0, -1], [0, 1, 0]),
        ("gain < -3 and frequency <= 1000", [-1, 1, 2], [0, 1, 1]),
        ("gain < -3 and 100 <= frequency <= 1000", [-1, 0, 2], [0, 0, 1]),
        ("gain <= -3 and not frequency != 1000", [-1, 0, -3], [0, 1, 0]),
        ("gain < -3 and (frequency < 50 or frequency > 5000)", [6, 1, -3], [1, 1, 0]),
        ("not (gain < -3 and frequency >= 1000)", [-6, 0, 3], [0, 1, 1]),
        ("gain < -3 and phase > 0", [-1, 1, 0], [0, 1, 0]),
        ("gain < -3 and phase >= 0", [-1, 1, 0], [0, 1, 1]),
        ("min(gain[frequency < 1000]) < -3", [-2, 1, 2], [0, 1, 1]),
        ("gain[-1] > gain[0]", [-9, 5, -1], [0, 1, 0]),
        ("gain[1:] - gain[:-1] > 4", [-5, 0, 1], [0, 0, 1]),
        ('depth["J3"] > 3', [0, 1, -3], [0, 1, 0]),
        ('depth > 3 and node != "J2"', [0, 3, -3], [0, 1, 0]),
        ('flow > 3 and day >= "2020-06-02"', [0, 2, 6], [0, 1, 1]),
        ('flow["2020-06-02"] > 3', [-1, 2, 6], [0, 1, 1]),
    ],
)
def test_margins(text, margins, holds):
    comparison = split(text)
    assert comparison.margin(VARIABLES) == pytest.approx(margins)
    assert comparison.holds(VARIABLES).tolist() == holds


def test_a_comparison_needs_only_the_variables_that_it_names():
    comparison = split("b * max(frequency) > 2e4")
    assert comparison.names == {"b"}
    assert comparison.margin({"b": VARIABLES["b"]}).tolist() == [-1e4, 1e4, 3e4]
    assert split("gain < -3 and frequency < fixed * 100").names == {"gain", "fixed"}


def test_the_same_comparison_is_equal_however_it_is_written():
    assert len({split(text) for text in ("a<960", "(960.0 > a)", "not `a` >= 9.6e2")}) == 1
    assert len({split(text) for text in ("gain < 1", "gain <= 1", "not gain >= 1")}) == 3


def test_a_missing_value_counts_only_where_it_is_looked_at():
    gain = np.array([[np.nan, -4, 0, 0], [0, -4, 0, np.nan]])
    variables = {"gain": Variable(gain, ("frequency",), {"frequency": FREQUENCY})}
    for text, sign in (
        ("gain < -3 and frequency < 500", 1),
        ("min(gain[frequency < 500]) < -3", 1),
        ("not (gain < -3 and frequency < 500)", -1),
        ("gain == -4 and frequency < 500", 1),
    ):
        comparison = split(text, variables)
        np.testing.assert_array_equal(comparison.margin(variables), [np.nan, sign])
        assert comparison.holds(variables).tolist() == [False, sign > 0]


@pytest.mark.parametrize(
    ("coordinates", "mask", "position"),
    [
        (np.linspace(0, 1, 11), "t <= 0.3", 3),
        (np.linspace(-0.3, 0.7, 11), "t <= 0", 3),
        (np.geomspace(0.3, 3e4, 6), "t == 3000", 4),
        (np.geomspace(1e-20, 1, 21), "t < 1e-18", 1),
    ],
)
def test_rounding_of_coordinates_does_not_move_a_mask(coordinates, mask, position):
    positions = np.arange(len(coordinates), dtype=float)[None]
    variables = {"y": Variable(positions, ("t",), {"t": coordinates})}
    for text in (f"y > 0 and {mask}", f"max(y[{mask}]) > 0"):
        assert split(text, variables).margin(variables) == [position]


def test_too_many_branches_stay_one_comparison():
    variables = {f"x{k}": Variable(np.array([float(k)])) for k in range(40)}
    assert len(split(f"max({', '.join(list(variables)[:32])}) > 3", variables).parts) == 32
    assert split(f"max({', '.join(variables)}) > 3", variables).margin(variables) == [36]
    nested = "abs(" * 40 + "x5" + ")" * 40 + " > 3"
    assert split(nested, variables).margin(variables) == [2]


def test_docstring_examples():
    outcome = doctest.testmod(formula)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
