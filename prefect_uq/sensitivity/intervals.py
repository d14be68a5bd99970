"""How far a surrogate's Sobol' indices may lie from the simulator's."""

from dataclasses import replace

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.sensitivity.saltelli import Estimate, Indices
from prefect_uq.surrogates.fitting import Surrogate


def _pooled(per_element: Floats) -> Floats:
    return np.concatenate([[per_element.sum()], per_element])


def unexplained(surrogate: Surrogate, members: list[Floats]) -> Floats:
    """Return the share of variance that the surrogate may have wrong: pooled, then per element.

    `members` holds each blended model's deviations (n, m) at the same random inputs.
    """
    runs, weights = surrogate.deviations, [weight for weight, _ in surrogate.model.members]
    predictions = np.average(members, axis=0, weights=weights)
    seen, predicted = _pooled(runs.var(axis=0)), _pooled(predictions.var(axis=0))
    held_out = _pooled(surrogate.squared_error) / seen
    # Held-out runs say little about places no run has been. There, models that fit the runs
    # equally well part ways, and predictions leave the range of the runs.
    apart = np.average([((m - predictions) ** 2).mean(0) for m in members], axis=0, weights=weights)
    span = np.ptp(runs, axis=0)
    beyond = predictions - np.clip(predictions, runs.min(axis=0) - span, runs.max(axis=0) + span)
    scale = np.maximum(predicted, seen)
    share = np.maximum(held_out, 2 * _pooled(apart) / scale) * scale / seen
    return share + 0.1 * _pooled((beyond**2).mean(axis=0)) / scale


def with_surrogate_error(found: Indices, surrogate: Surrogate, share: Floats) -> Indices:
    """Widen intervals that hold the integration error to hold the surrogate's too.

    An error with a share e² of the variance moves an index S in two ways. It may itself belong
    to the index or not, which is worth up to e². And it may correlate with the index's part of
    the output, which n runs bound to a standard error of 2 e sqrt(S (1 - S) / n).
    """
    squares = surrogate.residuals**2
    fitted = (surrogate.deviations - surrogate.residuals) ** 2
    # Errors that grow with the output count for more.
    together = _pooled((squares * fitted).mean(axis=0))
    apart = _pooled(squares.mean(axis=0) * fitted.mean(axis=0))
    leverage = np.clip(np.nan_to_num(together / apart, nan=1.0), 1, 4)
    # Smoothing also biases indices, and that part does not average out over the runs.
    reach = 4 * np.sqrt(leverage / surrogate.distinct) + 0.05

    def widen(index: Estimate) -> Estimate:
        columns = slice(index.value.shape[-1])
        # A surrogate that found nothing has no indices, though the output has.
        value = np.where(np.isfinite(share[columns]), np.nan_to_num(index.value), np.nan)
        correlated = np.sqrt(value * (1 - value) * share[columns]) * reach[columns]
        integration = np.nan_to_num(index.half_width, nan=1.0)
        return Estimate.around(value, np.hypot(correlated, integration) + share[columns] + 1e-9)

    second = found.second and widen(found.second)
    if second:
        for part in (second.value, second.low, second.high):
            np.fill_diagonal(part[..., 0], np.nan)
    return replace(found, first=widen(found.first), total=widen(found.total), second=second)
