"""Judging the records of trials.py against each problem's truth."""

from dataclasses import dataclass

import numpy as np
from trials import truth

# The true value is itself an estimate, so an interval may miss it by this many standard errors.
TRUTH_STANDARD_ERRORS = 2.0
# Coverage counts only indices above this. Smaller ones are easy to cover, and with 100 inputs they
# would outnumber the misses.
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
        return bool(
            ends["low"] - TRUTH_STANDARD_ERRORS * error
            <= value
            <= ends["high"] + TRUTH_STANDARD_ERRORS * error
        )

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
        # A negative statistic is impossible if neither a run nor the true 1% quantile is negative.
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
    """Return how many of the converged campaigns have a true error within the tolerance."""
    converged = [one for one in scores if one.state == "converged"]
    return f"{sum(one.true_error <= tolerance for one in converged)}/{len(converged)}"
