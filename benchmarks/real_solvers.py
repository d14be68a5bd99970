"""Real solvers against large direct estimates: python benchmarks/real_solvers.py [NAME...]"""

import argparse

from scoring import coverage, ended, median, score, within
from solvers import SOLVERS
from tables import header, row
from trials import CURRENT, RELEASED, run_trials, to_tolerance, truth

TOLERANCE, BUDGET = 0.02, 200

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SOLVERS), help=", ".join(SOLVERS))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    print("The last release's figures are in brackets.")
    header(
        *("Solver", "Runs", "Converged", "Within ±0.02", "True error", "Stated error"),
        *("Indices held", "Statistics held", "Impossible statistics", "Error of the truth"),
    )
    for name in args.names:
        both = []
        # The last release has no seed inputs.
        for code, declared in ((CURRENT, SOLVERS[name].noisy), (RELEASED, False)):
            trials = [to_tolerance(name, k, TOLERANCE, BUDGET, declared) for k in range(args.seeds)]
            both.append(list(map(score, trials, run_trials(trials, code))))
        figures = [
            [
                f"{median(scores, 'runs'):g}",
                ended(scores, "converged"),
                within(scores, TOLERANCE),
                f"{median(scores, 'true_error'):.3f}",
                f"{median(scores, 'stated_error'):.3f}",
                coverage(scores, "indices"),
                coverage(scores, "statistics"),
                sum(one.impossible for one in scores),
            ]
            for scores in both
        ]
        doubt = max(e for k, (_, e) in truth(name).items() if k.startswith(("first", "total")))
        row(name, *(f"{new} ({old})" for new, old in zip(*figures, strict=True)), f"{doubt:.3f}")
