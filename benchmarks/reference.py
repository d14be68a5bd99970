"""A problem's true indices and statistics, from Saltelli's design on the problem itself.

This shares no code with the product. Each value comes with its standard error, from the spread of
independently scrambled Sobol' sequences.
"""

import numpy as np
from scipy.stats import qmc

REPLICATES = 8
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def reference(problem):
    """Return {quantity: (value, standard error)}, with names such as "first x1" and "q 0.05"."""
    each = [_replicate(problem, seed) for seed in range(REPLICATES)]
    values = _estimates(
        problem, *(np.concatenate(part, axis=-2) for part in zip(*each, strict=True))
    )
    parts = [_estimates(problem, *replicate) for replicate in each]
    return {
        name: (float(value), float(np.std([p[name] for p in parts], ddof=1) / REPLICATES**0.5))
        for name, value in values.items()
    }


def _replicate(problem, seed):
    """Return the outputs (matrices, rows, elements) at A and each AB, with two seeds, and at B."""
    d, rows = len(problem.inputs), problem.reference_rows // REPLICATES
    unit = qmc.Sobol(2 * d, rng=seed).random(rows)
    a, b = problem.values(unit[:, 0::2]), problem.values(unit[:, 1::2])
    seeds = np.random.default_rng(seed).integers(2**31, size=(3, rows, 1))

    def run(x, k):
        return problem(np.hstack([x, seeds[k]]) if problem.noisy else x).reshape(rows, -1)

    def a_and_mixed(k):
        return np.stack([run(np.where(swap, b, a), k) for swap in np.eye(d + 1, d, -1, bool)])

    once = a_and_mixed(0)
    return once, a_and_mixed(1) if problem.noisy else once, run(b, 2)


def _estimates(problem, once, again, at_b):
    """With noise, the indices are the mean response's parts of the whole variance."""
    y = np.vstack([once[0], at_b])
    variance = y.var(axis=0).sum()
    found = {"mean": y.mean(), "std": np.sqrt(y.var(axis=0).mean())}
    if y.shape[1] == 1:
        found |= {f"q {level}": np.quantile(y, level) for level in LEVELS}
    if problem.noisy:
        found["noise"] = ((once - again) ** 2).mean(axis=(0, 1)).sum() / 2 / variance
    for i, name in enumerate(problem.inputs, start=1):
        change, change_again = once[i] - once[0], again[i] - again[0]
        alone = (at_b - y.mean(axis=0)) * (change + change_again) / 2
        found[f"first {name}"] = alone.mean(axis=0).sum() / variance
        found[f"total {name}"] = (change * change_again).mean(axis=0).sum() / 2 / variance
    return found
