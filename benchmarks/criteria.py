"""Which design gives the smallest index error: python benchmarks/criteria.py [NAME...]"""

import argparse

import numpy as np
from common import error_at, geometric_mean
from functions import PROBLEMS, TARGETS
from tables import header, row

DESIGNS = {
    "plain": {"optimization": "none"},
    "maximin": {"optimization": "maximin"},
    "discrepancy": {"optimization": "discrepancy"},
    "Sobol'": {"method": "sobol"},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--runs", type=int, nargs="+", default=[64, 128])
    args = parser.parse_args()
    header("Function", "Runs", *DESIGNS)
    table = []
    for name in args.names:
        problem = PROBLEMS[name]
        truth = problem.truth()
        for runs in args.runs:
            errors = [
                [error_at(problem, truth, runs, seed, **design) for seed in range(args.seeds)]
                for design in DESIGNS.values()
            ]
            table.append(np.median(errors, axis=1))
            row(name, runs, *(f"{error:.4f}" for error in table[-1]))
    row("Geometric mean", "", *(f"{geometric_mean(column):.5f}" for column in np.transpose(table)))
