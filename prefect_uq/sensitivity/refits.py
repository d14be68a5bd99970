"""How a surrogate's Sobol' indices vary among its cross-validation refits.

Cross-validation divides the runs into a few splits, and a refit is the surrogate fitted without one
of them. The spread of an index over the refits gives its jackknife standard error.

A refit's change is its prediction minus the mean prediction of all the refits. The changes are
largest where the runs determine the surrogate least. Their own Sobol' indices therefore estimate
which inputs the surrogate's remaining error depends on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.saltelli import SaltelliOutputs, pooled, variance_sums
from prefect_uq.surrogates.surrogate import Surrogate


@dataclass(frozen=True)
class RefitVariation:
    """How one kind of index, such as the total index, varies among the refits.

    A refit is the surrogate fitted without one part of the runs, as in cross-validation.
    """

    # The jackknife standard error of each index.
    standard_error: Floats
    # The same kind of index, for the output as a whole, computed for each refit's difference from
    # their mean instead of for the output. It estimates the share of the surrogate's error that
    # belongs to each input or group of inputs.
    index_of_changes: Floats


@dataclass(frozen=True)
class Refits:
    """How the results for an output of m elements vary among the surrogate's refits.

    A refit is the surrogate fitted without one part of the runs, as in cross-validation. An axis of
    length 1 + m has a value for the whole output, and then one for each element.
    """

    first: RefitVariation
    total: RefitVariation
    second: RefitVariation | None
    # The jackknife standard error of the output's mean, of shape (1 + m,).
    mean_error: Floats
    # The jackknife standard error of the output's variance, of shape (1 + m,).
    variance_error: Floats
    # The jackknife variance of a prediction, averaged over the inputs, of shape (1 + m,).
    change_variance: Floats
    # Each refit's prediction of the output's r principal components at n integration points, of
    # shape (refits, n, r).
    predictions: Floats


def jackknife_error(estimates: Floats) -> Floats:
    """Return the jackknife standard error of an estimate.

    The first axis of `estimates` has its values with each equal part of the runs left out in turn.
    """
    return np.sqrt(len(estimates) - 1) * estimates.std(axis=0)


def compare_refits(
    surrogate: Surrogate, a: Floats, b: Floats, terms: Sequence[Sequence[int]], paired_terms: int
) -> Refits:
    """Evaluate every refit on one Saltelli design, and measure how the results vary among them.

    A refit is the surrogate fitted without one part of the runs, as in cross-validation. All refits
    use the same matrices `a` and `b`, so most of the integration error cancels in their
    differences, and a few rows are enough.
    """
    loadings, splits = surrogate.loadings, surrogate.splits
    f = SaltelliOutputs.evaluate(surrogate.refits, a, b, terms, paired_terms)
    f = np.moveaxis(f.reshape(*f.shape[:2], splits, -1), 2, 0)

    def parts(values: Floats) -> list[np.ndarray]:
        each = [variance_sums(SaltelliOutputs.of(one, len(terms)), loadings) for one in values]
        return [np.concatenate(kind) / len(a) for kind in zip(*each, strict=True)]

    (variances, *numerators), (change_variances, *changes) = parts(f), parts(f - f.mean(axis=0))

    def variation(numerator: Floats, change: Floats) -> RefitVariation:
        # Second-order indices have only the column for the whole output, and one more axis for the
        # second input of each pair.
        columns, broadcast = (
            slice(numerator.shape[-1]),
            (slice(None), *[None] * (numerator.ndim - 2)),
        )
        indices = numerator / (variances[:, columns][broadcast] + TINY)
        share = change.sum(axis=0)[..., :1] / (change_variances[:, 0].sum() + TINY)
        return RefitVariation(jackknife_error(indices), np.clip(share, 0, 1))

    first, total, *second = map(variation, numerators, changes)
    means = f[:, [0, len(terms) + 1]].mean(axis=(1, 2)) @ loadings
    return Refits(
        first,
        total,
        second[0] if second else None,
        jackknife_error(pooled(means)),
        jackknife_error(variances),
        change_variances.mean(axis=0) * (splits - 1),
        f[:, 0],
    )
