"""A problem's true indices and statistics, from Saltelli's design on the problem itself.

This shares no code with the product. Each value comes with its standard error, from the spread of
independently scrambled Sobol' sequences. A real solver is too slow for a large sample, so if it has
few inputs, a polynomial fitted to it serves as a control variate. The error that the same sample
makes on that polynomial is subtracted from the estimate.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.stats import qmc

# The number of independently scrambled sequences.
REPLICATES = 8
# The probabilities of the quantiles that are estimated.
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# A problem with at most this many base points gets a polynomial as a control variate.
FEW_ROWS = 2**12
# The number of base points from which the polynomial's own indices are computed.
CONTROL_ROWS = 2**15
# No control variate is used with more inputs than this.
MAX_CONTROL_INPUTS = 10
# The polynomial has the highest degree, up to four, that needs at most this many terms.
MAX_TERMS = 500


def reference(problem):
    """Return {quantity: (value, standard error)}, with names such as "first x1" and "q 0.05"."""
    each = _replicates(problem)
    values, parts = _pooled_and_apart(problem, each)
    errors = dict.fromkeys(values, 0.0)
    is_small = len(problem.inputs) <= MAX_CONTROL_INPUTS and not problem.noisy
    if problem.reference_rows <= FEW_ROWS and is_small:
        control = replace(problem, model=_polynomial(problem, each))
        many = _replicates(replace(control, reference_rows=CONTROL_ROWS), first_seed=REPLICATES)
        exact, exact_parts = _pooled_and_apart(control, many)
        errors = _standard_errors(exact_parts)
        same_values, same_parts = _pooled_and_apart(control, _replicates(control))
        for found, same in zip([values, *parts], [same_values, *same_parts], strict=True):
            found |= {name: found[name] - same[name] + exact[name] for name in found}
    own = _standard_errors(parts)
    return {name: (float(values[name]), float(np.hypot(own[name], errors[name]))) for name in own}


def _standard_errors(parts):
    return {name: np.std([p[name] for p in parts], ddof=1) / REPLICATES**0.5 for name in parts[0]}


def _pooled_and_apart(problem, each):
    pooled = (np.concatenate(part, axis=-2) for part in zip(*each, strict=True))
    return _estimates(problem, *pooled), [_estimates(problem, *replicate) for replicate in each]


def _replicates(problem, first_seed=0):
    return [_replicate(problem, first_seed + k) for k in range(REPLICATES)]


def _matrices(problem, seed):
    """Return A and each AB, stacked, and B."""
    d, rows = len(problem.inputs), problem.reference_rows // REPLICATES
    unit = qmc.Sobol(2 * d, rng=seed).random(rows)
    a, b = problem.values(unit[:, 0::2]), problem.values(unit[:, 1::2])
    return np.where(np.eye(d + 1, d, -1, bool)[:, None], b, a), b


def _polynomial(problem, each):
    d = len(problem.inputs)
    x = np.concatenate([_matrices(problem, seed)[0].reshape(-1, d) for seed in range(REPLICATES)])
    y = np.concatenate([once.ravel() for once, _, _ in each])
    centre, spread = x.mean(axis=0), x.std(axis=0)
    # Each term multiplies some of the inputs and of a constant 1.
    degree = max(k for k in range(1, 5) if comb(d + k, k) <= MAX_TERMS)
    terms = np.array(list(combinations_with_replacement(range(d + 1), degree)))

    def columns(x):
        scaled = np.c_[(x - centre) / spread, np.ones(len(x))]
        return np.prod([scaled[:, factors] for factors in terms.T], axis=0)

    weights = np.linalg.lstsq(columns(x), y)[0]
    return lambda *inputs: columns(np.column_stack(inputs)) @ weights


def _replicate(problem, seed):
    """Return the outputs (matrices, rows, elements) at A and each AB, with two seeds, and at B."""
    mixed, b = _matrices(problem, seed)
    rows = len(b)
    seeds = np.random.default_rng(seed).integers(2**31, size=(3, rows, 1))

    def run(x, k):
        return problem(np.hstack([x, seeds[k]]) if problem.noisy else x).reshape(rows, -1)

    def a_and_mixed(k):
        return np.stack([run(x, k) for x in mixed])

    once = a_and_mixed(0)
    return once, a_and_mixed(1) if problem.noisy else once, run(b, 2)


def _estimates(problem, once, again, at_b):
    """Return the statistics and indices. With noise, these are the mean response's indices.

    `once` and `again` are the outputs at A and at each AB, with two different sets of seeds.
    """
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
