"""A Kriging surrogate of the margin, with a 95% band for its error.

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

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.reliability.plateaus import impute_plateaus, on_plateau, runs_needed_off_floor
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.kriging.tuning import refine, search, with_directions
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.warp import Warp

# A kernel with learnt directions is tried from this many runs, plus some for each input.
_MIN_DIRECTION_RUNS = 8
# The number of further runs that it needs for each input.
_DIRECTION_RUNS_PER_INPUT = 6
# The probability that the margin lies beyond one end of its band.
_TAIL_PROBABILITY = 0.025
# Models with a smaller likelihood weight than this are left out of the band.
_MIN_MODEL_WEIGHT = 0.1
# The band is made from at most this many models.
_MAX_MODELS = 3
# Likelihoods are raised to this power to weigh the models. Each model was tuned to maximise its
# likelihood, so the plain values would overstate the differences between them.
_LIKELIHOOD_POWER = 0.5
# A model's variance is checked against this share of the runs, those nearest to the limit.
_NEAR_SHARE = 1 / 3
# That check uses at least this many runs.
_MIN_NEAR_RUNS = 6
# The outer end of the band is this many times as far from the mean as its upper end.
_OUTER_FACTOR = 3.0
# With at least this many residuals, the noise has their distribution. With fewer it is normal.
_MIN_RESIDUALS_FOR_NOISE_SHAPE = 20
# The standard error of a quantile of the noise is at most this share of the normal quantile.
_MAX_NOISE_QUANTILE_ERROR = 0.25


@dataclass(frozen=True)
class MarginRuns:
    """The runs from which a margin's surrogate is built."""

    points: Floats  # the points of the finished runs, the most informative first
    margins: Floats  # their margins
    is_noisy: bool  # whether runs with the same inputs give different results
    failed_points: Floats  # the points of failed runs, if failures depend on the inputs
    mean: float  # the margin's mean over the inputs' distribution
    std: float  # the margin's standard deviation over the inputs' distribution


class Band(NamedTuple):
    """A predicted `value`, with the `low` and `high` ends of its 95% band.

    `outer` is a more cautious upper end, for use until runs have tested the surrogate in the tails.
    """

    low: Floats
    value: Floats
    high: Floats
    outer: Floats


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
        self._band_factor = stats.t.isf(_TAIL_PROBABILITY / weight, degrees_of_freedom) * inflation

    def band(self, points: Floats, noise_scores: Floats | None) -> Floats:
        """Return the low end, the value, the high end and the outer end at n points, as (4, n).

        A noisy simulator has `noise_scores`, the normal score of the noise at each point. For any
        other, the noise that Kriging has fitted is really model error, and widens the band.
        """
        mean, variance = (array[:, 0] for array in self.kriging.mean_and_variance(points))
        noise, error = (0, self._noise_std) if noise_scores is None else self._noise(noise_scores)
        half_width = self._band_factor * np.sqrt(variance + error**2)
        tuned = self.kriging.hyperparameters
        # A warp with a negative sign reverses the order of values, so the ends change places.
        multiples = np.array([-1, 0, 1, _OUTER_FACTOR]) * (tuned.warp.sign if tuned.warp else 1)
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


