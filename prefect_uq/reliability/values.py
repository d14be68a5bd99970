"""A Kriging surrogate of the margin's values, with a 95% band for its error.

Kriging's shortlisted models get weights w proportional to the square root of their likelihood.
Each model with enough weight gives the band

    mean ± t · c · √(variance + noise variance),

on its warped scale. Here t is the quantile of Student's distribution that leaves out 0.025 / w, and
c ≥ 1 is the root mean square of the standardised leave-one-out residuals near the limit. The
margin's band spans those of all the models, and its value is the mean of the likeliest one.

For a noisy simulator, the noise is one more random input and not a part of the band.

Source: the manual of the R package mistral (`AKMCS`) describes classifying samples by Kriging's
mean and standard deviation. The weights and the factor c are additions to that.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.reliability.margin import (
    OUTER_FACTOR,
    TAIL_PROBABILITY,
    Band,
    MarginRuns,
    Surrogate,
    likely_models,
)
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.model import JointPrediction, Kriging
from prefect_uq.surrogates.kriging.tuning import refine, search, with_directions
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.warp import OnsetWarp, Warp

# A kernel with learnt directions is tried from this many runs, plus some for each input.
_MIN_DIRECTION_RUNS = 8
# The number of further runs that it needs for each input.
_DIRECTION_RUNS_PER_INPUT = 6
# The powers from which the warp of an output with a floor is tuned: for a slow and a sudden onset.
_ONSET_POWERS = (0.6, 1.8)
# A model's variance is checked against this share of the runs, those nearest to the limit.
_NEAR_SHARE = 1 / 3
# That check uses at least this many runs.
_MIN_NEAR_RUNS = 6
# With at least this many residuals, the noise has their distribution. With fewer it is normal.
_MIN_RESIDUALS_FOR_NOISE_SHAPE = 20
# The standard error of a quantile of the noise is at most this share of the normal quantile.
_MAX_NOISE_QUANTILE_ERROR = 0.25


def spread_of(values: Floats) -> float:
    """Return the standard deviation, without overflow in the squares of extreme values."""
    return float(np.ptp(values) * (values / np.ptp(values)).std())


class _BandModel:
    """One Kriging model, with its band calibrated on the runs near the limit.

    `weight` is its likelihood weight among the models, and `d` the number of sampled inputs.
    """

    def __init__(
        self, data: Data, tuned: Hyperparameters, weight: float, d: int, is_noisy: bool
    ) -> None:
        self.kriging = Kriging(data, tuned)
        self._noise_std = float(np.sqrt(self.kriging.noise_variance[0]))
        residuals, variances = (array[:, 0] for array in self.kriging.leave_one_out())
        predicted = tuned.unwarp(tuned.warped(data.y)[:, 0] - residuals)
        # Noisy runs are ranked by their predictions. Ranking them by their results would favour
        # those whose noise happens to point towards the limit.
        distances = np.abs(predicted if is_noisy else data.y[:, 0])
        # Runs with equal results, as from a yes-or-no output, are ranked by their predictions too.
        order = np.lexsort((np.abs(predicted), distances))
        near = order[: max(_MIN_NEAR_RUNS, int(_NEAR_SHARE * len(data)))]
        self._standardised_residuals = np.sort((residuals / np.sqrt(variances))[near])
        inflation = max(float(np.sqrt(np.mean(self._standardised_residuals**2))), 1.0)
        # Fitting uses up about one degree of freedom for each input, and three for the kernel.
        degrees_of_freedom = max(len(data) - d - 3, 3)
        self._band_factor = stats.t.isf(TAIL_PROBABILITY / weight, degrees_of_freedom) * inflation

    def band(self, points: Floats, noise_scores: Floats | None) -> Floats:
        """Return the low end, the value, the high end and the outer end at n points, as (4, n).

        A noisy simulator has `noise_scores`, the normal score of the noise at each point. For any
        other, the noise that Kriging has fitted is really model error, and widens the band.
        """
        mean, variance = (array[:, 0] for array in self.kriging.mean_and_variance(points))
        tuned = self.kriging.hyperparameters
        # A warp with a negative sign reverses the order of values, so the ends change places.
        sign = tuned.warp.sign if tuned.warp else 1
        noise, error = (
            (0, self._noise_std) if noise_scores is None else self._noise(sign * noise_scores)
        )
        half_width = self._band_factor * np.sqrt(variance + error**2)
        multiples = sign * np.array([-1, 0, 1, OUTER_FACTOR])
        return tuned.unwarp(mean + noise + np.outer(multiples, half_width))

    def _noise(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the noise's quantiles at these normal scores, and their standard errors."""
        residuals, quantiles = self._standardised_residuals, scores
        if (n := len(residuals)) >= _MIN_RESIDUALS_FOR_NOISE_SHAPE:
            # Beyond the most extreme residuals, the distribution continues with normal tails.
            residual_scores = ndtri((np.arange(n) + 0.5) / n)
            beyond = scores - np.clip(scores, residual_scores[0], residual_scores[-1])
            quantiles = np.interp(scores, residual_scores, residuals - residuals.mean()) + beyond
        sampling_errors = np.sqrt(ndtr(scores) * ndtr(-scores) / n) / stats.norm.pdf(scores)
        errors = np.minimum(sampling_errors, _MAX_NOISE_QUANTILE_ERROR * np.abs(scores))
        return self._noise_std * quantiles, self._noise_std * errors


