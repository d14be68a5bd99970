"""The thin-plate spline as a candidate in model selection."""

from copy import copy
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Candidate, Data, Fit, Model, fit_on_rows
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.space import SCORE, UNIT, Space
from prefect_uq.surrogates.thin_plate.model import ThinPlateSpline

# The spline is fitted to at most this many runs, since its cost grows as their cube.
_MAX_RUNS = 4096


class _Spline(Model):
    def __init__(self, data: Data, scale: int, smoothing: float) -> None:
        self._space: Space = data.space
        self._scale = scale
        self.work = 3.0 * len(data)
        self.spline = ThinPlateSpline(self._columns(data.points), data.y, smoothing)

    def _columns(self, points: Floats) -> Floats:
        # The coordinates have unit variance, whereas `smoothing` is defined for the unit cube.
        return self._space.columns(points, self._scale) / np.sqrt(12)

    def predict(self, points: Floats) -> Floats:
        return self.spline(self._columns(points))

    def graph(self, points: GraphPoints) -> Tensor:
        return self.spline.graph(points.columns(self._scale) / np.sqrt(12))


@dataclass(frozen=True)
class SplineCandidate(Candidate):
    """A spline on one input scale. The study sets its smoothing, so nothing is tuned."""

    kind = "thin_plate"
    can_be_exact = True

    scale: int
    smoothing: float

    def build(self, data: Data) -> Fit:
        return fit_on_rows(np.arange(len(data)) < _MAX_RUNS, data, self._fit)

    def _fit(self, data: Data) -> Fit:
        model = _Spline(data, self.scale, self.smoothing)
        held_out, refits = data.y - model.spline.residuals(data.folds), copy(model)
        refits.spline = model.spline.without_each(data.splits())
        return Fit(self.kind, model, held_out, refits)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["scale"], stored["smoothing"])


def spline_candidates(space: Space, smoothing: float) -> list[SplineCandidate]:
    """Return a spline on the unit cube and, if any input is unbounded, one on normal scores."""
    scales = [UNIT] if all(axis.bounded for axis in space.axes) else [UNIT, SCORE]
    return [SplineCandidate(scale, smoothing) for scale in scales]
