"""Probabilities after the data: python benchmarks/calibration_probabilities.py [PROBLEM...]

In each problem, y = a is measured and the limit is on another output, z. The posterior of a is then
normal, and the truth is a count over two million exact draws. Each campaign is run with
`posterior_error = 0.2`, and again with only a design of 24 runs.
"""

import argparse
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy import stats
from tables import header, row

from prefect_uq import Campaign, Study

DRAWS = 2_000_000
SETTINGS = {
    "0.2": {"stop": {"posterior_error": 0.2, "max_runs": 192}},
    "none": {"stop": {"max_runs": 24}},
}


class Problem(NamedTuple):
    inputs: dict
    measured: float
    noise: float
    z: Callable
    limit: float
    learnt: tuple = ("a",)


def resonance(a, b, c):
    return c / np.hypot(1 - (b / a) ** 2, 0.1 * b / a)


def jump(a, b, c):
    return a + np.sin(6 * b) * c + 3 * (b * c > 0.6)


UNIT = dict.fromkeys("abc", stats.uniform(0, 1))
OSCILLATOR = {"a": stats.uniform(5, 10), "b": stats.norm(7, 1.2), "c": stats.norm(1, 0.1)}
LOADS = {"a": stats.uniform(0, 4), "b": stats.norm(), "c": stats.norm()}
PROBLEMS = {
    "resonance": Problem(OSCILLATOR, 9, 0.1, resonance, 6),
    "jump": Problem(UNIT, 0.5, 0.02, jump, 2),
    "kink": Problem(LOADS, 2, 0.1, lambda a, b, c: np.maximum(a + b, 2 * np.abs(c) + 0.5), 4),
    "smooth tail": Problem(LOADS, 2, 0.1, lambda a, b, c: a * np.exp(0.3 * b) + 0.5 * c, 4.5),
    "all learnt": Problem(LOADS, 2, 0.1, lambda a, b, c: a**2 + b + 0.3 * c, 5.5, tuple("abc")),
}


def truth(problem):
    rng = np.random.default_rng(0)
    b, c = (problem.inputs[name].rvs(DRAWS, random_state=rng) for name in "bc")
    a = rng.normal(problem.measured, problem.noise, DRAWS)
    return np.mean(problem.z(a, b, c) > problem.limit)


def calibrate(problem, settings, seed):
    """Return the runs, the probability and its interval, and whether a warning is about it."""
    study = Study(
        problem.inputs,
        {"outputs": ["y", "z"]},
        seed=seed,
        observations={"y": {"value": problem.measured, "noise": problem.noise}},
        calibration={"inputs": list(problem.learnt)},
        probabilities={"p": {"output": "z", "above": problem.limit}},
        **settings,
    )
    with TemporaryDirectory() as folder:
        campaign = Campaign(study, folder)
        while len(points := campaign.ask()):
            campaign.tell(points.assign(y=points.a, z=problem.z(points.a, points.b, points.c)))
        summary = campaign.result().summary()
    found = summary["calibration"]["probabilities"]["p"]
    is_warned = any("chance of p after the data" in text for text in summary["warnings"])
    return summary["runs"]["done"], found["value"], found["low"], found["high"], is_warned


def main(names, seeds, targets):
    header("Problem", "Truth", "`posterior_error`", "Covered", "Runs", "Median result", "Warned")
    for name in names:
        exact = truth(PROBLEMS[name])
        for target in targets:
            results = [calibrate(PROBLEMS[name], SETTINGS[target], k + 1) for k in range(seeds)]
            runs, value, low, high, is_warned = np.array(results, float).T
            row(
                name,
                f"{exact:.3f}",
                target,
                f"{np.sum((low <= exact) & (exact <= high))} of {seeds}",
                f"{np.median(runs):.0f} (at most {runs.max():.0f})",
                "{:.3f} [{:.3f}, {:.3f}]".format(*np.median([value, low, high], axis=1)),
                f"{is_warned.sum():.0f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--targets", nargs="+", default=list(SETTINGS), choices=list(SETTINGS))
    arguments = parser.parse_args()
    main(arguments.problems, arguments.seeds, arguments.targets)
