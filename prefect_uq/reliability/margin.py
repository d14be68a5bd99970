"""What every surrogate of a margin provides, and how several are combined into one event.

A surrogate gives a value and a 95% band at any point. The margin of "A or B" is the greater of the
two margins, and that of "A and B" the smaller. Each end of the band is combined in the same way.
Only the sign of a combined margin has a meaning, so each part is first divided by its own scale.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.surrogates.kriging.model import JointPrediction
from prefect_uq.surrogates.scores import Scores

# The probability that the margin lies beyond one end of its band.
TAIL_PROBABILITY = 0.025
# The outer end of the band is this many times as far from the mean as its upper end.
OUTER_FACTOR = 3.0
# Models with a smaller likelihood weight than this are left out of the band.
_MIN_MODEL_WEIGHT = 0.1
# The band is made from at most this many models.
_MAX_MODELS = 3
# Likelihoods are raised to this power to weigh the models. Each model was tuned to maximise its
# likelihood, so the plain values would overstate the differences between them.
_LIKELIHOOD_POWER = 0.5
# The number of random points from which the scale of an exactly known margin is taken.
_SCALE_POINTS = 256


@dataclass(frozen=True)
class MarginRuns:
    """The runs from which a margin's surrogate is built."""

    points: Floats  # the points of the finished runs, the most informative first
    margins: Floats  # their margins
    is_typical: Bools  # whether each run was drawn from the inputs' distribution
    is_noisy: bool  # whether runs with the same inputs give different results
    failed_points: Floats  # the points of failed runs that may have lain on either side

    def take(self, rows: Bools | Ints | slice) -> Self:
        taken = {"points": self.points, "margins": self.margins, "is_typical": self.is_typical}
        return replace(self, **{name: array[rows] for name, array in taken.items()})  # type: ignore[arg-type]


class Band(NamedTuple):
    """A predicted `value`, with the `low` and `high` ends of its 95% band.

    `outer` is a more cautious upper end, for use until runs have tested the surrogate in the tails.
    """

    low: Floats
    value: Floats
    high: Floats
    outer: Floats

    @property
    def is_undecided(self) -> Bools:
        """Whether each point may lie on either side of the limit."""
        return (self.low <= 0) & (self.high > 0)


def likely_models(costs: Sequence[float]) -> list[float]:
    """Return the weights of the models that make up a band, given their costs in rising order."""
    if np.isnan(costs).any():
        raise np.linalg.LinAlgError("the likelihood of the runs is not a number")
    weights = np.exp(_LIKELIHOOD_POWER * (costs[0] - np.array(costs)))
    weights /= weights.sum()
    return [weight for weight in weights[:_MAX_MODELS] if weight > _MIN_MODEL_WEIGHT]


class Margin(ABC):
    """A margin as a function of `d` independent normal scores u.

    There is a score for each input. If the simulator is noisy, further scores stand for its noise.
    """

    # The typical spread of the margin's values.
    scale: float = 1.0
    # The rough number of arithmetic operations for the band at one point.
    work: float = 1.0
    # The values that the margin keeps over whole regions, as on a floor or at a marker.
    censored_levels: tuple[float, ...] = ()

    @property
    @abstractmethod
    def d(self) -> int: ...

    @abstractmethod
    def band(self, u: Floats) -> Band: ...

    def value(self, u: Floats) -> Floats:
        """Return the predicted margin. It equals `band(u).value`, but is usually much cheaper."""
        return self.band(u).value

    def output_band(self, u: Floats) -> Band | None:
        """Return the band in the output's own units, or None if the runs do not tell it."""
        return None

    @property
    def branches(self) -> list["Margin"]:
        """The separate ways to exceed the limit: this margin is positive where any of them is."""
        return [self]

    @property
    def surrogates(self) -> list["Surrogate"]:
        """The fitted models from which this margin is made."""
        return []


class Surrogate(Margin):
    """A margin that is one fitted model, so that further runs can narrow its band."""

    def __init__(self, scores: Scores, is_noisy: bool) -> None:
        self.scores, self.is_noisy = scores, is_noisy
        # The weights with which the scores that follow the inputs' make up this margin's noise.
        self.noise_loadings = np.ones(int(is_noisy))

    @property
    def d(self) -> int:
        return self.scores.d + len(self.noise_loadings)

    def noise_scores(self, u: Floats) -> Floats:
        """Return the normal score of the noise at each point. Missing columns of u count as 0."""
        noise = u[:, self.scores.d : self.d]
        return noise @ self.noise_loadings[: noise.shape[1]]

    @abstractmethod
    def joint_prediction(self, u: Floats) -> JointPrediction:
        """Return the joint distribution of the model's errors at these points."""

    def information(self, u: Floats) -> Floats:
        """Return the share of the variance at each point that a run there would remove."""
        return np.ones(len(u))

    @property
    def surrogates(self) -> list["Surrogate"]:
        return [self]

    def scatter_exceeds_error(self, u: Floats) -> bool:
        """Tell whether the fitted noise is larger than the model's own error at most points of u.

        If it is, the simulator is noisy or rough, and more runs will narrow the band only slowly.
        """
        prediction = self.joint_prediction(u)
        return bool(prediction.noise_variance > np.median(prediction.covariance.diagonal()))


class Known(Margin):
    """A margin that needs no surrogate, because it is a given function of the inputs."""

    def __init__(self, function: Callable[[Floats], Floats], d: int) -> None:
        self._function, self._d = function, d
        values = function(np.random.default_rng(0).standard_normal((_SCALE_POINTS, d)))
        self.scale = float(np.subtract(*np.quantile(values, [0.75, 0.25])) or np.abs(values).max())

    @property
    def d(self) -> int:
        return self._d

    def band(self, u: Floats) -> Band:
        return Band(*[self._function(u)] * 4)


class Combined(Margin):
    """The margin of an event that needs all of several margins to be positive, or any of them."""

    def __init__(self, parts: Sequence[Margin], needs_all: bool) -> None:
        self._parts, self._needs_all = parts, needs_all
        self._reduce = np.min if needs_all else np.max
        self.work = sum(part.work for part in parts)

    @property
    def d(self) -> int:
        return max(part.d for part in self._parts)

    def value(self, u: Floats) -> Floats:
        return self._reduce([part.value(u) / (part.scale + TINY) for part in self._parts], axis=0)

    def band(self, u: Floats) -> Band:
        bands = [np.array(part.band(u)) / (part.scale + TINY) for part in self._parts]
        return Band(*self._reduce(bands, axis=0))

    @property
    def branches(self) -> list[Margin]:
        if self._needs_all and len(self._parts) > 1:
            return [self]
        return [branch for part in self._parts for branch in part.branches]

    @property
    def surrogates(self) -> list[Surrogate]:
        return [surrogate for part in self._parts for surrogate in part.surrogates]


def correlate_noise(margins: Sequence[Margin], residuals: Floats) -> None:
    """Give each margin noise of its own, correlated as their `residuals` (margins, runs) are.

    Two limits on one noisy output then have the same or the opposite noise, as they should.
    """
    correlations = np.nan_to_num(np.corrcoef(stats.rankdata(residuals, axis=1)))
    np.fill_diagonal(correlations, 1)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    loadings = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    for margin, row in zip(margins, loadings, strict=True):
        for surrogate in margin.surrogates:
            surrogate.noise_loadings = row
