"""How a surrogate's indices move when it is fitted again without each split of the runs.

This is a jackknife over whole folds. The changes themselves are also a sample of what the
surrogate is still learning, so they show which inputs its remaining error involves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.saltelli import Design, pooled, variance_parts
from prefect_uq.surrogates.fitting import Surrogate


@dataclass(frozen=True)
class Movement:
    """For one kind of index: its standard error, and that index of the changes themselves."""

    error: Floats
    of_changes: Floats


@dataclass(frozen=True)
class Refits:
    """Variances are pooled, then per element. `predictions` is (splits, n, components)."""

    first: Movement
    total: Movement
    second: Movement | None
    mean_error: Floats
    variance_error: Floats
    change_variance: Floats
    predictions: Floats


def jackknife_error(estimates: Floats) -> Floats:
    """Return the standard error from estimates that each lack one equal part of the runs."""
    return np.sqrt(len(estimates) - 1) * estimates.std(axis=0)


def compare_refits(
    surrogate: Surrogate, a: Floats, b: Floats, terms: Sequence[Sequence[int]], paired_terms: int
) -> Refits:
    """All refits see the same points, so few are needed to tell them apart."""
    loadings, splits = surrogate.loadings, surrogate.splits
    f = Design.evaluate(surrogate.refits, a, b, terms, paired_terms)
    f = np.moveaxis(f.reshape(*f.shape[:2], splits, -1), 2, 0)

    def parts(values: Floats) -> list[np.ndarray]:
        each = [variance_parts(Design.of(one, len(terms)), loadings) for one in values]
        return [np.concatenate(kind) / len(a) for kind in zip(*each, strict=True)]

    (variances, *numerators), (change_variances, *changes) = parts(f), parts(f - f.mean(axis=0))

    def movement(numerator: Floats, change: Floats) -> Movement:
        # Second-order indices are only pooled.
        columns, spread = slice(numerator.shape[-1]), (slice(None), *[None] * (numerator.ndim - 2))
        indices = numerator / (variances[:, columns][spread] + TINY)
        share = change.sum(axis=0)[..., :1] / (change_variances[:, 0].sum() + TINY)
        return Movement(jackknife_error(indices), np.clip(share, 0, 1))

    first, total, *second = map(movement, numerators, changes)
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
