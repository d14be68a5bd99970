"""Real solvers against large direct estimates: python benchmarks/real_solvers.py [NAME...]"""

import argparse

from scoring import coverage, ended, median, score, within
from solvers import SOLVERS
from tables import header, row
from trials import run_trials, to_tolerance, truth

# The index_error to which each solver is run.
TOLERANCE = 0.02
# The most runs that a campaign may make.
BUDGET = 200

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SOLVERS), help=", ".join(SOLVERS))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    header(
        *("Solver", "Runs", "Converged", "Within ±0.02", "True error", "Stated error"),
        *("Indices held", "Statistics held", "Impossible statistics", "Error of the truth"),
    )
    for name in args.names:
        noisy = SOLVERS[name].noisy
        trials = [to_tolerance(name, k, TOLERANCE, BUDGET, noisy) for k in range(args.seeds)]
        scores = list(map(score, trials, run_trials(trials)))
        errors = (e for k, (_, e) in truth(name).items() if k.startswith(("first", "total")))
        row(
            name,
            f"{median(scores, 'runs'):g}",
            ended(scores, "converged"),
            within(scores, TOLERANCE),
            f"{median(scores, 'true_error'):.3f}",
            f"{median(scores, 'stated_error'):.3f}",
            coverage(scores, "indices"),
            coverage(scores, "statistics"),
            sum(one.impossible for one in scores),
            f"{max(errors):.3f}",
        )
