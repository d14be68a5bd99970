"""Trying each category, and each end of a discrete input, before a probability may converge.

Such a *level* can change the output in a way that no run at another level foretells. Let m be its
probability, p that of violating the limit, and ε the tolerance. The level changes p by ε p if it
violates the limit with the conditional probability q = ε p / m. If the other inputs do that beyond
a flat boundary, the boundary lies at the distance β = −Φ⁻¹(q) in their normal scores. So a level is
tried by runs a little beyond β, in the direction in which the other inputs approach the limit.

A surrogate that has seen a level twice borrows the rest from other levels, and is too sure of it.
So a level that turns out to hold more than ε p also gets runs on its own predicted boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.questions.probabilities.events import Event
from prefect_uq.questions.probabilities.limit_runs import TRIAL, LimitRuns
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import MIN_PROBABILITY, SampledProbability
from prefect_uq.reliability.sampling import resample

# The levels that are too rare to try hold at most this share of the tolerated error between them.
_NEGLIGIBLE_SHARE = 0.25
# The end of an input with many values is tried where the tail is this many times less likely than
# it need be, so that a small change in the probability does not call for another trial.
_END_RESERVE = 10
# A level is tried once it has this many runs far enough towards the limit...
_RUNS_PER_LEVEL = 2
# ...or once this many trials have been made there, as the direction may change at every check.
_MAX_TRIALS = 6
# A level that holds a notable share of the violations is tried until it has this many runs.
_RUNS_PER_VIOLATING_LEVEL = 6
# Trials lie this far beyond β, and other runs count if they fall short of it by less than this.
_OFFSET = 0.5
# Trials also move the other inputs sideways, by β but at least by this distance.
_MIN_SIDESTEP = 1.0
# They move no further than this, since a simulator may not cope with the far corners of its inputs.
_MAX_SIDESTEP = 3.0
# This share of a set of draws, those nearest to the limit, stands for the boundary.
_NEAREST_SHARE = 0.1
# The number of draws with which the surrogate is searched for violations at one level.
_DRAWS_PER_LEVEL = 512
# Their standard deviation in normal scores, which lets them reach into the tails.
_DRAW_SPREAD = 2.0
# Importance sampling finds the violations at levels that are likelier than this without help.
_RARE = 0.02


@dataclass(frozen=True)
class _Level:
    """The values from `least` to `most` of one input, which have this `probability` together."""

    column: int
    least: float
    most: float
    probability: float
    # The value at which to try it.
    value: float

    def holds(self, x: Floats) -> Bools:
        return (self.least <= x[:, self.column]) & (x[:, self.column] <= self.most)


@dataclass(frozen=True)
class Untried:
    """What the runs have not yet shown about the levels."""

    # The normal scores of the runs that would complete the trials.
    trials: Floats
    # The probability of the categories that no finished run has, and of the values beyond all runs.
    probability: float
    # The part of that in which the surrogate is sure of a violation, without a run to show it.
    presumed_violating: float
    # The part of it at which trials were made, and all failed.
    failing: float


def untried_levels(
    event: Event,
    sampled: SampledProbability | None,
    tolerance: float,
    rng: np.random.Generator,
) -> Untried:
    """Find the levels that remain to be tried, and the probability that the runs have not seen."""
    runs, inputs, history = event.runs, event.runs.inputs, event.history
    if not any(item.discrete for item in inputs.sampled.values()):
        return Untried(history.u[:0], 0.0, 0.0, 0.0)
    tolerated = tolerance * max(sampled.value if sampled else 0, MIN_PROBABILITY)
    x, is_trial = runs.tried_x, runs.purposes == TRIAL
    is_finished = history.exceeds | history.is_within
    adverse, trials = _adverse_point(sampled, inputs.d), [history.u[:0]]
    drawn = inputs.x(runs.scores.unit(sampled.u)) if sampled else x[:0]
    for level in _levels_that_matter(runs, tolerated):
        axis, is_here = _axis(runs, level), level.holds(x)
        towards = _direction(adverse, axis)
        distance = -ndtri(min(tolerated / level.probability, 0.5))
        is_telling = history.exceeds | (history.u @ towards >= distance - _OFFSET)
        wanted = _RUNS_PER_LEVEL - np.count_nonzero(is_here & is_finished & is_telling)
        # The two trials step to opposite sides, to reveal inputs that matter at this level alone.
        sideways = _direction(rng.choice([-1.0, 1.0], inputs.d), axis, towards)
        sidesteps = np.outer([1, -1], sideways * np.clip(distance, _MIN_SIDESTEP, _MAX_SIDESTEP))
        points = _at_level(runs, level, (distance + _OFFSET) * towards + sidesteps)
        if wanted <= 0 and sampled:
            wanted = _RUNS_PER_VIOLATING_LEVEL - np.count_nonzero(is_here & is_finished)
            points = _on_boundary(sampled, level.holds(drawn), tolerated, int(wanted))[
                :, : inputs.d
            ]
        allowed = _MAX_TRIALS - np.count_nonzero(is_here & is_trial)
        trials.append(points[: max(min(wanted, allowed), 0)])
    unseen, presumed = _unseen_levels(runs, x[is_finished]), 0.0
    probability = min(sum(level.probability for level in unseen), 1.0)
    if sampled and unseen:
        is_unseen = np.any([level.holds(drawn) for level in unseen], axis=0)
        presumed = float(np.mean(sampled.weights * is_unseen * (sampled.band.low > 0)))
    failing = sum(
        level.probability
        for level in unseen
        if np.count_nonzero(level.holds(x) & is_trial) >= _MAX_TRIALS
    )
    return Untried(np.vstack(trials), probability, min(presumed, probability), failing)


def suspected_violations(runs: LimitRuns, margin: Margin, rng: np.random.Generator) -> Floats:
    """Return, for each rare level, the likeliest point found at which it may violate the limit.

    The sampling has to be shown these, since no slope leads it to a category.
    """
    d, points = runs.inputs.d, []
    for level in _levels_that_matter(runs, MIN_PROBABILITY):
        if level.probability < _RARE:
            u = _DRAW_SPREAD * rng.standard_normal((_DRAWS_PER_LEVEL, margin.d))
            moved = _at_level(runs, level, u[:, :d])
            u = np.hstack([moved, u[: len(moved), d:]])
            if len(u) and len(u := u[margin.band(u).high > 0]):
                points.append(u[np.linalg.norm(u, axis=1).argmin(), :d])
    return np.reshape(points, (-1, d))


def _categories(runs: LimitRuns) -> list[_Level]:
    return [
        _Level(column, code, code, float(probability), code)
        for column, item in enumerate(runs.inputs.marginals)
        if item.categories
        for code, probability in zip(item.law.xk.tolist(), item.law.pk, strict=True)
    ]


def _ordered_columns(runs: LimitRuns) -> list[int]:
    """Return the columns of the inputs that take separate numbers."""
    items = runs.inputs.sampled.values()
    return [column for column, item in enumerate(items) if item.discrete and not item.categories]


def _levels_that_matter(runs: LimitRuns, tolerated: float) -> list[_Level]:
    """Return the levels that could change a probability by a share of the `tolerated` error.

    If an input's last value is rarer than that, its end is the furthest value that is not.
    """
    categories, columns = _categories(runs), _ordered_columns(runs)
    if not categories and not columns:
        return []
    negligible = _NEGLIGIBLE_SHARE * tolerated / (len(categories) + 2 * len(columns))
    negligible = max(negligible, MIN_PROBABILITY)
    levels = [level for level in categories if level.probability > negligible]
    tails = np.array([negligible, negligible / _END_RESERVE])
    for column in columns:
        item = runs.inputs.marginals[column]
        (low, lowest), (high, highest) = item.quantile(tails), item.quantile(1 - tails)
        from_high = item.law.sf(high) + item.law.pmf(high)
        levels.append(_Level(column, -np.inf, low, float(item.law.cdf(low)), lowest))
        levels.append(_Level(column, high, np.inf, float(from_high), highest))
    return sorted(levels, key=lambda level: -level.probability)


def _unseen_levels(runs: LimitRuns, x: Floats) -> list[_Level]:
    """Return the categories that the runs `x` lack, and each discrete input's values past them."""
    levels = [level for level in _categories(runs) if not level.holds(x).any()]
    for column in _ordered_columns(runs) if len(x) else ():
        law = runs.inputs.marginals[column].law
        least, most = x[:, column].min(), x[:, column].max()
        below, above = np.nextafter(least, -np.inf), np.nextafter(most, np.inf)
        levels.append(_Level(column, -np.inf, below, law.cdf(least) - law.pmf(least), below))
        levels.append(_Level(column, above, np.inf, law.sf(most), above))
    # Smaller probabilities are not resolved, and may be rounding error.
    return [level for level in levels if level.probability > MIN_PROBABILITY]


