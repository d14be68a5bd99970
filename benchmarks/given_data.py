"""`analyse` on random tables, beside SALib's given-data methods: python benchmarks/given_data.py"""

import argparse
import logging
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import TARGETS
from SALib.analyze import delta, rbd_fast
from scipy.stats import gmean
from tables import header, row

from prefect_uq import analyse


def random_table(problem, rows, seed):
    x = problem.values(np.random.default_rng([seed, rows]).random((rows, len(problem.inputs))))
    return pd.DataFrame(x, columns=list(problem.inputs)).assign(y=problem(x))


def errors(problem, truth, rows, seed):
    """Return each method's worst first-order error, and which of our intervals hold."""
    frame, names = random_table(problem, rows, seed), list(problem.inputs)
    table = analyse(frame, "y").to_pandas().loc["y"].reindex(names)
    x, y = frame[names].to_numpy(), frame.y.to_numpy()
    given = {"num_vars": len(names), "names": names}
    first = [
        table["first"].fillna(0),
        rbd_fast.analyze(given, x, y, num_resamples=2, seed=1)["S1"],
        delta.analyze(given, x, y, num_resamples=10, seed=1, method="sobol")["S1"],
    ]
    low, high = (np.r_[table["first" + end], table["total" + end]] for end in ("_low", "_high"))
    held = ((low <= truth) & (truth <= high))[truth > 0.01]
    return [np.abs(np.array(values) - truth[: len(names)]).max() for values in first], held


def large_table():
    with TemporaryDirectory() as folder:
        random_table(TARGETS["borehole"], 100_000, 0).to_csv(Path(folder, "runs.csv"), index=False)
        start = time.perf_counter()
        arguments = [sys.executable, "-m", "prefect_uq", "analyse", "runs.csv", "--output", "y"]
        subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"\n100,000 rows of the borehole function: {seconds:.0f} s and {memory:,.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--rows", type=int, nargs="*", default=[100, 300, 1000])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("prefect_uq").setLevel(logging.ERROR)
    header("Rows", "prefect-uq", "RBD-FAST", "Delta", "To the better", "Intervals that hold")
    for rows in args.rows:
        medians, held = [], []
        for problem in TARGETS.values():
            truth = problem.truth(17)
            found = [errors(problem, truth, rows, seed) for seed in range(args.seeds)]
            medians.append(np.median([each for each, _ in found], axis=0))
            held.extend(flags for _, flags in found)
        ours, *peers = gmean(medians)
        figures = (f"{error:.4f}" for error in (ours, *peers))
        row(
            f"{rows:,}", *figures, f"{ours / min(peers):.2f}×", f"{np.concatenate(held).mean():.0%}"
        )
    large_table()
