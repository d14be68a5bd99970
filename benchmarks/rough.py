"""Indices of rough, noisy and smooth functions: python benchmarks/rough.py [PART]"""

import argparse

import numpy as np
from functions import TARGETS
from rough_functions import NOISY, SEEN, UNSEEN
from scipy.stats import gmean
from scoring import coverage, ended, median, score, within
from tables import header, row
from trials import Trial, at_fixed_size, run_trials, to_tolerance
from versions import add_beside

# The index_error to which the functions without noise are run.
TOLERANCE = 0.02
# The index_error to which the noisy functions are run.
NOISY_TOLERANCE = 0.05


def scored(trials, checkout):
    """Run the trials, and return a list of their scores for each problem."""
    scores = {}
    for trial, record in zip(trials, run_trials(trials, checkout), strict=True):
        scores.setdefault(trial.problem, []).append(score(trial, record))
    return scores


def pooled(scores, names=None):
    return [one for name in names or scores for one in scores[name]]


def typical(scores, names, figure):
    """Return the geometric mean, over the named problems, of each one's median figure."""
    return gmean([median(scores[name], figure) for name in names])


def table_rows(names):
    """Return the problems that each row of a table covers: each one alone, and then groups.

    The "Seen" functions were used to choose the product's constants, and the "Unseen" were not.
    """
    groups = {"Seen": SEEN, "Unseen": UNSEEN, "All": names}
    members = {title: [name for name in names if name in group] for title, group in groups.items()}
    return {name: [name] for name in names} | {k: group for k, group in members.items() if group}


def fixed(names, seeds, checkout):
    scores = scored(
        [at_fixed_size(name, k, 128) for k in range(seeds or 6) for name in names], checkout
    )
    header("128 runs", "True error", "Stated error", "Indices held", "Statistics held")
    for label, part in table_rows(names).items():
        errors = [f"{typical(scores, part, k):.4f}" for k in ("true_error", "stated_error")]
        held = [coverage(pooled(scores, part), kind) for kind in ("indices", "statistics")]
        row(label, *errors, *held)


def _until_converged(names, seeds, checkout, title):
    trials = [to_tolerance(name, k, TOLERANCE, 512) for k in range(seeds) for name in names]
    scores = scored(trials, checkout)
    header(title, "Runs", "Converged", "Within ±0.02", "Stalled", "Indices held", "Statistics held")
    for label, part in table_rows(names).items():
        campaigns = pooled(scores, part)
        row(
            label,
            f"{typical(scores, part, 'runs'):.0f}",
            ended(campaigns, "converged"),
            within(campaigns, TOLERANCE),
            ended(campaigns, "stalled"),
            coverage(campaigns, "indices"),
            coverage(campaigns, "statistics"),
        )
    print(f"\nForecasts that held the final number of runs: {forecasts(pooled(scores))}")


def forecasts(scores):
    """Return how many of the forecasts of the runs needed turned out to be right.

    In a campaign that did not converge, only the forecasts that it outlasted can be judged.
    """
    # Other checkouts load this file too, and may keep this function elsewhere.
    from prefect_uq.questions.indices.forecast import forecast_total_runs

    held = []
    for one in scores:
        runs, errors = (np.array(one.record["history"][k], float) for k in ("runs", "index_error"))
        given = (forecast_total_runs(runs[:k], errors[:k], TOLERANCE) for k in range(1, len(runs)))
        for low, high in filter(None, given):
            if one.state == "converged" or high < one.runs:
                held.append(one.state == "converged" and low <= one.runs <= high)
    return f"{np.mean(held):.0%} of {len(held)}" if held else "none was given"


def stop(names, seeds, checkout):
    _until_converged(names, seeds or 1, checkout, "Rough, to ±0.02")


def smooth(names, seeds, checkout):
    _until_converged(list(TARGETS), seeds or 10, checkout, "Smooth, to ±0.02")


def noisy(names, seeds, checkout):
    header(
        "Noisy, to ±0.05", "Runs", "Converged", "Within ±0.05", "Indices held", "Statistics held"
    )
    for declared in (True, False):
        trials = [
            to_tolerance(name, seed, NOISY_TOLERANCE, 1024, declared)
            for seed in range(seeds or (3 if declared else 1))
            for name in NOISY
        ]
        scores = scored(trials, checkout)
        shown = scores | {"All, with a seed": pooled(scores)}
        for label, part in (shown if declared else {"All, no seed": pooled(scores)}).items():
            row(
                label,
                f"{median(part, 'runs'):g}",
                ended(part, "converged"),
                within(part, NOISY_TOLERANCE),
                coverage(part, "indices"),
                coverage(part, "statistics"),
            )


def seconds(names, seeds, checkout):
    """Time the checks of campaigns that use their whole budget. This needs an idle machine."""
    # The tolerance is too tight for these two functions, so neither campaign stops early.
    tables = {"stop": {"index_error": 0.01, "max_runs": 512, "on_stall": False}}
    trials = [Trial(name, 0, tables) for name in ("curved_jump", "pipe_friction")]
    header("512 runs", "Checks", "Wall seconds", "Processor seconds")
    for trial, record in zip(trials, run_trials(trials, checkout, processes=1), strict=True):
        times = (f"{record[key]:.0f}" for key in ("seconds", "processor_seconds"))
        row(trial.problem, len(record["history"]["runs"]), *times)


PARTS = {part.__name__: part for part in (fixed, stop, smooth, noisy, seconds)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--functions", nargs="+", default=list(SEEN | UNSEEN))
    parser.add_argument("--seeds", type=int)
    add_beside(parser)
    args = parser.parse_args()
    for part in args.parts:
        for checkout in args.checkouts:
            print(f"\n{checkout}")
            PARTS[part](args.functions, args.seeds, checkout)