def _adverse_point(sampled: SampledProbability | None, d: int) -> Floats:
    """Return the mean scores of the draws that violate the limit, or else of the nearest ones."""
    if not sampled:
        return np.ones(d)
    margins = sampled.band.value
    is_adverse = margins > 0
    if not is_adverse.any():
        is_adverse = margins >= np.quantile(margins, 1 - _NEAREST_SHARE)
    weights = sampled.weights * is_adverse
    return np.array(weights @ sampled.u[:, :d] / (weights.sum() + TINY))


def _on_boundary(
    sampled: SampledProbability, is_at_level: Bools, tolerated: float, count: int
) -> Floats:
    """Return up to `count` typical draws that just violate the limit at a level.

    There are none if the level's violations have less than the `tolerated` probability.
    """
    margins = sampled.band.value
    weights = sampled.weights * is_at_level * (margins > 0)
    if count <= 0 or weights.mean() <= tolerated:
        return sampled.u[:0]
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(margins[rows], kind="stable")]
    nearest = rows[: np.searchsorted(np.cumsum(weights[rows]), _NEAREST_SHARE * weights.sum()) + 1]
    return np.array(sampled.u[nearest[resample(weights[nearest], count)]])


def _axis(runs: LimitRuns, level: _Level) -> Floats:
    """Return the unit vector, in independent scores, along which the level's input changes."""
    return np.array(np.linalg.cholesky(runs.scores.copula)[level.column])


