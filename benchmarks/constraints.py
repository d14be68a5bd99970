"""Campaigns with constraints against true values: python benchmarks/constraints.py [PROBLEM...]

Each problem is run to the same target with and without its constraints. With them, the Shapley
effects must meet the target too. Every point that is asked for must be allowed.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import HERE, PROCESSES, cached, digest, source_digest
from constrained_problems import PROBLEMS
from tables import header, row

from prefect_uq import Campaign, Study

TARGETS = {"index_error": 0.02, "cv_error": 0.05}
ENDS = ("value", "low", "high")
# An interval holds if it comes this close to a Shapley effect, which allows for the grid's error.
GRID_ERROR = 2e-4


def campaign(name, seed, criterion, is_constrained):
    """Return the summary of a whole campaign, with the seconds that it took."""
    problem, start = PROBLEMS[name], time.process_time()
    tables = problem.tables() | {"stop": {criterion: TARGETS[criterion]}, "seed": seed}
    if is_constrained:
        tables |= {"constraints": problem.constraints, "sensitivity": {"shapley": True}}
    with TemporaryDirectory() as folder:
        runs = Campaign(Study(simulator={"outputs": ["y"]}, **tables), folder)
        while len(points := runs.ask()):
            x = {key: points[key].to_numpy() for key in problem.laws}
            assert not is_constrained or problem.allows(**x).all()
            runs.tell(pd.DataFrame({"y": problem.model(**x)}, index=points.index))
        return runs.result().summary() | {"seconds": time.process_time() - start}


def truth(name):
    share, statistics = PROBLEMS[name].statistics()
    effects, std_on_grid = PROBLEMS[name].shapley_effects()
    assert abs(std_on_grid / statistics[1] - 1) < 1e-3, "The grid is too coarse."
    return share, statistics, effects


def score(source, name, criterion, true, seed):
    tied, free = (
        cached([source, name, seed, criterion, on], partial(campaign, name, seed, criterion, on))
        for on in (True, False)
    )
    found, (_, statistics, effects) = tied["outputs"]["y"], true
    intervals = found["intervals"]
    intervals = [intervals["mean"], intervals["std"], *intervals["quantiles"].values()]
    value, low, high = (np.array([one[end] for one in found["shapley"].values()]) for end in ENDS)
    pairs = zip(intervals, statistics, strict=True)
    return {
        "runs": tied["runs"]["done"],
        "free_runs": free["runs"]["done"],
        "converged": tied["state"] == "converged",
        "statistics": np.mean([ends["low"] <= exact <= ends["high"] for ends, exact in pairs]),
        "shapley": np.mean((low - GRID_ERROR <= effects) & (effects <= high + GRID_ERROR)),
        "error": np.abs(value - effects).max(),
        "seconds": tied["seconds"],
    }


def main(pool, names, seeds, criterion):
    problems = digest((HERE / "constrained_problems.py").read_bytes())
    header(
        *("Problem", "Allowed", "Converged", "Runs", "Unconstrained", "Ratio"),
        *("Statistics held", "Shapley held", "Worst Shapley error", "Seconds"),
    )
    for name in names:
        true = cached([problems, name], partial(truth, name))
        one = partial(score, [source_digest(), problems], name, criterion, true)
        table = pd.DataFrame(pool.map(one, range(seeds)))
        mean = table.mean()
        row(
            *(name, f"{true[0]:.1%}", f"{table.converged.sum()} of {seeds}"),
            *(f"{mean.runs:.0f}", f"{mean.free_runs:.0f}", f"{mean.runs / mean.free_runs:.2f}"),
            *(f"{mean.statistics:.0%}", f"{mean.shapley:.0%}", f"{table.error.max():.4f}"),
            f"{mean.seconds:.0f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--criterion", choices=TARGETS, default="index_error")
    args = parser.parse_args()
    with ProcessPoolExecutor(PROCESSES) as processes:
        main(processes, args.problems, args.seeds, args.criterion)
