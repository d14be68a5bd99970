"""Real solvers against large direct estimates: python benchmarks/real_solvers.py [PART]"""

import argparse

from scipy.stats import gmean
from scoring import coverage, ended, median, score, within
from solvers import SOLVERS
from tables import header, row
from trials import at_fixed_size, run_trials, to_tolerance, truth
from versions import add_beside

# The number of runs at which the solvers are compared.
FIXED_RUNS = 128
ERRORS = ("true_error", "stated_error")
KINDS = ("indices", "statistics")


def scored(trials, checkout):
    return list(map(score, trials, run_trials(trials, checkout)))


def error_of_truth(name):
    return max(e for k, (_, e) in truth(name).items() if k.startswith(("first", "total")))


def fixed(args, checkout):
    header(
        *(f"{FIXED_RUNS} runs", "True error", "Stated error", "Indices held", "Statistics held"),
        "Error of the truth",
    )
    every, medians = [], []
    for name in args.solvers:
        seeds, noisy = range(args.seeds or 5), SOLVERS[name].noisy
        scores = scored([at_fixed_size(name, k, FIXED_RUNS, noisy) for k in seeds], checkout)
        every += scores
        medians.append([median(scores, figure) for figure in ERRORS])
        held = (coverage(scores, kind) for kind in KINDS)
        row(name, *(f"{error:.4f}" for error in medians[-1]), *held, f"{error_of_truth(name):.4f}")
    held = (coverage(every, kind) for kind in KINDS)
    row("All", *(f"{error:.4f}" for error in gmean(medians)), *held, "")


def stop(args, checkout):
    header(
        *("Solver", "Runs", "Converged", f"Within ±{args.tolerance}", "True error", "Stated error"),
        *("Indices held", "Statistics held", "Impossible statistics", "Error of the truth"),
    )
    for name in args.solvers:
        seeds, noisy = range(args.seeds or 2), SOLVERS[name].noisy
        trials = [to_tolerance(name, k, args.tolerance, args.budget, noisy) for k in seeds]
        scores = scored(trials, checkout)
        row(
            name,
            f"{median(scores, 'runs'):g}",
            ended(scores, "converged"),
            within(scores, args.tolerance),
            *(f"{median(scores, figure):.3f}" for figure in ERRORS),
            *(coverage(scores, kind) for kind in KINDS),
            sum(one.impossible for one in scores),
            f"{error_of_truth(name):.3f}",
        )


PARTS = {part.__name__: part for part in (fixed, stop)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--tolerance", type=float, default=0.02, help="the index_error of `stop`")
    parser.add_argument("--budget", type=int, default=200, help="the most runs that `stop` makes")
    add_beside(parser)
    args = parser.parse_args()
    for part in args.parts:
        for checkout in args.checkouts:
            print(f"\n{checkout}")
            PARTS[part](args, checkout)