class Margin:
    """The surrogate of a margin, as a function of `d` independent normal scores.

    There is a score for each input and, if the simulator is noisy, a last one for its noise.
    `kriging` is the likeliest of the models behind the band.
    """

    def __init__(self, scores: Scores, runs: MarginRuns) -> None:
        self.scores, self._runs = scores, runs
        self.d = scores.d + runs.is_noisy
        margins = runs.margins
        self.runs_needed_off_floor = runs_needed_off_floor(margins, scores.d)
        # Dividing by the range first keeps the squares of extreme margins from overflowing.
        self._std = float(np.ptp(margins) * (margins / np.ptp(margins)).std())
        y = (margins / self._std)[:, None]
        data = impute_plateaus(Data(scores.space, runs.points, y, np.arange(len(y))))
        if (data.y == 0).any():
            # A run exactly on the limit does not exceed it, as happens with integer outputs. The
            # boundary is put halfway between that run and the smallest margin that does.
            data = replace(data, y=data.y - data.y[data.y > 0].min(initial=1) / 2)
        # If the output has a ceiling that does not exceed the limit, no prediction may exceed it.
        self._ceiling = 0.0 if margins.max() <= 0 and on_plateau(margins, -1).any() else np.inf
        shortlist = _shortlist(data)
        costs = np.array([tuned.cost for tuned in shortlist])
        if np.isnan(costs).any():
            raise np.linalg.LinAlgError("the likelihood of the runs is not a number")
        weights = np.exp(_LIKELIHOOD_POWER * (costs[0] - costs))
        self._models = [
            _BandModel(data, tuned, weight, scores.d, runs.is_noisy)
            for tuned, weight in zip(shortlist[:_MAX_MODELS], weights / weights.sum(), strict=False)
            if weight > _MIN_MODEL_WEIGHT
        ]
        self.kriging = self._models[0].kriging
        # The rough number of arithmetic operations for the band at one point.
        self.work = len(self._models) * len(data) ** 2

    def value(self, u: Floats) -> Floats:
        """Return the predicted margin. It equals `band(u).value`, but is usually much cheaper."""
        if self._runs.is_noisy:
            return self.band(u).value
        value = self._std * self.kriging.predict(self.scores.points(u))[:, 0]
        return np.minimum(value, self._ceiling)

    def band(self, u: Floats) -> Band:
        points, runs = self.scores.points(u), self._runs
        each = [model.band(points, u[:, -1] if runs.is_noisy else None) for model in self._models]
        low, values, high, outer = self._std * np.stack(each, axis=1)
        # Where the simulator fails, no run can check the surrogate. The band is widened there by
        # the margin's standard deviation, plus the amount by which the prediction is above average.
        widening = runs.std + np.maximum(values[0] - runs.mean, 0)
        widening *= self._is_near_failed_run(points)
        return Band(
            low.min(axis=0) - widening,
            np.minimum(values[0], self._ceiling),
            high.max(axis=0) + widening,
            outer.max(axis=0) + widening,
        )

    def scatter_exceeds_error(self, u: Floats) -> bool:
        """Tell whether the fitted noise is larger than Kriging's own error at most points of u.

        If it is, the simulator is noisy or rough, and more runs will narrow the band only slowly.
        """
        variances = self.kriging.mean_and_variance(self.scores.points(u))[1]
        return bool(self.kriging.noise_variance[0] > np.median(variances))

    def _is_near_failed_run(self, points: Floats) -> Bools:
        """Tell which points are more correlated with a failed run than with any finished run."""
        if not len(self._runs.failed_points):
            return np.zeros(len(points), bool)
        failed, finished = (
            self.kriging.correlations(points, others).max(axis=1)
            for others in (self._runs.failed_points, self._runs.points)
        )
        return np.array(failed > finished)


def _shortlist(data: Data) -> list[Hyperparameters]:
    """Return tuned hyperparameters for a margin, the likeliest first."""
    cost = attrgetter("cost")
    # A warp must be defined at the limit, where the margin is zero, even if no run is near it.
    y_and_limit = np.vstack([data.y, [[0.0]]])
    found = search(data, ["trended"], Warp.spanning(y_and_limit))
    d = data.space.d
    if d > 1 and len(data) >= _MIN_DIRECTION_RUNS + _DIRECTION_RUNS_PER_INPUT * d:
        found.append(with_directions(data, min(found, key=cost), data.points))
    refined = in_parallel(
        lambda tuned: refine(data, tuned.covering(y_and_limit)),
        found,
        worthwhile=data.is_worth_threads,
    )
    return sorted(refined, key=cost)
