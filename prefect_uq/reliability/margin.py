"""A surrogate of how far an output lies past its limit, with a band for its error.

The constants of this package were set on the `SEEN` problems of benchmarks/limit_states.py, and on
others with corners, narrow regions and hidden modes. None of its `UNSEEN` problems was used.
"""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.reliability.plateaus import continued, on_plateau, runs_needed_off_floor
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.candidate import slanted
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.likelihood import Settings, tune
from prefect_uq.surrogates.kriging.posterior import Posterior
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.warp import Warp

_TUNING_RUNS, _TUNING_STEPS, _MOST_SCALES = 256, 50, 3
# A kernel that learns its own directions is tried from this many runs, plus so many for each input.
_SLANT_RUNS, _SLANT_RUNS_PER_INPUT = 8, 6
# Each end of the band leaves out this much. A model of less than the second weight has no say.
_TAIL, _LEAST_WEIGHT, _MOST_MEMBERS = 0.025, 0.1, 3
# Likelihoods are raised to this power before they weigh the models, since each was tuned to them.
_TEMPERING = 0.5
# A model's stated error is checked on this share of the runs, those nearest to the limit.
_NEAR_SHARE, _FEWEST_NEAR = 1 / 3, 6
# The outer band reaches this many times further.
_CAUTION = 3.0
# A noise's shape is taken from this many residuals on. With fewer it is taken as normal.
_RUNS_FOR_A_SHAPE = 20
# Past the residuals, a noise's quantile has a standard error of this share of itself.
_TAIL_DOUBT = 0.25


@dataclass(frozen=True)
class MarginRuns:
    """The finished runs' `points` and `margins`, the most telling first.

    `blind_spots` are the points of failed runs, if it is no accident that they failed. Around
    them, the margin may be off by its standard deviation over the inputs, which is `spread`, and
    by as much again as it has risen above its `mean`.
    """

    points: Floats
    margins: Floats
    is_noisy: bool
    blind_spots: Floats
    mean: float
    spread: float


class Band(NamedTuple):
    """A margin's 95% band. `outer` allows for a surrogate that has not been tested that far out."""

    low: Floats
    value: Floats
    high: Floats
    outer: Floats


