"""Statistics of a surrogate's cross-validation residuals, from which `intervals` sizes its error.

A residual is a run's output minus its prediction by a surrogate that was fitted without that run.
It contains both the surrogate's model error and any noise of the simulator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.saltelli import pooled
from prefect_uq.surrogates.noise import Repeats, compare_repeats
from prefect_uq.surrogates.surrogate import Surrogate

# `Misfit.leverage` is clipped to this range, because a few runs can dominate its estimate.
_LEVERAGE_RANGE = (1.0, 4.0)
# `Misfit.variance_of_squares` is clipped to this range, for the same reason.
_VARIANCE_OF_SQUARES_RANGE = (1.0, 30.0)


@dataclass(frozen=True)
class Misfit:
    """A summary of the cross-validation residuals of one output, in the surrogate's scaled units.

    For an output of m elements, arrays have shape (1 + m,): a value for the whole output, and then
    one for each element. Those said to be by term instead have a value for each input, or group of
    inputs, that gets an index.
    """

    # The effective number of independent input points that were held out.
    independent_points: float
    # The effective number of held-out runs, which also counts the repeats of a point.
    runs: float
    # The mean squared residual, including any noise.
    squares: Floats
    # The variance of the squared residuals over the square of their mean. It is 2 for normal
    # residuals, and larger for heavy tails.
    variance_of_squares: Floats
    # The factor by which the mean squared residual grows when each run is weighted by the squared
    # deviation of its prediction. It exceeds 1 if the errors are largest at extreme outputs.
    leverage: Floats
    # The variance of the runs minus the variance of their held-out predictions.
    lost_variance: Floats
    # The variance among the predictions of the models that the surrogate averages.
    disagreement: Floats
    # The share of the variance that comes from predictions far outside the range of the runs.
    extrapolated_share: float
    # The share of `squares` that repeated runs show to be noise.
    repeats: Repeats
    # By term, the share of `squares` that is a main effect of one of the term's inputs.
    main_effects: Floats
    # By term, an upper bound on the share of `squares` that depends on the term. It is measured by
    # running points again with the term's inputs changed, and is NaN where that was not done.
    involvement: Floats


def measure_misfit(
    surrogate: Surrogate,
    x: Floats,
    terms: Sequence[Sequence[int]],
    involvement: Floats,
    seeded: bool = False,
) -> Misfit:
    """Summarise the cross-validation residuals of a surrogate.

    `x` (n, d) has the input values of the runs, and `terms` has the columns of each input or group
    of inputs that gets an index. `involvement` bounds the share of the error that depends on each
    of those, and is passed on to `Misfit` unchanged. `seeded` says whether the simulator takes a
    random seed, and so is expected to be noisy.
    """
    mean, predicted = surrogate.mean, surrogate.deviations - surrogate.residuals
    squares, squared_deviations = surrogate.residuals**2, (predicted - mean(predicted)) ** 2
    mean_of_product = pooled(mean(squares * squared_deviations))
    product_of_means = pooled(mean(squares) * mean(squared_deviations))
    per_run = pooled(squares)
    by_input = _main_effects(surrogate, x)
    return Misfit(
        independent_points=surrogate.distinct,
        runs=float(surrogate.weights.sum()),
        squares=pooled(surrogate.squared_error),
        variance_of_squares=np.clip(
            surrogate.variance(per_run / (mean(per_run) + TINY)), *_VARIANCE_OF_SQUARES_RANGE
        ),
        leverage=np.clip(mean_of_product / (product_of_means + TINY), *_LEVERAGE_RANGE),
        lost_variance=pooled(surrogate.variance(surrogate.deviations) - mean(squared_deviations)),
        disagreement=pooled(surrogate.disagreement),
        extrapolated_share=surrogate.extrapolated_share,
        repeats=compare_repeats(surrogate, seeded),
        main_effects=np.array([by_input[list(term)].sum() for term in terms]),
        involvement=involvement,
    )


def _main_effects(surrogate: Surrogate, x: Floats) -> Floats:
    """Return, for each input, the share of the residual variance that depends on it alone.

    The estimate is the lag-one autocorrelation of the residuals, with the distinct held-out runs
    sorted by that input. It detects an effect that varies too quickly for the surrogate to follow,
    such as a resonance.
    """
    rows = np.unique(surrogate.point_of, return_index=True)[1]
    rows = rows[surrogate.weights[rows] > 0]
    residuals = surrogate.residuals[rows] - surrogate.residuals[rows].mean(axis=0)
    ordered = (residuals[np.argsort(column, kind="stable")] for column in x[rows].T)
    products = np.array([np.vdot(r[1:], r[:-1]) for r in ordered])
    return np.maximum(products / (np.vdot(residuals, residuals) + TINY), 0)
