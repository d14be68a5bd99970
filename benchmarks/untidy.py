"""Probabilities on untidy problems: python benchmarks/untidy.py [seen|unseen|NAME...]"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import HERE, PROCESSES, cached, digest, source_digest
from tables import header, row
from untidy_problems import SEEN, UNSEEN, UNTIDY, sampled

from prefect_uq import Campaign, Study

# The probability_error to which each problem is run, and the most runs that a campaign may make.
STOP = {"probability_error": 0.1, "max_runs": 256}
# A converged campaign is badly wrong if it is off by more than this factor.
BADLY_WRONG = 1.5
PROBLEMS_DIGEST = digest((HERE / "untidy_problems.py").read_text())


def campaign(problem, seed):
    """Return the probability with its interval, the runs, and whether it converged."""
    outputs = list(problem(np.ones((1, len(problem.laws)))))
    limits = {"p": problem.limit}
    study = Study(problem.inputs, {"outputs": outputs}, seed=seed, probabilities=limits, stop=STOP)
    with TemporaryDirectory() as folder:
        runs, made = Campaign(study, folder), 0
        while len(points := runs.ask()):
            runs.tell(pd.DataFrame(problem(points), index=points.index))
            made += len(points)
        summary = runs.result().summary()
    return summary["probabilities"]["p"] | {
        "runs": made,
        "converged": summary["state"] == "converged",
    }


def truth(name):
    return cached([PROBLEMS_DIGEST, name], lambda: sampled(UNTIDY[name]))[0]


def _cached_campaign(source, name, seed):
    found = cached([source, PROBLEMS_DIGEST, name, seed], lambda: campaign(UNTIDY[name], seed))
    return found | {"name": name, "family": UNTIDY[name].family, "truth": truth(name)}


def _scores(part):
    converged = part[part["converged"]]
    factors = np.maximum(converged["ratio"], 1 / converged["ratio"])
    return (
        f"{part['runs'].median():g}",
        f"{np.abs(part['ratio'] - 1).median():.1%}",
        f"{len(converged)}/{len(part)}",
        f"{part['held'].mean():.0%}",
        f"{factors.max():.2f}" if len(converged) else "",
        (factors > BADLY_WRONG).sum(),
    )


def main(names, seeds):
    seeds, each = zip(*product(range(seeds), names), strict=True)
    with ProcessPoolExecutor(PROCESSES) as pool:
        table = pd.DataFrame(pool.map(partial(_cached_campaign, source_digest()), each, seeds))
    table["ratio"] = table["value"] / table["truth"]
    table["held"] = table["truth"].between(table["low"], table["high"])
    scores = "Runs", "Error", "Converged", "Held", "Worst factor", f"Beyond {BADLY_WRONG}"
    header("Problem", "Inputs", "Probability", *scores)
    for name, part in table.groupby("name", sort=False):
        row(name, len(UNTIDY[name].laws), f"{truth(name):.2g}", *_scores(part))
    print()
    header("Family", "Problems", *scores)
    groups = dict(list(table.groupby("family", sort=False)))
    for title, some in {"Seen": SEEN, "Unseen": UNSEEN, "All": UNTIDY}.items():
        groups[title] = table[table["name"].isin(list(some))]
    for title, part in groups.items():
        if len(part):
            row(title, part["name"].nunique(), *_scores(part))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["seen", "unseen"])
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    sets = {"seen": list(SEEN), "unseen": list(UNSEEN)}
    main([name for given in args.names for name in sets.get(given, [given])], args.seeds)
