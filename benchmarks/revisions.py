"""New runs after one range is halved or widened by half: python benchmarks/revisions.py"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import TARGETS
from scipy import stats
from tables import header, row

from prefect_uq import Campaign, Study, revise

TOLERANCE = 0.02


def study(problem, seed):
    return Study(problem.inputs, {"outputs": ["y"]}, seed=seed, stop={"index_error": TOLERANCE})


def finish(problem, seed, folder):
    """Return the runs that this call makes, and the indices' table."""
    campaign, runs = Campaign(study(problem, seed), folder), 0
    while len(points := campaign.ask()):
        campaign.tell(pd.DataFrame({"y": problem(points)}, index=points.index))
        runs += len(points)
    return runs, campaign.result().to_pandas()


def edited(problem, seed, factor):
    """Return the problem with the range of one uniform input multiplied by `factor`.

    Seed 0 edits the most important uniform input, seed 1 the next, and so on.
    """
    totals = problem.truth(12)[len(problem.inputs) :]
    ranked = [list(problem.inputs)[k] for k in np.argsort(-totals)]
    names = [name for name in ranked if problem.inputs[name].dist.name == "uniform"]
    name = names[seed % len(names)]
    low, high = problem.inputs[name].support()
    return replace(
        problem, inputs=problem.inputs | {name: stats.uniform(low, factor * (high - low))}
    )


def held(problem, table):
    truth = problem.truth(17)
    low, high = (np.r_[table["first" + end], table["total" + end]] for end in ("_low", "_high"))
    return ((low <= truth) & (truth <= high))[truth > 0.01]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds, every = parser.parse_args().seeds, []
    header("Function", "Halved", "Widened", "Widened, afresh", "Held, halved", "Held, widened")

    def show(label, cases):
        runs = np.median([case[:3] for case in cases], axis=0)
        coverage = [np.concatenate([case[k] for case in cases]).mean() for k in (3, 4)]
        row(label, *(f"{n:g}" for n in runs), *(f"{share:.0%}" for share in coverage))

    for name, problem in TARGETS.items():
        for seed in range(seeds):
            with TemporaryDirectory() as scratch:
                finish(problem, seed, first := Path(scratch, "first"))
                found = []
                for factor in (0.5, 1.5):
                    other, folder = edited(problem, seed, factor), Path(scratch, str(factor))
                    revise(study(other, seed), shutil.copytree(first, folder))
                    runs, table = finish(other, seed, folder)
                    found.append((runs, held(other, table)))
                afresh = finish(other, seed, Path(scratch, "afresh"))[0]
            every.append((found[0][0], found[1][0], afresh, found[0][1], found[1][1]))
        show(name, every[-seeds:])
    show("All", every)
