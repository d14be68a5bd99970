"""Probabilities beside Dakota's global_reliability: python benchmarks/probabilities.py [PART]"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import PROCESSES, cached, source_digest
from dakota_reliability import global_reliability
from limit_states import LIMIT_STATES, LimitState, standard
from tables import header, row

from prefect_uq import Campaign, Study

# The probability_error to which each problem is run.
TOLERANCE = 0.1
# The most runs that a campaign may make.
BUDGET = 200
STOP = {"probability_error": TOLERANCE, "max_runs": BUDGET}
# Dakota has solved a problem if its median error is within this.
SOLVED = 0.2
LIMIT = {"failure": {"output": "g", "below": 0}}


def campaign(problem, seed, **tables):
    """Return the probability with its interval, the runs, and whether it converged."""
    study = Study(problem.inputs, {"outputs": ["g"]}, seed=seed, probabilities=LIMIT, **tables)
    with TemporaryDirectory() as folder:
        runs = Campaign(study, folder)
        while len(points := runs.ask()):
            runs.tell(pd.DataFrame({"g": problem(points)}, index=points.index))
        summary = runs.result().summary()
    found = summary["probabilities"]["failure"]
    return found | {"runs": summary["runs"]["done"], "converged": summary["state"] == "converged"}


def _cached_campaign(digest, tables, name, seed):
    return cached(
        [digest, name, seed, tables], lambda: campaign(LIMIT_STATES[name], seed, **tables)
    )


def campaigns(names, seeds, **tables):
    """Return a table with a row for each campaign."""
    seeds, names = zip(*product(range(seeds), names), strict=True)
    with ProcessPoolExecutor(PROCESSES) as pool:
        table = pd.DataFrame(
            pool.map(partial(_cached_campaign, source_digest(), tables), names, seeds)
        )
    truth = np.array([LIMIT_STATES[name].probability for name in names])
    return _judged(table.assign(name=names, truth=truth))


def _judged(table):
    """Add each campaign's error, and whether its interval holds the truth."""
    ratio = table["value"] / table["truth"]
    held = table["truth"].between(table["low"], table["high"])
    return table.assign(ratio=ratio, error=np.abs(ratio - 1), held=held)


def _scores(part):
    converged = part[part["converged"]]
    within = f"{(converged['error'] <= TOLERANCE).sum()}/{len(converged)}"
    return f"{len(converged)}/{len(part)}", within, f"{part['held'].mean():.0%}"


def aimed(names, seeds):
    table = campaigns(names, seeds, stop=STOP)
    header(
        *("Problem", "Probability", "Runs", "Most runs", "Error"),
        *("Converged", "Within 10%", "Held", "Dakota's runs", "Dakota's error"),
    )
    solved = {}
    for name in names:
        part, truth = table[table["name"] == name], LIMIT_STATES[name].probability
        theirs = pd.DataFrame(global_reliability(name, seeds), dtype=float)
        error = np.abs(theirs["probability"] / truth - 1).median()
        if error <= SOLVED:
            solved[name] = part["runs"].median(), theirs["runs"].median()
        row(
            *(name, f"{truth:.2g}", f"{part['runs'].median():g}", part["runs"].max()),
            *(f"{part['error'].median():.1%}", *_scores(part), f"{theirs['runs'].median():g}"),
            "no answer" if np.isnan(error) else f"{error:.0%}",
        )
    rare = [name for name in names if LIMIT_STATES[name].probability < 1e-5]
    for title, some in {"Below 1e-5": rare, "All": names}.items():
        if len(part := table[table["name"].isin(list(some))]):
            row(title, "", "", "", f"{part['error'].median():.1%}", *_scores(part), "", "")
    ours, theirs = np.sum(list(solved.values()), axis=0)
    print(f"\nOn the {len(solved)} problems that Dakota solves: {ours:g} runs against {theirs:g}.")


def unaimed(names, seeds):
    """Measure the probabilities from a fixed design, in which no run was aimed at the limit."""
    header("Runs of the design", "Held", "Lowest problem", "Only a bound")
    for runs in (32, 128):
        table = campaigns(names, seeds, design={"size": runs}, stop={"max_runs": runs})
        held = table.groupby("name")["held"].mean()
        lowest = f"{held.min():.0%} ({held.idxmin()})"
        row(runs, f"{table['held'].mean():.0%}", lowest, f"{(table['low'] == 0).mean():.0%}")


def seconds(names, seeds):
    """Time each `ask` of a 10-input campaign that cannot meet its tolerance; show the last."""

    def g(*x):
        return np.minimum(3.5 - sum(x) / 10**0.5 + 0.3 * np.sin(2 * x[0]), 4 - x[1] * x[2] / 2)

    problem, times = LimitState(g, standard(10), np.nan), []
    stop = {"probability_error": 0.02, "max_runs": 240}
    study = Study(problem.inputs, {"outputs": ["g"]}, seed=0, probabilities=LIMIT, stop=stop)
    with TemporaryDirectory() as folder:
        runs, done = Campaign(study, folder), 0
        while True:
            start, points = time.perf_counter(), runs.ask()
            if points.empty:
                break
            times.append((done, time.perf_counter() - start))
            runs.tell(pd.DataFrame({"g": problem(points)}, index=points.index))
            done += len(points)
    header("Runs", "Seconds to choose the next")
    for done, taken in times[-3:]:
        row(done, f"{taken:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (aimed, unaimed, seconds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="aimed")
    parser.add_argument("--problems", nargs="+", choices=LIMIT_STATES, default=list(LIMIT_STATES))
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    parts[args.part](args.problems, args.seeds)
