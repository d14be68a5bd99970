"""Campaigns with load cases against true values: python benchmarks/cases.py [PROBLEM...]

In each problem the worst case changes with the inputs, and several cases can violate the limit.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import PROCESSES
from scipy import stats
from tables import header, row

from prefect_uq import Campaign, Study

STOP = {"index_error": 0.03, "probability_error": 0.1, "max_runs": 1500}
# The number of Sobol' points behind the true statistics and probabilities.
DRAWS = 2**23
# The true indices come from SciPy's estimator with this many rows, which is off by about 1e-4.
INDEX_ROWS = 2**18
INDEX_ERROR = 2e-4


def section(load, width, height, down, side):
    return 12 * load * (down / height + side / width) / (width * height)


def resonator(stiffness, mass, damping, frequency):
    return 1 / np.hypot(stiffness - mass * frequency**2, damping * frequency)


# Each problem's model, inputs, cases and upper limit.
PROBLEMS = {
    "Bent section": (
        section,
        {
            "load": stats.gumbel_r(9.3e3, 1.2e3),
            "width": stats.uniform(0.05, 0.01),
            "height": stats.uniform(0.09, 0.02),
        },
        {"lifting": {"down": 1.0, "side": 0.05}, "storm": {"down": 0.2, "side": 0.5}},
        4.3e8,
    ),
    "Resonator": (
        resonator,
        {
            "stiffness": stats.norm(1, 0.05),
            "mass": stats.norm(1, 0.03),
            "damping": stats.lognorm(0.1, scale=0.15),
        },
        {"below": {"frequency": 0.85}, "above": {"frequency": 1.12}},
        5.3,
    ),
}


def truth(name):
    model, laws, cases, limit = PROBLEMS[name]

    def by_case(x):
        return np.array([model(*x, **values) for values in cases.values()])

    dists, unit = list(laws.values()), stats.qmc.Sobol(len(laws), rng=0).random(DRAWS)
    y = by_case([law.ppf(column) for law, column in zip(dists, unit.T, strict=True)])
    worst = y.max(axis=0)
    found = stats.sobol_indices(func=lambda x: by_case(x).max(0), n=INDEX_ROWS, dists=dists, rng=0)
    return {
        "any": (worst > limit).mean(),
        "each": (y > limit).mean(axis=1),
        "statistics": [worst.mean(), worst.std(), *np.quantile(worst, [0.05, 0.5, 0.95])],
        "indices": np.r_[found.first_order, found.total_order],
    }


def share_held(intervals, values, slack=0.0):
    pairs = zip(intervals, values, strict=True)
    return np.mean([ends["low"] - slack <= value <= ends["high"] + slack for ends, value in pairs])


def score(name, true, seed):
    (model, laws, cases, limit), start = PROBLEMS[name], time.process_time()
    tables = {"cases": cases, "probabilities": {"high": {"output": "y", "above": limit}}}
    with TemporaryDirectory() as folder:
        runs = Campaign(Study(laws, {"outputs": ["y"]}, seed=seed, stop=STOP, **tables), folder)
        while len(points := runs.ask()):
            runs.tell(points.assign(y=model(**points.drop(columns="case"))))
        summary = runs.result().summary()
    worst, chance = summary["worst"]["y"], summary["probabilities"]["high"]
    ends, indices = worst["intervals"], [*worst["first"].values(), *worst["total"].values()]
    statistics = [ends["mean"], ends["std"], *map(ends["quantiles"].get, ("0.05", "0.5", "0.95"))]
    each = [own["probabilities"]["high"] for own in summary["cases"].values()]
    return {
        "converged": summary["state"] == "converged",
        "runs": summary["runs"]["done"],
        "any": share_held([chance], [true["any"]]),
        "each": share_held(each, true["each"]),
        "statistics": share_held(statistics, true["statistics"]),
        "indices": share_held(indices, true["indices"], INDEX_ERROR),
        "index_error": worst["index_error"],
        "seconds": time.process_time() - start,
    }


def main(pool, names, seeds):
    header(
        *("Problem", "Probability", "Converged", "Runs", "Held in any case", "Held in each"),
        *("Worst's statistics held", "Worst's indices held", "Worst's index_error", "Seconds"),
    )
    for name in names:
        true = truth(name)
        table = pd.DataFrame(pool.map(partial(score, name, true), range(seeds)))
        mean = table.mean()
        row(
            *(name, f"{true['any']:.4f}", f"{table.converged.sum()} of {seeds}"),
            f"{mean.runs:.0f}",
            *(f"{mean[key]:.0%}" for key in ("any", "each", "statistics", "indices")),
            *(f"{mean.index_error:.3f}", f"{mean.seconds:.0f}"),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    with ProcessPoolExecutor(PROCESSES) as processes:
        main(processes, args.problems, args.seeds)