class Values(Surrogate):
    """Kriging of margins that say how far from the limit each run lies.

    `plateau` is the level of a floor or a ceiling just outside the margins, from which the output
    may set in as any power. No prediction exceeds the `ceiling`. `kriging` is the likeliest of the
    models behind the band.
    """

    def __init__(
        self, scores: Scores, runs: MarginRuns, plateau: float | None, ceiling: float = np.inf
    ) -> None:
        super().__init__(scores, runs.is_noisy)
        self._runs, self._ceiling, self.scale = runs, ceiling, spread_of(runs.margins)
        y = runs.margins / self.scale
        self._shift = _shift_off_runs(runs.margins) / self.scale
        self._data = Data(scores.space, runs.points, y[:, None] - self._shift, np.arange(len(y)))
        origin = None if plateau is None else plateau / self.scale - self._shift
        shortlist = _shortlist(self._data, origin)
        weights = likely_models([tuned.cost for tuned in shortlist])
        self._models = [
            _BandModel(self._data, tuned, weight, scores.d, runs.is_noisy)
            for tuned, weight in zip(shortlist, weights, strict=False)
        ]
        self.kriging = self._models[0].kriging
        self.work = len(self._models) * len(y) ** 2

    def value(self, u: Floats) -> Floats:
        if self.is_noisy:
            return self.band(u).value
        value = self.scale * self.kriging.predict(self.scores.points(u))[:, 0]
        return np.minimum(value, self._ceiling)

    def band(self, u: Floats) -> Band:
        points, runs = self.scores.points(u), self._runs
        noise_scores = self.noise_scores(u) if self.is_noisy else None
        each = [model.band(points, noise_scores) for model in self._models]
        low, values, high, outer = self.scale * np.stack(each, axis=1)
        # Where the simulator fails, no run can check the surrogate. The band is widened there by
        # the margin's standard deviation, plus the amount by which the prediction is above average.
        typical = runs.margins[runs.is_typical] if runs.is_typical.sum() > 1 else runs.margins
        widening = typical.std() + np.maximum(values[0] - typical.mean(), 0)
        widening = np.where(self._is_near_failed_run(points), widening, 0)
        return Band(
            low.min(axis=0) - widening,
            np.minimum(values[0], self._ceiling),
            high.max(axis=0) + widening,
            outer.max(axis=0) + widening,
        )

    def output_band(self, u: Floats) -> Band:
        return self.band(u)

    def joint_prediction(self, u: Floats) -> JointPrediction:
        return self.kriging.joint_prediction(self.scores.points(u))

    def rescaling(self, margin: float | None) -> tuple[Kriging, float, float]:
        """Return the Kriging, one margin on its warped scale, and the runs' spread on that scale.

        The margin is kept within those of the runs, and None stands for the highest. The spread is
        negative if the warp reverses the order of values.
        """
        tuned, y = self.kriging.hyperparameters, self._data.y
        level = np.inf if margin is None else margin / self.scale - self._shift
        warped = tuned.warped(np.clip([[level]], y.min(), y.max())).item()
        return self.kriging, warped, tuned.warped(y).std() * (tuned.warp.sign if tuned.warp else 1)

    def _is_near_failed_run(self, points: Floats) -> Bools:
        """Tell which points are more correlated with a failed run than with any finished run."""
        if not len(self._runs.failed_points):
            return np.zeros(len(points), bool)
        failed, finished = (
            self.kriging.correlations(points, others).max(axis=1)
            for others in (self._runs.failed_points, self._runs.points)
        )
        return np.array(failed > finished)


def _shift_off_runs(margins: Floats) -> float:
    """Return the margin at which to put the boundary, which is 0 unless runs lie exactly on it.

    That happens with whole numbers. The boundary then goes halfway to the nearest run on the other
    side. Runs on the limit have the margin 0, or `TINY` if they count as exceeding it.
    """
    for on_limit, sign in ((0, 1), (TINY, -1)):
        if (margins == on_limit).any():
            return sign * np.abs(margins[sign * margins > 0]).min(initial=np.ptp(margins)) / 2
    return 0.0


def _shortlist(data: Data, origin: float | None) -> list[Hyperparameters]:
    """Return tuned hyperparameters for a margin, the likeliest first.

    `origin` is the level from which the output sets in, if it has a floor or a ceiling.
    """
    cost = attrgetter("cost")
    # A warp must be defined at the limit, where the margin is zero, even if no run is near it.
    y_and_limit = np.vstack([data.y, [[0.0]]])
    warps: list[Warp | None] = [Warp.spanning(y_and_limit)]
    if origin is not None and (onset := OnsetWarp.starting_at(origin, data.y)):
        warps = [replace(onset, power=power) for power in _ONSET_POWERS]
    found = min((search(data, ["trended"], warp) for warp in warps), key=lambda one: one[0].cost)
    d = data.space.d
    if d > 1 and len(data) >= _MIN_DIRECTION_RUNS + _DIRECTION_RUNS_PER_INPUT * d:
        found.append(with_directions(data, min(found, key=cost), data.points))
    refined = in_parallel(
        lambda tuned: refine(data, tuned.covering(y_and_limit)),
        found,
        worthwhile=data.is_worth_threads,
    )
    return sorted(refined, key=cost)
