"""Rough, noisy and smooth functions beside the last release: python benchmarks/rough.py [PART]"""

import argparse

import numpy as np
from functions import TARGETS
from rough_functions import NOISY, SEEN, UNSEEN
from scipy.stats import gmean
from scoring import coverage, ended, median, score, within
from tables import header, row
from trials import CURRENT, RELEASED, Trial, at_fixed_size, run_trials, to_tolerance

TOLERANCE, NOISY_TOLERANCE = 0.02, 0.05


def scored(trials, code):
    """Return the scores by problem."""
    scores = {}
    for trial, record in zip(trials, run_trials(trials, code), strict=True):
        scores.setdefault(trial.problem, []).append(score(trial, record))
    return scores


def pooled(scores, names=None):
    return [one for name in names or scores for one in scores[name]]


def ratio(new, old, names, figure):
    return (
        f"{gmean([median(new[name], figure) / median(old[name], figure) for name in names]):.2f}×"
    )


def suites(names):
    """The rough functions that the constants were chosen on, the others, and both."""
    parts = {"Seen": SEEN, "Unseen": UNSEEN, "All": names}
    return {k: kept for k, v in parts.items() if (kept := [name for name in names if name in v])}


def fixed(names, seeds):
    trials = [at_fixed_size(name, seed, 128) for seed in range(seeds or 6) for name in names]
    old, new = scored(trials, RELEASED), scored(trials, CURRENT)
    header("128 runs", "True error", "Stated error", "Indices held", "Statistics held")
    errors = ("true_error", "stated_error")
    for name in names:
        both = [f"{median(new[name], k):.3f} ({median(old[name], k):.3f})" for k in errors]
        row(name, *both, coverage(new[name], "indices"), coverage(new[name], "statistics"))
    for title, part in suites(names).items():
        held = [coverage(pooled(new, part), kind) for kind in ("indices", "statistics")]
        row(title, *(ratio(new, old, part, k) for k in errors), *held)


def _to_the_end(names, seeds, title):
    trials = [to_tolerance(name, seed, TOLERANCE, 512) for seed in range(seeds) for name in names]
    old, new = scored(trials, RELEASED), scored(trials, CURRENT)
    header(title, "Runs", "Converged", "Within ±0.02", "Stalled", "Indices held", "Statistics held")
    for label, part in ({name: [name] for name in names} | suites(names)).items():
        mine, theirs = pooled(new, part), pooled(old, part)
        runs = f"{median(mine, 'runs'):g} ({median(theirs, 'runs'):g})"
        row(
            label,
            runs if len(part) == 1 else ratio(new, old, part, "runs"),
            f"{ended(mine, 'converged')} ({ended(theirs, 'converged')})",
            within(mine, TOLERANCE),
            ended(mine, "stalled"),
            coverage(mine, "indices"),
            coverage(mine, "statistics"),
        )
    print(f"\nForecasts that held the final number of runs: {forecasts(pooled(new))}")


def forecasts(scores):
    """Judge each forecast that the campaign's end can confirm or refute."""
    from prefect_uq.analysis.forecast import runs_in_all

    held = []
    for one in scores:
        runs, errors = (np.array(one.record["history"][k], float) for k in ("runs", "index_error"))
        given = (runs_in_all(runs[:k], errors[:k], TOLERANCE) for k in range(1, len(runs)))
        for low, high in filter(None, given):
            if one.state == "converged" or high < one.runs:
                held.append(one.state == "converged" and low <= one.runs <= high)
    return f"{np.mean(held):.0%} of {len(held)}" if held else "none was given"


def stop(names, seeds):
    _to_the_end(names, seeds or 1, "Rough, to ±0.02")


def smooth(names, seeds):
    _to_the_end(list(TARGETS), seeds or 10, "Smooth, to ±0.02")


def noisy(names, seeds):
    header(
        "Noisy, to ±0.05", "Runs", "Converged", "Within ±0.05", "Indices held", "Statistics held"
    )
    for declared in (True, False):
        trials = [
            to_tolerance(name, seed, NOISY_TOLERANCE, 1024, declared)
            for seed in range(seeds or (3 if declared else 1))
            for name in NOISY
        ]
        scores = scored(trials, CURRENT)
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


def seconds(names, seeds):
    """One campaign at a time, so this needs an idle machine."""
    # Neither code reaches the tolerance on these, so each campaign uses its whole budget.
    chosen = ["curved_jump", "pipe_friction"]
    tables = {"stop": {"index_error": 0.01, "max_runs": 512, "on_stall": False}}
    trials = [Trial(name, 0, tables) for name in chosen]
    old, new = (run_trials(trials, code, processes=1) for code in (RELEASED, CURRENT))
    header("512 runs", "Checks", "Wall seconds", "Ratio")
    for name, before, after in zip(chosen, old, new, strict=True):
        checks = [len(record["history"]["runs"]) for record in (after, before)]
        spent = after["seconds"], before["seconds"]
        row(
            name,
            "{} ({})".format(*checks),
            "{:.0f} ({:.0f})".format(*spent),
            f"{np.divide(*spent):.2f}×",
        )


PARTS = {part.__name__: part for part in (fixed, stop, smooth, noisy, seconds)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--functions", nargs="+", default=list(SEEN | UNSEEN))
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    print("The last release's figures are in brackets.")
    for part in args.parts:
        PARTS[part](args.functions, args.seeds)
