"""Each way to stop short of converging stores its own reason, and the result says it."""

import numpy as np
import pytest
from helpers import TWO_INPUTS, cube, finish, manual, stop_reason, write
from scipy import stats

from prefect_uq import Campaign, Study

NORMAL = {"a": stats.norm(), "b": stats.norm()}
COINS = dict.fromkeys("ab", stats.randint(0, 2))
SPLINE = {"method": "thin_plate"}


def total(a, b):
    return a + b


def rough(a, b):
    return a + np.sin(1e4 * a * b)


def failing_corner(a, b):
    return np.where((a > 0.7) & (b < 0.3), np.nan, a + 2 * b)


def limit(inputs, above, error=0.1, stop=None, **tables):
    stop = {"probability_error": error} | (stop or {})
    return manual(inputs, probabilities={"p": {"output": "y", "above": above}}, stop=stop, **tables)


def with_stop(study, **stop):
    tables = study.model_dump(exclude_unset=True)
    return Study(**tables | {"stop": tables["stop"] | stop})


ESTIMATED = {"distribution": "normal", "mean": 0, "std": 1, "estimated_from": 30}
RARE = {"distribution": "categorical", "values": [0, 1], "weights": [199, 1]}
FAILING = manual(design={"size": 64}, stop={"index_error": 0.02})
UNREACHED = limit(cube(), above=3)
STALLS = {
    "failing_region": (FAILING, failing_corner, "what happens where runs fail"),
    "estimated_inputs": (
        manual(dict.fromkeys("ab", ESTIMATED), stop={"index_error": 0.02}),
        total,
        "distributions are only estimates",
    ),
    "unreached": (UNREACHED, total, "no run violates a limit"),
    "level": (
        limit(
            cube(),
            1.5,
            0.01,
            design={"size": 128},
            surrogate=SPLINE,
            execution={"workers": 128, "run_ahead": False},
        ),
        rough,
        "stopped narrowing",
    ),
    "no_useful_run": (limit(COINS, above=1.5, error=1e-6), total, "no untried point"),
}


@pytest.mark.parametrize("name", STALLS)
def test_a_stall_is_stored_with_its_reason(tmp_path, name):
    """The other reasons are tested with their subjects: noise, discrete inputs and limits."""
    study, model, words = STALLS[name]
    result = finish(study, tmp_path, model)
    assert stop_reason(tmp_path) == ("stalled", name)
    assert words in repr(result)


@pytest.mark.parametrize(
    ("code", "study", "model", "words"),
    [
        ("budget", manual(stop={"max_runs": 8}), rough, "Not converged, and out of budget"),
        (
            "below_min_runs",
            manual(design={"method": "lhs", "size": 16}, stop={"min_runs": 20, "max_runs": 20}),
            total,
            "short of stop.min_runs",
        ),
        (
            "untried_values",
            manual(cube("a") | {"b": RARE}, stop={"max_runs": 16}),
            lambda a, b: a,
            "values of an input still untried",
        ),
        (
            "search_unfinished",
            limit(NORMAL, above=2, error=0.5, stop={"max_runs": 10}),
            total,
            "still searching",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and " " not in value else "",
)
def test_the_end_of_the_budget_is_stored_with_its_reason(tmp_path, code, study, model, words):
    result = finish(study, tmp_path, model)
    assert stop_reason(tmp_path) == ("budget_exhausted", code)
    assert words in repr(result)


def test_a_limit_on_a_mistyped_output_is_named_and_can_be_corrected(tmp_path, cli):
    """The study declares no outputs, so only the first results can reveal the mistake."""
    text = TWO_INPUTS + '[simulator]\nfunction = "m.py:f"\n[stop]\nprobability_error = 0.1\n'
    text += '[probabilities]\np = { output = "stres", above = 1.5 }'
    path = write(tmp_path, study_toml=text, m_py="def f(a, b): ...")
    finish(path, None, lambda a, b: {"stress": a + b})
    assert stop_reason(tmp_path / "study.uq") == ("stalled", "unknown_output")
    printed = cli("status", "study.toml")[1]
    assert "the limit of p is on 'stres', which is not an output" in printed
    assert "Correct probabilities.p.output" in printed and "narrowing" not in printed

    write(tmp_path, study_toml=text.replace("stres", "stress"))
    summary = finish(path, None, lambda a, b: {"stress": a + b}).summary()
    assert stop_reason(tmp_path / "study.uq") == ("converged", None)
    assert summary["probabilities"]["p"]["value"] == pytest.approx(1 / 8, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "model"), [(FAILING, failing_corner), (UNREACHED, total)], ids=["indices", "limit"]
)
def test_with_on_stall_off_a_stalled_campaign_spends_its_budget(tmp_path, study, model):
    runs = finish(study, tmp_path, model).summary()["runs"]
    budget = runs["done"] + runs["failed"] + 8
    regardless = with_stop(study, on_stall=False, max_runs=budget)
    assert len(Campaign(regardless, tmp_path).ask())
    assert stop_reason(tmp_path) == ("in_progress", None)
    runs = finish(regardless, tmp_path, model).summary()["runs"]
    assert runs["done"] + runs["failed"] == budget
    assert stop_reason(tmp_path) == ("budget_exhausted", "budget")
