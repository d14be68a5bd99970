"""How far a new run may lie from the surrogate's prediction, and where no run supports it."""

import numpy as np
from scipy.spatial import KDTree

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.sensitivity.intervals import Z_95
from prefect_uq.sensitivity.refits import jackknife_error
from prefect_uq.surrogates.space import VALUE, Space
from prefect_uq.surrogates.surrogate import Surrogate

_LEVEL = 0.95
# A prediction's scale of error is that of the runs predicted most alike: this share of them, but
# at least so many. A share of the overall error is added, since few runs can all be lucky.
_ALIKE_SHARE, _FEWEST_ALIKE, _OVERALL_SHARE = 0.15, 12, 0.15
# The refits' spread is a floor, which takes over far from the runs.
_FROM_REFITS = 0.5
# No interval is narrower than rounding, as a share of the runs' largest deviation.
_LEAST_REACH = 1e-12
# A point is uncovered if it passes the runs' range by this many mean gaps, or if its nearest run
# is this many times further than any run's own nearest neighbour.
_GAPS_PAST_THE_RUNS, _FAR_FROM_ANY_RUN = 3, 2.0


def prediction_interval(surrogate: Surrogate, points: Floats) -> tuple[Floats, Floats]:
    """Return 95% bounds (n, m) on the simulator's own result, with any noise.

    This is conformal prediction on the held-out residuals, each divided by its local scale.
    """
    judged = surrogate.weights > 0
    residuals, weights = surrogate.residuals[judged], surrogate.weights[judged]
    held_out = surrogate.deviations[judged] - residuals
    predicted = surrogate.model.predict(points) @ surrogate.loadings
    reach = np.zeros_like(predicted)
    for k in np.flatnonzero(surrogate.squared_error):
        reach[:, k] = _conformal(held_out[:, k], residuals[:, k], weights, predicted[:, k])
    refits = surrogate.refits.predict(points).reshape(len(points), surrogate.splits, -1)
    unsteady = jackknife_error((refits @ surrogate.loadings).transpose(1, 0, 2))
    reach = surrogate.size * np.maximum(reach, _FROM_REFITS * Z_95 * unsteady).clip(_LEAST_REACH)
    value = np.clip(surrogate.centre + surrogate.size * predicted, *surrogate.bounds)
    return np.clip(value - reach, *surrogate.bounds), np.clip(value + reach, *surrogate.bounds)


def _conformal(held_out: Floats, residuals: Floats, weights: Floats, predicted: Floats) -> Floats:
    n, order = len(held_out), np.argsort(held_out, kind="stable")
    squares, weights = residuals[order] ** 2, weights[order]
    window = min(n, max(_FEWEST_ALIKE, int(_ALIKE_SHARE * n)))
    sums, overall = np.r_[0, np.cumsum(squares)], _OVERALL_SHARE * squares.mean() + TINY

    def local_sum(places: np.ndarray) -> Floats:
        start = np.clip(places - window // 2, 0, n - window)
        return sums[start + window] - sums[start]

    # A run's own residual must not be part of its scale.
    own_scale = np.maximum(local_sum(np.arange(n)) - squares, 0) / max(window - 1, 1) + overall
    level = min(_LEVEL * (1 + 1 / (2 * n)), 1)
    factor = np.quantile(squares / own_scale, level, weights=weights, method="inverted_cdf")
    places = np.searchsorted(held_out[order], predicted)
    return np.sqrt(factor * (local_sum(places) / window + overall))


def uncovered(space: Space, runs: Floats, x: Floats) -> Bools:
    """Tell which input values `x` lie outside what the runs' input values cover."""
    known, asked = space.from_values(runs), space.from_values(x)
    low, high = known[:, :, VALUE].min(axis=0), known[:, :, VALUE].max(axis=0)
    slack = _GAPS_PAST_THE_RUNS * (high - low) / len(runs)
    outside = (asked[:, :, VALUE] < low - slack) | (asked[:, :, VALUE] > high + slack)
    for i in np.flatnonzero(space.categorical):
        outside[:, i] = ~np.isin(asked[:, i, VALUE], known[:, i, VALUE])
    tree = KDTree(np.unique(known[:, :, VALUE], axis=0))
    usual = tree.query(tree.data, 2)[0][:, 1].max()
    far = tree.query(asked[:, :, VALUE])[0] > _FAR_FROM_ANY_RUN * usual
    return outside.any(axis=1) | far
