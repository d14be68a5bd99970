"""Indices of dependent inputs against exact values: python benchmarks/shapley.py [PART]"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import comb
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import PROCESSES, cached, source_digest
from functions import ishigami
from scipy import stats
from tables import header, row

from prefect_uq import Campaign, Study

KINDS = ("shapley", "full_first", "independent_total")
# The published values have four decimals.
ROUNDING = 5e-5
# The largest number of inputs in a correlated block.
BLOCK = 10


def _pair(i, j, correlation):
    copula = np.eye(3)
    copula[i, j] = copula[j, i] = correlation
    return copula


_UNIFORM = [stats.uniform(-np.pi, 2 * np.pi)] * 3
LISTED = {
    "Sum, ρ = 0.9": (
        lambda *x: sum(x),
        [stats.norm(0, spread) for spread in (1, 1, 2)],
        _pair(1, 2, 0.9),
        [[0.1042, 0.4182, 0.4776], [0.1042, 0.8167, 0.8760], [0.1042, 0.0198, 0.0792]],
    ),
    "Ishigami, ρ = 0.5": (
        ishigami,
        _UNIFORM,
        _pair(0, 2, 0.5),
        [[0.3338, 0.4722, 0.1940], [0.2993, 0.4722, 0.1594], [0.3684, 0.4722, 0.2286]],
    ),
    "Ishigami, ρ = 0.9": (
        ishigami,
        _UNIFORM,
        _pair(0, 2, 0.9),
        [[0.2050, 0.5774, 0.2176], [0.3074, 0.5774, 0.3199], [0.1027, 0.5774, 0.1152]],
    ),
}


def campaign(model, laws, copula, seed, **tables):
    """Return the runs, the value, low and high (3, 3, d), and the longest check's seconds."""
    inputs = {f"x{k + 1}": law for k, law in enumerate(laws)}
    correlation = {"inputs": list(inputs), "matrix": 6 / np.pi * np.arcsin(copula / 2)}
    study, longest = (
        Study(inputs, {"outputs": ["y"]}, seed=seed, correlation=correlation, **tables),
        0,
    )
    with TemporaryDirectory() as folder:
        runs = Campaign(study, folder)
        while True:
            start, points = time.perf_counter(), runs.ask()
            longest = max(longest, time.perf_counter() - start)
            if points.empty:
                break
            runs.tell(pd.DataFrame({"y": model(*points.to_numpy().T)}, index=points.index))
        summary = runs.result().summary()
    found = summary["outputs"]["y"]
    ends = [
        [[i[end] for i in found[kind].values()] for kind in KINDS if kind in found]
        for end in ("value", "low", "high")
    ]
    return summary["runs"]["done"], ends, longest


def _score(runs, ends, truth):
    value, low, high = np.array(ends)
    held = (low - ROUNDING <= truth) & (truth <= high + ROUNDING)
    return {"runs": runs, "error": np.abs(value - truth).max(), "held": held.mean()}


def _listed(digest, name, seed):
    *case, truth = LISTED[name]
    tables = {"sensitivity": {"shapley": True}, "stop": {"index_error": 0.01, "max_runs": 128}}
    return _score(*cached([digest, name, seed], lambda: campaign(*case, seed, **tables))[:2], truth)


def listed(pool, seeds):
    header("Case", "Runs", "Most runs", "Error", "Worst error", "Held")
    for name in LISTED:
        table = pd.DataFrame(pool.map(partial(_listed, source_digest(), name), range(seeds)))
        errors = (f"{error:.4f}" for error in (table.error.median(), table.error.max()))
        row(name, f"{table.runs.median():g}", table.runs.max(), *errors, f"{table.held.mean():.0%}")


def linear_model(d, correlation, seed):
    """Return random slopes, a copula of blocks with random signs, and the exact indices.

    A block's Shapley effects need only that block's subsets, all of which are worked out.
    """
    rng, copula, truth = np.random.default_rng([d, seed]), np.eye(d), np.zeros((3, d))
    slopes, signs = rng.standard_normal(d), rng.choice([-1, 1], d)
    for start in range(0, d, BLOCK):
        block = np.arange(start, min(start + BLOCK, d))
        # In every other block all pairs have the same correlation. In the remaining blocks, it
        # falls with the distance between the two inputs.
        apart = np.abs(block[:, None] - block)
        powers = apart if (seed + start // BLOCK) % 2 else apart > 0
        copula[np.ix_(block, block)] = correlation**powers * np.outer(signs[block], signs[block])
        truth[:, block] = _exact(slopes[block], copula[np.ix_(block, block)])
    return slopes, copula, truth / truth[0].sum()


def _exact(slopes, copula):
    d, covariances = len(slopes), copula @ slopes
    members = [[i for i in range(d) if subset >> i & 1] for subset in range(2**d)]
    explained = [
        covariances[kept] @ np.linalg.solve(copula[np.ix_(kept, kept)], covariances[kept])
        for kept in members
    ]
    shapley = [
        sum(
            (explained[subset | 1 << i] - explained[subset]) / (d * comb(d - 1, len(kept)))
            for subset, kept in enumerate(members)
            if i not in kept
        )
        for i in range(d)
    ]
    return shapley, covariances**2, slopes**2 / np.linalg.inv(copula).diagonal()


def _linear(digest, d, correlation, seed):
    slopes, copula, truth = linear_model(d, correlation, seed)
    case = (lambda *x: slopes @ x, [stats.norm()] * d, copula, seed)
    return _score(*cached([digest, d, correlation, seed], lambda: campaign(*case))[:2], truth)


def linear(pool, seeds):
    header("Inputs", "Correlation", "Runs", "Error", "Held")
    for d in (5, 12, 30):
        for correlation in (0.5, 0.95):
            scores = pool.map(partial(_linear, source_digest(), d, correlation), range(seeds))
            table = pd.DataFrame(scores)
            row(
                d,
                correlation,
                f"{table.runs.median():g}",
                f"{table.error.median():.4f}",
                f"{table.held.mean():.1%}",
            )


def cost(pool, seeds):
    """One check of 128 runs, with all 30 inputs in one block."""
    copula = 0.95 ** np.abs(np.subtract.outer(range(30), range(30)))
    slopes = np.random.default_rng(0).standard_normal(30)
    tables = {"design": {"size": 128}, "stop": {"max_runs": 128}}
    header("30 inputs", "Check, s", "Without these indices, s", "Peak memory, MB")
    models = {
        "Linear": lambda *x: slopes @ x,
        "Curved": lambda *x: np.tanh(slopes @ x / 3) + x[0] * x[20],
    }
    for name, model in models.items():
        seconds = [
            campaign(model, [stats.norm()] * 30, copula, 0, sensitivity={"shapley": on}, **tables)[
                2
            ]
            for on in (True, False)
        ]
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        row(name, *(f"{taken:.1f}" for taken in seconds), f"{memory:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (listed, linear, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    with ProcessPoolExecutor(PROCESSES) as processes:
        for part in args.parts:
            parts[part](processes, args.seeds)