@dataclass(frozen=True)
class _Member:
    model: Posterior
    reach: float  # of its band, in standard deviations
    residuals: Floats  # of the runs near the limit, sorted, over what the model expects of each

    def noise(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the noise's quantiles at these normal scores, and their standard errors."""
        n, quantiles = len(self.residuals), scores
        if n >= _RUNS_FOR_A_SHAPE:
            marks = ndtri((np.arange(n) + 0.5) / n)
            beyond = scores - np.clip(scores, marks[0], marks[-1])
            quantiles = np.interp(scores, marks, self.residuals - self.residuals.mean()) + beyond
        of_counting = np.sqrt(ndtr(scores) * ndtr(-scores) / n) / stats.norm.pdf(scores)
        errors = np.minimum(of_counting, _TAIL_DOUBT * np.abs(scores))
        return self.model.scatter * quantiles, self.model.scatter * errors


class Margin:
    """A few Kriging models, weighted by likelihood. The likeliest gives the value.

    It is a function of `d` normal scores: the inputs', and one more for a noisy simulator's noise.
    Without noise, whatever the models take for scatter counts as their error.
    """

    def __init__(self, scores: Scores, evidence: MarginRuns) -> None:
        self.scores, self._evidence = scores, evidence
        self.d = scores.d + evidence.is_noisy
        margins = evidence.margins
        self.runs_needed_off_floor = runs_needed_off_floor(margins, scores.d)
        self._unit = float(np.ptp(margins) * (margins / np.ptp(margins)).std())
        y = (margins / self._unit)[:, None]
        data = continued(Data(scores.space, evidence.points, y, np.arange(len(y))))
        if (data.y == 0).any():
            # A whole number that equals the limit has not passed it, and the next one has.
            data = replace(data, y=data.y - data.y[data.y > 0].min(initial=1) / 2)
        self._ceiling = 0.0 if margins.max() <= 0 and on_plateau(margins, -1).any() else np.inf
        tried = _candidates(data.take(slice(_TUNING_RUNS)))
        weights = np.exp(_TEMPERING * (tried[0].cost - np.array([s.cost for s in tried])))
        weights /= weights.sum()
        self._members = [
            self._member(data, _covering(settings, data), weight)
            for settings, weight in zip(tried[:_MOST_MEMBERS], weights, strict=False)
            if weight > _LEAST_WEIGHT
        ]
        self.kriging = self._members[0].model
        # The arithmetic of one point's band.
        self.work = len(self._members) * len(data) ** 2

    def _member(self, data: Data, settings: Settings, weight: float) -> _Member:
        model = Posterior(data, settings)
        residuals, expected = model.left_out()
        # Choosing runs by their own values would choose their noise too.
        predicted = settings.outputs(settings.targets(data.y)[:, 0] - residuals)
        distances = np.abs(predicted if self._evidence.is_noisy else data.y[:, 0])
        # Where results tie, as a pass or a fail does, the predictions tell which runs are near.
        order = np.lexsort((np.abs(predicted), distances))
        near = order[: max(_FEWEST_NEAR, int(_NEAR_SHARE * len(data)))]
        residuals = np.sort((residuals / expected)[near])
        surprise = max(float(np.sqrt(np.mean(residuals**2))), 1.0)
        # A slope for each input and the kernel's own parameters use up degrees of freedom.
        freedom = max(len(data) - self.scores.d - 3, 3)
        return _Member(model, stats.t.isf(_TAIL / weight, freedom) * surprise, residuals)

    def scatter_exceeds_error(self, u: Floats) -> bool:
        """Tell whether the runs' scatter is larger than Kriging's own error at most of `u`."""
        deviations = self.kriging.moments(self.scores.points(u))[1]
        return bool(self.kriging.scatter > np.median(deviations))

    @property
    def leader(self) -> Posterior:  # former name
        return self.kriging

    @property
    def runs_lacking(self) -> int:  # former name
        return self.runs_needed_off_floor

    def value(self, u: Floats) -> Floats:
        """Return `band(u).value` at less cost."""
        if self._evidence.is_noisy:
            return self.band(u).value
        value = self._unit * self.kriging.predict(self.scores.points(u))[:, 0]
        return np.minimum(value, self._ceiling)

    def band(self, u: Floats) -> Band:
        points, each = self.scores.points(u), []
        for member in self._members:
            mean, deviation = member.model.moments(points)
            noise, doubt = (
                member.noise(u[:, -1]) if self._evidence.is_noisy else (0, member.model.scatter)
            )
            reach = member.reach * np.hypot(deviation, doubt)
            warp = member.model.settings.warp
            # A warp of a long lower tail falls as the margin rises.
            steps = np.array([-1, 0, 1, _CAUTION]) * (warp.sign if warp else 1)
            each.append(member.model.settings.outputs(mean + noise + np.outer(steps, reach)))
        low, value, high, outer = self._unit * np.stack(each, axis=1)
        evidence = self._evidence
        blind = (evidence.spread + np.maximum(value[0] - evidence.mean, 0)) * self._is_blind(points)
        return Band(
            low.min(axis=0) - blind,
            np.minimum(value[0], self._ceiling),
            high.max(axis=0) + blind,
            outer.max(axis=0) + blind,
        )

    def _is_blind(self, points: Floats) -> Bools:
        """Tell which points are more like a run that failed than like any that finished."""
        if not len(self._evidence.blind_spots):
            return np.zeros(len(points), bool)
        failed, finished = (
            self.kriging.correlations(points, runs).max(axis=1)
            for runs in (self._evidence.blind_spots, self._evidence.points)
        )
        return np.array(failed > finished)


def _covering(settings: Settings, data: Data) -> Settings:
    return settings.covering(np.vstack([data.y, [[0.0]]]))


def _candidates(data: Data) -> list[Settings]:
    """Return tuned settings, likeliest first. A warp must be defined at the limit too."""
    space, cost = data.space, attrgetter("cost")
    warp = Warp.spanning(np.vstack([data.y, [[0.0]]]))

    def tuned(kernel: str, scales: list[int], warp: Warp | None) -> list[Settings]:
        starts = [
            Settings.start(KERNELS[kernel], space.d, scale, one)
            for scale in scales
            for one in dict.fromkeys([None, warp])
        ]
        return in_parallel(lambda s: tune(data, s, _TUNING_STEPS), starts, worthwhile=data.is_large)

    tried = tuned("trended gaussian", space.scales[:_MOST_SCALES], warp)
    best = min(tried, key=cost)
    tried += tuned("trended matern52", [best.scale], best.warp and warp)
    if space.d > 1 and len(data) >= _SLANT_RUNS + _SLANT_RUNS_PER_INPUT * space.d:
        tried.append(slanted(data, min(tried, key=cost), data.points))
    return sorted(tried, key=cost)


Evidence = MarginRuns  # former name
