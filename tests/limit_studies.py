"""What the tests of probabilities share."""

import numpy as np
import pytest
from helpers import manual
from scipy import stats

NORMAL = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
ROOT_2 = np.sqrt(2)


def plane(a, b):
    """A standard normal output."""
    return (a + b) / ROOT_2


def aiming(inputs=NORMAL, stop=None, limits=None, tables=None, **limit):
    """A study with one limit, p, which is on the output y unless it has `when`."""
    limits = limits or {"p": limit if "when" in limit else {"output": "y", **limit}}
    stop = {"probability_error": 0.1, "max_runs": 150} | (stop or {})
    return manual(inputs, probabilities=limits, stop=stop, **tables or {})


def settles(result, truth, name="p"):
    """Assert that the campaign has converged on the truth, and return its runs."""
    summary = result.summary()
    found = summary["probabilities"][name]
    assert summary["state"] == "converged"
    assert found["value"] == pytest.approx(truth, rel=0.1)
    assert 0.9 * found["value"] <= found["low"] < found["high"] <= 1.1 * found["value"]
    # One interval in twenty may miss, but not by much.
    assert found["low"] * 0.97 <= truth <= found["high"] * 1.03
    return summary["runs"]["done"]


def has_warning(result, words):
    return any(words in warning for warning in result.summary()["warnings"])
