"""Limiting how far a surrogate may predict outside the range of the runs' outputs.

With n runs, no run is likely to test a region of probability below 1/n. A model that diverges
there could still add any amount of variance. So predictions are clipped, and the smaller a model's
held-out error is, the wider its limits are. Outputs here have unit variance. An *overshoot* is a
distance outside the runs' range, as a multiple of that range.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Data, Fit, Model
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor

# The overshoot that a model is allowed is this number divided by its held-out error.
_OVERSHOOT_TIMES_ERROR = 0.1
# The smallest and the largest overshoot that this rule gives.
_OVERSHOOT_BOUNDS = (1.0, 1000.0)
# Predictions with a larger overshoot than this count as far from the runs. A normal output has
# 0.3% of its variance that far from its first 32 runs.
_FAR_OVERSHOOT = 0.25
# Far predictions may add this much variance divided by the held-out error, or the square of that
# ratio if it is larger.
_FAR_VARIANCE_TIMES_ERROR = 0.002
# Far predictions may always add this much variance, however large the held-out error is.
_MIN_FAR_VARIANCE = 0.05
# From this held-out error upwards, all the variance from far predictions counts as unreliable.
_UNRELIABLE_ERROR = 0.03


class _Clipped(Model):
    def __init__(self, model: Model, low: Floats, high: Floats) -> None:
        self._model, self._limits = model, (low, high)
        self.work, self.inputs = model.work, model.inputs

    @property
    def unshared_work(self) -> float:
        return self._model.unshared_work

    def predict(self, points: Floats) -> Floats:
        return np.clip(self._model.predict(points), *self._limits)

    def graph(self, points: GraphPoints) -> Tensor:
        return self._model.graph(points).clip(*self._limits)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return np.clip(self._model.mixed(a, b, subsets), *self._limits)


@dataclass(frozen=True)
class BoundedFit:
    """A fit whose predictions are clipped, and those predictions at the probe points.

    `extrapolated_share`, from 0 to 1, is the share of the output's variance that is in doubt
    because it comes from predictions far outside the range of the runs.
    """

    fit: Fit
    at_probe: Floats
    extrapolated_share: float


def limit_extrapolation(
    fit: Fit, data: Data, weights: Floats, probe: Floats, bounds: tuple[Floats, Floats]
) -> BoundedFit:
    """Clip a fit's predictions, at limits that are wider the smaller its held-out error is.

    `weights` weighs the runs' held-out errors, `probe` has points drawn from the inputs'
    distribution, and `bounds` is the output's floor and ceiling, which the limits never cross.
    """
    lowest, highest, span = data.y.min(axis=0), data.y.max(axis=0), np.ptp(data.y, axis=0)
    squares = ((np.clip(fit.held_out, *bounds) - data.y) ** 2).sum(axis=1)
    error = np.sqrt(np.average(squares, weights=weights)) + TINY
    overshoot = np.clip(_OVERSHOOT_TIMES_ERROR / error, *_OVERSHOOT_BOUNDS)
    allowance = _FAR_VARIANCE_TIMES_ERROR / error
    allowed_variance = max(allowance, allowance**2, _MIN_FAR_VARIANCE)
    at_probe = np.clip(fit.model.predict(probe), *bounds)

    def limits(overshoot: float) -> Floats:
        return np.clip([lowest - overshoot * span, highest + overshoot * span], *bounds)

    def far_variance(overshoot: float) -> float:
        """Return the variance that far predictions add, when they are clipped at `overshoot`."""
        with_far, without_far = (
            np.clip(at_probe, *limits(one)).var(axis=0).sum() for one in (overshoot, _FAR_OVERSHOOT)
        )
        return float(with_far - without_far)

    predicted_variance = far_variance(overshoot)
    while far_variance(overshoot) > allowed_variance:
        overshoot /= np.sqrt(2)
    # The far predictions may be wrong, or the variance that clipping removed may be real. The
    # larger of these two shares is reported.
    unreliable = np.clip(predicted_variance, 0, 1) * min(error / _UNRELIABLE_ERROR, 1)
    removed = (predicted_variance - far_variance(overshoot)) / (1 + predicted_variance)
    low, high = limits(overshoot)
    clipped = replace(
        fit,
        model=_Clipped(fit.model, low, high),
        held_out=np.clip(fit.held_out, low, high),
        refits=_Clipped(
            fit.refits, np.tile(low, data.split_count), np.tile(high, data.split_count)
        ),
    )
    return BoundedFit(clipped, np.clip(at_probe, low, high), float(max(unreliable, removed)))
