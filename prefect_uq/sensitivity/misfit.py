"""What a surrogate's held-out residuals say of the output that it has not captured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.saltelli import pooled
from prefect_uq.surrogates.fitting import Surrogate
from prefect_uq.surrogates.noise import Repeats, compare_repeats

# Where a few runs carry the ratios below, they are not to be trusted outside these ranges.
_LEVERAGES, _SCATTERS = (1.0, 4.0), (1.0, 30.0)


@dataclass(frozen=True)
class Misfit:
    """Arrays are pooled, then per element, and in the surrogate's units."""

    distinct: float  # independent points that were held out
    runs: float  # the same, with their repeats
    squares: Floats  # the mean squared residual, which includes any noise
    scatter: Floats  # the variance of the squared residuals over their squared mean; 2 if normal
    leverage: Floats  # how much larger the squares are where the output is extreme
    lost_variance: Floats  # what the runs have and their held-out predictions lack
    disagreement: Floats
    wildness: float
    repeats: Repeats
    # By term, the share of `squares` that is a function of that input alone.
    main_effects: Floats
    # By term, the most of `squares` that can involve it, where paired runs have measured that.
    involvement: Floats


def measure_misfit(
    surrogate: Surrogate,
    x: Floats,
    terms: Sequence[Sequence[int]],
    involvement: Floats,
    seeded: bool = False,
) -> Misfit:
    """`x` has the runs' input values. `involvement` is NaN for a term not measured."""
    mean, predicted = surrogate.mean, surrogate.deviations - surrogate.residuals
    squares, extreme = surrogate.residuals**2, (predicted - mean(predicted)) ** 2
    together, apart = pooled(mean(squares * extreme)), pooled(mean(squares) * mean(extreme))
    per_run = pooled(squares)
    by_input = _main_effects(surrogate, x)
    return Misfit(
        distinct=surrogate.distinct,
        runs=float(surrogate.weights.sum()),
        squares=pooled(surrogate.squared_error),
        scatter=np.clip(surrogate.variance(per_run / (mean(per_run) + TINY)), *_SCATTERS),
        leverage=np.clip(together / (apart + TINY), *_LEVERAGES),
        lost_variance=pooled(surrogate.variance(surrogate.deviations) - mean(extreme)),
        disagreement=pooled(surrogate.disagreement),
        wildness=surrogate.wildness,
        repeats=compare_repeats(surrogate, seeded),
        main_effects=np.array([by_input[list(term)].sum() for term in terms]),
        involvement=involvement,
    )


def _main_effects(surrogate: Surrogate, x: Floats) -> Floats:
    """Correlate the residuals of runs that are neighbours in one input, for each input.

    This finds an effect that wiggles too fast for the surrogate, such as a resonance.
    """
    rows = np.unique(surrogate.point_of, return_index=True)[1]
    rows = rows[surrogate.weights[rows] > 0]
    residuals = surrogate.residuals[rows] - surrogate.residuals[rows].mean(axis=0)
    ordered = (residuals[np.argsort(column, kind="stable")] for column in x[rows].T)
    products = np.array([np.vdot(r[1:], r[:-1]) for r in ordered])
    return np.maximum(products / (np.vdot(residuals, residuals) + TINY), 0)
