"""Search runs, which look for another way to exceed the limit where the surrogate predicts none.

In normal scores, a flat boundary at the distance β from the origin cuts off the probability Φ(−β).
With p the estimated probability and ε the tolerance, another way to exceed the limit matters if it
holds more than ε p, which fixes β. A run at u that stays within the limit rules out every such
boundary whose normal e has u · e ≥ β, however abruptly the output would rise there.

The search keeps a fixed set of normals. Half point anywhere, and half involve only a few inputs, as
most ways to fail do. Those along which the surrogate already predicts an exceedance are set aside.
Each search run is the candidate that would rule out most of the others. The best candidates have
every input far out at once, so that the number of runs hardly grows with the number of inputs.

Such runs miss a way to exceed the limit that some input suppresses at its extreme. That way often
has the same causes as a known one, but for one input that acts in reverse. So the search also
starts from each known region's likeliest point, and moves each input that matters there to its
opposite tail, out to the distance β. The other inputs stay where they are.

With constraints, each boundary has a distance of its own, and every run is pulled inside them.

Nothing here can rule out an island or a band in which the limit is exceeded, since a run beyond it
stays within the limit.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.reliability.profile import exceedance_regions
from prefect_uq.reliability.restriction import Restriction
from prefect_uq.reliability.sampling import resample
from prefect_uq.surrogates.scores import MAX_SCORE

# The search ends once it has ruled out this share of the normals...
_TARGET_SHARE = 0.98
# ...or once no run would rule out this share of them...
_MIN_GAIN = 0.01
# ...or after this many runs, or four and four for each input if that is fewer.
_MAX_RUNS = 32
# The number of normals.
_NORMALS = 2000
# Half of the normals involve at most this many inputs.
_FEW_INPUTS = 3
# The number of points from which each search run is chosen.
_CANDIDATES = 1000
# No input of a search run lies further than this beyond β.
_OFFSET = 0.3
# Each search run that fails in the simulator brings the later ones nearer by this factor.
_RETREAT = 0.9
# An input is reversed if its score is at least this share of the likeliest point's distance.
_MIN_SHARE_TO_REVERSE = 0.35
# A reversal needs no run if there is one within this share of the length of the move.
_NEAR_REVERSAL = 0.4
# The probability that is assumed when there is no surrogate, as when the output has not varied.
_ASSUMED_PROBABILITY = 1e-3


@dataclass(frozen=True)
class RunHistory:
    """All runs so far, including those that failed."""

    u: Floats  # (n, d): their normal scores
    exceeds: Bools  # whether each exceeded the limit
    is_within: Bools  # whether each stayed within it; neither holds for a run without a result
    is_search: Bools  # whether each was a search run


@dataclass(frozen=True)
class Search:
    # The normal scores of the runs that would complete the search. There are none if it is done.
    runs: Floats
    # The share of the other flat boundaries that could matter which the runs so far rule out.
    ruled_out: float


def plan_search(
    fit: tuple[Margin, SampledProbability] | None,
    history: RunHistory,
    tolerance: float,
    rng: np.random.Generator,
    restriction: Restriction | None = None,
) -> Search:
    """Measure what the runs rule out, and choose the next ones.

    `fit` is the margin's surrogate with its probability, if there is one. If it predicts
    exceedances that no run has shown, the first run returned is a typical one of those.
    """
    d, probability, picks = history.u.shape[1], _ASSUMED_PROBABILITY, list[Floats]()
    if fit:
        probability = float(np.clip(fit[1].value or fit[1].high, MIN_PROBABILITY, 0.5))
        if fit[1].value and not history.exceeds.any():
            picks += list(_typical_exceedance(fit[1])[:, :d])

    def is_predicted_within(u: Floats) -> Bools:
        if not fit or not len(u):
            return np.ones(len(u), bool)
        return fit[0].value(np.pad(u, ((0, 0), (0, fit[0].d - d)))) <= 0

    distance = min(-ndtri(probability * tolerance), MAX_SCORE - _OFFSET)
    normals = _normals(d)
    nearest, distances = distance * normals, np.full(_NORMALS, distance)
    if restriction:
        nearest, distances = restriction.flat_boundaries(normals, distance, probability * tolerance)
    is_open = is_predicted_within(nearest)
    total = max(int(is_open.sum()), _MIN_GAIN * _NORMALS)
    is_open &= (normals @ history.u[history.is_within].T < distances[:, None]).all(axis=1)
    normals, distances = normals[is_open], distances[is_open]
    ruled_out = 1 - len(normals) / total
    runs_left = min(4 * d + 4, _MAX_RUNS) - np.count_nonzero(history.is_search)
    if fit and history.exceeds.any() and runs_left > 0:
        reversals = _reversals(fit, history.u, distance, restriction)
        picks += list(reversals[is_predicted_within(reversals)][:runs_left])
    if ruled_out < _TARGET_SHARE and runs_left > 0:
        failures = np.count_nonzero(history.is_search & ~history.exceeds & ~history.is_within)
        candidates = _candidates(d, distance + _OFFSET, _RETREAT**failures, rng)
        if restriction:
            candidates = restriction.pulled_inside(restriction.centre + candidates)
        candidates = candidates[is_predicted_within(candidates)]
        covers = candidates @ normals.T >= distances
        while len(picks) < runs_left and covers.shape[1] > (1 - _TARGET_SHARE) * total:
            gains = covers.sum(axis=1)
            if gains.max(initial=0) < _MIN_GAIN * total:
                break
            picks.append(candidates[best := gains.argmax()])
            covers = covers[:, ~covers[best]]
    return Search(np.reshape(picks, (-1, d)), ruled_out)


def _reversals(
    fit: tuple[Margin, SampledProbability],
    runs: Floats,
    distance: float,
    restriction: Restriction | None,
) -> Floats:
    """Return the likeliest points with one input reversed, unless one of the `runs` is near."""
    (margin, found), d, points = fit, runs.shape[1], list[Floats]()
    exceeds = found.band.value > 0
    weights = found.weights[exceeds] / (found.weights[exceeds].sum() + TINY)
    centre = restriction.centre if restriction else np.zeros(d)
    for region in exceedance_regions(margin, found.u[exceeds], weights, restriction):
        start = region.likeliest[:d] - centre
        for k in np.flatnonzero(np.abs(start) > _MIN_SHARE_TO_REVERSE * np.linalg.norm(start)):
            point = start.copy()
            room = max(distance**2 - start @ start, 0)
            point[k] = -np.sign(start[k]) * min(np.sqrt(start[k] ** 2 + room), MAX_SCORE)
            move, point = abs(point[k] - start[k]), centre + point
            point = restriction.pulled_inside(point[None])[0] if restriction else point
            nearest = np.linalg.norm(np.vstack([runs, *points]) - point, axis=1).min()
            if nearest > _NEAR_REVERSAL * move:
                points.append(point)
    return np.reshape(points, (-1, d))


@cache
def _normals(d: int) -> Floats:
    """Return the unit normals of the boundaries to rule out. They are the same at every check."""
    rng = np.random.default_rng(d)
    normals = rng.standard_normal((_NORMALS, d))
    counts = rng.integers(1, _FEW_INPUTS + 1, (_NORMALS // 2, 1))
    normals[: _NORMALS // 2] *= rng.random((_NORMALS // 2, d)).argsort(axis=1) < counts
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _candidates(d: int, reach: float, boldness: float, rng: np.random.Generator) -> Floats:
    """Return points on the surface of the cube that extends to `reach` in each input.

    With a `boldness` of 1, many lie in its corners. With less, they keep nearer to its faces.
    """
    points = rng.standard_normal((_CANDIDATES, d))
    points /= np.abs(points).max(axis=1, keepdims=True)
    points = np.clip(points * rng.choice([1, 2, 1e3], (_CANDIDATES, 1)), -1, 1)
    is_furthest = np.arange(d) == (np.abs(points) * rng.uniform(0.99, 1, d)).argmax(1)[:, None]
    return reach * points * np.where(is_furthest, 1, boldness)


def _typical_exceedance(found: SampledProbability) -> Floats:
    """Return a typical point predicted to exceed the limit, so that a run can show that it does."""
    exceeds = found.band.low > 0 if (found.band.low > 0).any() else found.band.value > 0
    return found.u[resample(found.weights * exceeds, int(exceeds.any()))]
