"""Sampling the region in which a function of standard normal scores u is positive.

Subset simulation finds the region, however rare it is. It keeps the samples with the highest
values, grows a Markov chain from each that stays above the lowest of those values, and repeats.

Importance sampling then measures the region. Points are drawn from a mixture q of normal
distributions around what was found. With φ the standard normal density, the probability is the
mean of φ(u) / q(u) over all draws, counting as zero those outside the region.

Source: the manual of the R package mistral (`SubsetSimulation`) describes the algorithm and its
Markov chain move. The method is due to Au and Beck (2001).
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from prefect_uq.arrays import Floats, Ints

Function = Callable[[Floats], Floats]

# The number of samples at each level of subset simulation.
_SAMPLES_PER_LEVEL = 2000
# The length of each Markov chain. One sample in this many is kept to start a chain.
_CHAIN_LENGTH = 5
# The initial size of the chains' steps, in standard deviations.
_INITIAL_STEP = 0.6
# The step size is adapted so that about this share of the proposed moves is accepted.
_TARGET_ACCEPTANCE = 0.44
# A set of points is divided into at most this many clusters.
_MAX_CLUSTERS = 12
# The centres of the clusters have at most about this many coordinates in all.
_MAX_CENTRE_COORDINATES = 400
# This share of the draws comes from a wide distribution around the origin, to find any region that
# the clusters have missed.
_WIDE_SHARE = 0.15
# This share comes from the standard normal distribution, which bounds every importance weight.
_STANDARD_SHARE = 0.05


def subset_simulation(
    function: Function,
    d: int,
    min_probability: float,
    rng: np.random.Generator,
    restrict: Function = np.asarray,
) -> Floats:
    """Return samples (n, d) of the region where `function` is positive.

    If the region is not found above the probability `min_probability`, the samples of the last
    level are returned, which are those that came closest to it. With constraints, `restrict` turns
    the first sample into one that meets them, and `function` is minus infinity outside them.
    """
    u = restrict(rng.standard_normal((_SAMPLES_PER_LEVEL, d)))
    values, probability, step, kept = (
        function(u),
        1.0,
        _INITIAL_STEP,
        _SAMPLES_PER_LEVEL // _CHAIN_LENGTH,
    )
    while (positive := np.count_nonzero(values > 0)) < kept and probability > min_probability:
        best = np.argsort(-values, kind="stable")[:kept]
        level, chains = values[best[-1]], [(u[best], values[best])]
        for _ in range(_CHAIN_LENGTH - 1):
            now, at_now = chains[-1]
            # This move leaves the standard normal distribution unchanged, so it needs to be
            # rejected only if it falls below the current level.
            moved = np.sqrt(1 - step**2) * now + step * rng.standard_normal(now.shape)
            stays = (at_moved := function(moved)) >= level
            chains.append((np.where(stays[:, None], moved, now), np.where(stays, at_moved, at_now)))
            step = min(step * np.exp(stays.mean() - _TARGET_ACCEPTANCE), 1.0)
        u, values = (np.concatenate(part) for part in zip(*chains, strict=True))
        probability /= _CHAIN_LENGTH
    return u[values > 0] if positive else u


def resample(weights: Floats, count: int) -> Ints:
    """Return `count` row numbers, in which each row appears in proportion to its weight."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


def clusters(u: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Cluster the points u by k-means. Return the centres (k, d) and each cluster's share."""
    # The error of a centre grows with the number of inputs. With many inputs there are therefore
    # fewer clusters, so that each centre is the mean of more points.
    distinct = len(np.unique(u, axis=0))
    count = int(np.clip(_MAX_CENTRE_COORDINATES // u.shape[1], 2, _MAX_CLUSTERS))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        centres, labels = kmeans2(u, min(count, distinct), minit="++", rng=rng)
    shares = np.bincount(labels, minlength=len(centres)) / len(u)
    return centres[shares > 0], shares[shares > 0]


@dataclass(frozen=True)
class Mixture:
    """A mixture of k isotropic normal distributions, used as an importance sampling density."""

    centres: Floats  # (k, d): the means
    spreads: Floats  # (k,): the standard deviations
    shares: Floats  # (k,): the probabilities, which sum to 1

    @classmethod
    def around(cls, centres: Floats, shares: Floats) -> "Mixture":
        """Return a mixture with these centres, plus a wide and a standard normal at the origin."""
        d = centres.shape[1]
        wide = np.sqrt(1 + (centres**2).sum(axis=1).min() / d)
        return cls(
            np.vstack([centres, np.zeros((2, d))]),
            np.r_[np.ones(len(centres)), wide, 1],
            np.r_[
                (1 - _WIDE_SHARE - _STANDARD_SHARE) * shares / shares.sum(),
                _WIDE_SHARE,
                _STANDARD_SHARE,
            ],
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return random scores (count, d) and their importance weights.

        A weight is the standard normal density divided by the mixture's density.
        """
        d, which = self.centres.shape[1], rng.choice(len(self.shares), count, p=self.shares)
        u = self.centres[which] + self.spreads[which, None] * rng.standard_normal((count, d))
        squares = np.einsum("ij,ij->i", u, u)
        squared_distances = (
            squares - 2 * self.centres @ u.T + (self.centres**2).sum(axis=1)[:, None]
        )
        log_peaks = np.log(self.shares) - d * np.log(self.spreads)
        log_densities = log_peaks[:, None] - squared_distances / (2 * self.spreads[:, None] ** 2)
        # This is several times faster than SciPy's logsumexp.
        largest = log_densities.max(axis=0)
        return u, np.exp(-squares / 2 - largest) / np.exp(log_densities - largest).sum(axis=0)
