"""Runs at the stop, and whether the intervals hold: python benchmarks/stopping.py [NAME...]"""

import argparse

import numpy as np
from common import campaign
from functions import PROBLEMS, TARGETS
from tables import header, row

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--max-runs", type=int, default=512)
    parser.add_argument("--tolerance", type=float, default=0.02)
    parser.add_argument("--method", default="surrogate")
    args = parser.parse_args()
    tables = {
        "stop": {"index_error": args.tolerance, "max_runs": args.max_runs},
        "sensitivity": {"method": args.method},
    }
    header(
        "Function", "Median runs", "Converged", "Intervals that hold", "Converged within tolerance"
    )
    for name in args.names:
        problem, runs, held, within = PROBLEMS[name], [], [], []
        truth = problem.truth()
        for seed in range(args.seeds):
            summary, value, low, high = campaign(problem, seed, **tables)
            runs.append(summary["runs"]["done"])
            held.extend(((low <= truth) & (truth <= high))[truth > 0.01])
            if summary["state"] == "converged":
                within.append(np.abs(value - truth).max() <= args.tolerance)
        share = f"{np.mean(within):.0%}" if within else "-"
        row(
            name,
            f"{np.median(runs):g}",
            f"{len(within)}/{args.seeds}",
            f"{np.mean(held):.1%}",
            share,
        )
