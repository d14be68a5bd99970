"""Judging the records of trials.py against each problem's truth."""

from dataclasses import dataclass

import numpy as np
from trials import truth

# The truth is itself an estimate, so it is given the benefit of this many standard errors.
DOUBT = 2.0
# Smaller indices are easy to cover, and in a problem of 100 inputs would hide the misses.
NOTABLE_INDEX = 0.01


@dataclass(frozen=True)
class Score:
    """One campaign's figures. The `held` lists say which intervals hold their true value."""

    state: str
    runs: int
    true_error: float
    stated_error: float
    indices_held: list
    statistics_held: list
    impossible: bool
    record: dict


def score(trial, record):
    summary, known = record["summary"], truth(trial.problem)
    output = summary["outputs"]["y"]
    indices = {
        f"{order} {name}": index
        for order in ("first", "total")
        for name, index in output[order].items()
    }
    if output.get("noise"):
        indices["noise"] = output["noise"]
    statistics = {}
    if intervals := output.get("intervals"):
        statistics = {"mean": intervals["mean"], "std": intervals["std"]}
        statistics |= {f"q {k}": ends for k, ends in (intervals["quantiles"] or {}).items()}

    def holds(name, ends):
        value, error = known.get(name, (0.0, 0.0))
        return bool(ends["low"] - DOUBT * error <= value <= ends["high"] + DOUBT * error)

    notable = [
        name
        for name, index in indices.items()
        if max(known.get(name, [0])[0], index["value"]) > NOTABLE_INDEX
    ]
    errors = [abs(i["value"] - known[name][0]) for name, i in indices.items() if name != "noise"]
    lowest = min([output["mean"], *(output["quantiles"] or {}).values()])
    return Score(
        state=summary["state"],
        runs=summary["runs"]["done"],
        true_error=max(errors),
        stated_error=output["index_error"],
        indices_held=[holds(name, indices[name]) for name in notable],
        statistics_held=[holds(name, ends) for name, ends in statistics.items()],
        # Where no run and not even the true 1% point is below zero.
        impossible=lowest < 0 <= min(record["range"][0], known.get("q 0.01", [0])[0]),
        record=record,
    )


def median(scores, figure):
    return float(np.median([getattr(one, figure) for one in scores]))


def coverage(scores, kind):
    held = [flag for one in scores for flag in getattr(one, f"{kind}_held")]
    return f"{np.mean(held):.0%}" if held else "-"


def ended(scores, state):
    return f"{sum(one.state == state for one in scores)}/{len(scores)}"


def within(scores, tolerance):
    """How many of the converged campaigns are as right as they were asked to be."""
    converged = [one for one in scores if one.state == "converged"]
    return f"{sum(one.true_error <= tolerance for one in converged)}/{len(converged)}"
