"""How many fresh runs the 95% prediction intervals hold: python benchmarks/predictions.py"""

import argparse
import warnings
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import TARGETS
from rough_functions import NOISY, SEEN, UNSEEN
from tables import header, row

from prefect_uq import Campaign, Study

SUITES = {"Smooth": (TARGETS, 48), "Rough": (SEEN | UNSEEN, 128), "Noisy": (NOISY, 240)}
FRESH_RUNS = 1000


def coverage(problem, runs, seed):
    inputs = problem.inputs | ({"rng": {"distribution": "seed"}} if problem.noisy else {})
    tables = {"design": {"size": runs}, "stop": {"max_runs": runs}}
    with TemporaryDirectory() as folder:
        campaign = Campaign(Study(inputs, {"outputs": ["y"]}, seed=seed, **tables), folder)
        while len(points := campaign.ask()):
            campaign.tell(pd.DataFrame({"y": list(problem(points))}, index=points.index))
        result = campaign.result()
    rng = np.random.default_rng(seed)
    x = problem.values(rng.random((FRESH_RUNS, len(problem.inputs))))
    y = problem(np.c_[x, rng.integers(2**31, size=FRESH_RUNS)] if problem.noisy else x)
    found = result.predict(x, intervals=True)
    return np.mean((np.stack(found.y_low) <= y) & (y <= np.stack(found.y_high)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", UserWarning)
    header("Suite", "Runs", "Fresh runs held", "Lowest function", "Highest function")
    for title, (problems, runs) in SUITES.items():
        held = [
            np.mean([coverage(problem, runs, k) for k in seeds]) for problem in problems.values()
        ]
        row(title, runs, *(f"{figure(held):.1%}" for figure in (np.mean, min, max)))
