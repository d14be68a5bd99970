"""Conditions, and the comparisons into which they are divided."""

import doctest

import numpy as np
import pytest

from prefect_uq.formulas import AllOf, AnyOf, Comparison, Condition, Variable, formula

FREQUENCY = np.array([10.0, 100.0, 1000.0, 10000.0])
DAYS = np.array(["2020-06-01", "2020-06-02", "2020-06-03"], "datetime64[ns]")
GAIN = np.array([[0.0, -1.0, -2.0, -9.0], [-4.0, 0.0, -3.0, 1.0], [1.0, -5.0, 0.0, 0.0]])
PHASE = np.array([[5.0, 5.0, 5.0, -5.0], [2.0, -5.0, 5.0, 5.0], [5.0, 0.0, 5.0, 5.0]])
LEVELS = np.array([[1.0, 2.0, 3.0], [6.0, 5.0, 4.0], [0.0, 9.0, 0.0]])
VARIABLES = {
    "a": Variable(np.array([950.0, 1000.0, 1040.0])),
    "b": Variable(np.array([1.0, 3.0, 5.0])),
    "fixed": Variable(np.array([2.0])),
    "kind": Variable(np.array(["steel", "oak", "steel"], object), categories=["steel", "oak"]),
    "gain": Variable(GAIN, ("frequency",), {"frequency": FREQUENCY}),
    "phase": Variable(PHASE, ("frequency",), {"frequency": FREQUENCY}),
    "flow": Variable(LEVELS, ("day",), {"day": DAYS}),
    "depth": Variable(LEVELS, ("node",), {"node": np.array(["J1", "J2", "J3"])}),
}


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


def test_docstring_examples():
    outcome = doctest.testmod(formula)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
