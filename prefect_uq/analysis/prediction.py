"""Predictions from the latest surrogates, with intervals, and where no run supports them."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.fits import fit_output
from prefect_uq.analysis.training import Training
from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.errors import CampaignError
from prefect_uq.sensitivity.integrate import BaseMatrices
from prefect_uq.sensitivity.intervals import Z_95
from prefect_uq.sensitivity.refits import jackknife_error
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.space import VALUE, Space
from prefect_uq.surrogates.surrogate import Surrogate

# The share of new runs that an interval should hold.
_LEVEL = 0.95
# A prediction's local error is taken from this share of the runs, those predicted most similarly...
_SIMILAR_SHARE = 0.15
# ...but from at least this many.
_MIN_SIMILAR = 12
# This share of the overall squared error is added, since a few residuals can all be small by luck.
_OVERALL_SHARE = 0.15
# A half-width is at least this share of the one found by fitting again without parts of the runs,
# which grows far from the runs.
_REFIT_FACTOR = 0.5
# A half-width is at least this share of the runs' largest deviation, to allow for rounding.
_MIN_HALF_WIDTH = 1e-12
# A point is uncovered if it lies beyond the runs' range by this many of their mean gaps...
_GAPS_PAST_THE_RUNS = 3
# ...or if its nearest run is this many times further away than any run's own nearest neighbour.
_FAR_FROM_ANY_RUN = 2.0


class Predictor:
    """Rebuilds each output's surrogate from its stored hyperparameters, when it is first needed."""

    def __init__(self, study: Study, inputs: Inputs, store: Store, training: Training) -> None:
        self._study, self._inputs, self._training = study, inputs, training
        self._seed = store.meta.seed
        self._tuned = {name: store.results.surrogate_settings(name) for name in store.outputs}
        self._fits: dict[str, tuple[Surrogate, Training]] = {}

    @cached_property
    def base_matrices(self) -> BaseMatrices:
        """The points on which the campaign integrates its surrogates to find the indices."""
        inputs = self._inputs
        return BaseMatrices(inputs.d, inputs.points, self._seed, inputs.tried_per_point)

    def surrogate(self, output: str) -> Surrogate:
        return self.fit(output)[0]

    def fit(self, output: str) -> tuple[Surrogate, Training]:
        """Return the latest surrogate of an output, and the runs that it has learnt from."""
        if output not in self._fits:
            try:
                self._fits[output] = self._rebuild(output)
            except FitError as error:
                raise CampaignError(f"{output} has no surrogate: {error}.") from None
        return self._fits[output]

    def _rebuild(self, output: str) -> tuple[Surrogate, Training]:
        training, settings = self._training.giving(output), self._study.surrogate
        if not training.weights.any() and not self._study.stop.max_runs:
            training = training.with_equal_weights()
        if isinstance(settings.method, str) and settings.method.startswith("<python>:"):
            raise FitError("the regressor that made it is only known in Python")
        if len(training.x) < 2 or not varying(training.y[output]).any():
            raise FitError("it has not varied in the runs so far")
        with threadpool_limits(1):
            tuned, base = self._tuned[output], self.base_matrices
            found = fit_output(settings, self._inputs, base, training, tuned, retune=False)
        return found.surrogate, found.training

    def is_constant(self, output: str) -> bool:
        """Tell whether an output has had the same value in every run, and so needs no surrogate."""
        y = self._training.giving(output).y[output]
        return len(y) > 1 and not varying(y).any()

    def predict(self, output: str, x: Floats, intervals: bool = False) -> list[Floats]:
        """Return the prediction (n, elements), followed on request by its interval's two ends."""
        training = self._training.giving(output)
        y = training.y[output]
        if not len(x) or self.is_constant(output):
            return [np.repeat(y[:1], len(x), axis=0)] * (3 if intervals else 1)
        surrogate, points = self.surrogate(output), self._inputs.space.from_values(x)
        ends = list(prediction_interval(surrogate, points)) if intervals else []
        if not training.weights.any():
            ends = [end * np.nan for end in ends]
        return [surrogate.predict(points), *ends]

    def uncovered(self, x: Floats) -> Bools:
        """Tell which points lie beyond, or far from, the training runs of the surrogates used."""
        runs = min((fit[1].x for fit in self._fits.values()), key=len, default=self._training.x)
        if len(runs) < 2 or not len(x):
            return np.zeros(len(x), bool)
        return uncovered(self._inputs.space, runs, x)


def prediction_interval(surrogate: Surrogate, points: Floats) -> tuple[Floats, Floats]:
    """Return 95% bounds (points, elements) on the simulator's own result, with any noise.

    This is conformal prediction on the held-out residuals, each divided by the typical residual of
    runs with similar predictions. The bounds are widened where the prediction changes much when the
    surrogate is fitted again without parts of the runs.
    """
    validated = surrogate.weights > 0
    residuals, weights = surrogate.residuals[validated], surrogate.weights[validated]
    held_out = surrogate.deviations[validated] - residuals
    predicted = surrogate.model.predict(points) @ surrogate.loadings
    half_width = np.zeros_like(predicted)
    for k in np.flatnonzero(surrogate.squared_error):
        half_width[:, k] = _conformal(held_out[:, k], residuals[:, k], weights, predicted[:, k])
    refits = surrogate.refits.predict(points).reshape(len(points), surrogate.splits, -1)
    refit_error = jackknife_error((refits @ surrogate.loadings).transpose(1, 0, 2))
    half_width = surrogate.size * np.maximum(half_width, _REFIT_FACTOR * Z_95 * refit_error).clip(
        _MIN_HALF_WIDTH
    )
    value = np.clip(surrogate.centre + surrogate.size * predicted, *surrogate.bounds)
    return np.clip(value - half_width, *surrogate.bounds), np.clip(
        value + half_width, *surrogate.bounds
    )


def _conformal(held_out: Floats, residuals: Floats, weights: Floats, predicted: Floats) -> Floats:
    """Return the half-width at each `predicted` value, from the runs' held-out residuals."""
    n, order = len(held_out), np.argsort(held_out, kind="stable")
    squares, weights = residuals[order] ** 2, weights[order]
    window = min(n, max(_MIN_SIMILAR, int(_SIMILAR_SHARE * n)))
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