def _direction(vector: Floats, *excluded: Floats) -> Floats:
    """Return the direction of what is left of a vector without these orthonormal ones, or zeros."""
    rest = vector - sum((vector @ other) * other for other in excluded)
    length = np.linalg.norm(rest)
    return np.zeros(len(rest)) if np.isclose(length, 0) else np.array(rest / length)


def _at_level(runs: LimitRuns, level: _Level, u: Floats) -> Floats:
    """Move the points u to the level, and inside any constraints. They may then be fewer."""
    u, restriction = _moved_to_level(runs, level, u), runs.restriction
    if not restriction:
        return u
    anchors = _moved_to_level(runs, level, restriction.typical)
    anchors = anchors[restriction.allows(anchors)]
    return restriction.pulled_inside(u, anchors) if len(anchors) else u[:0]


def _moved_to_level(runs: LimitRuns, level: _Level, u: Floats) -> Floats:
    """Set the level's input in the points u. Correlated inputs follow as the copula has them do."""
    item, axis = runs.inputs.sampled[runs.inputs.names[level.column]], _axis(runs, level)
    unit = np.full((1, runs.inputs.d), 0.5)
    unit[0, level.column] = item.probability(np.array([level.value])).item()
    score = runs.scores.from_unit(unit)[0] @ axis
    return np.array(u + np.outer(score - u @ axis, axis))
