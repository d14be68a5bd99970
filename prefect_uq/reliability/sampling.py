"""Sampling the region where a function of standard normal scores is above zero.

Subset simulation (Au and Beck, 2001) finds the region, however rare. Importance sampling around
what it found then measures it, with an error that is known and falls quickly.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp

from prefect_uq.arrays import Floats, Ints

Function = Callable[[Floats], Floats]

# Subset simulation keeps one in `_CHAIN` particles at each level, and grows a chain from each.
_PARTICLES, _CHAIN = 2000, 5
_BEST_ACCEPTANCE = 0.44
_MOST_CENTRES, _SCORES_PER_CENTRE = 12, 400
# These shares of the draws are spread wide and around the origin. They bound every weight, and meet
# regions that the centres have missed.
_WIDE_SHARE, _PLAIN_SHARE = 0.15, 0.05


def subset_simulation(function: Function, d: int, least: float, rng: np.random.Generator) -> Floats:
    """Return particles (n, d) where `function` is above 0.

    If that has a probability below `least`, they are the particles that came nearest.
    """
    u = rng.standard_normal((_PARTICLES, d))
    values, probability, step, kept = function(u), 1.0, 0.6, _PARTICLES // _CHAIN
    while (passed := np.count_nonzero(values > 0)) < kept and probability > least:
        best = np.argsort(-values, kind="stable")[:kept]
        level, chains = values[best[-1]], [(u[best], values[best])]
        for _ in range(_CHAIN - 1):
            now, at_now = chains[-1]
            # This move keeps the normal distribution, so it is refused only for leaving the region.
            moved = np.sqrt(1 - step**2) * now + step * rng.standard_normal(now.shape)
            stays = (at_moved := function(moved)) >= level
            chains.append((np.where(stays[:, None], moved, now), np.where(stays, at_moved, at_now)))
            step = min(step * np.exp(stays.mean() - _BEST_ACCEPTANCE), 1.0)
        u, values = (np.concatenate(part) for part in zip(*chains, strict=True))
        probability /= _CHAIN
    return u[values > 0] if passed else u


def resample(weights: Floats, count: int) -> Ints:
    """Return `count` rows, each as often as its weight asks."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


def clusters(u: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the centres (k, d) of some particles, and the share of them around each."""
    # A centre's error in each of many inputs adds up, so those get fewer centres.
    distinct = len(np.unique(u, axis=0))
    count = int(np.clip(_SCORES_PER_CENTRE // u.shape[1], 2, _MOST_CENTRES))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        centres, labels = kmeans2(u, min(count, distinct), minit="++", rng=rng)
    shares = np.bincount(labels, minlength=len(centres)) / len(u)
    return centres[shares > 0], shares[shares > 0]


@dataclass(frozen=True)
class Mixture:
    """Round normal distributions, with `centres` (k, d), `spreads` (k,) and `shares` (k,)."""

    centres: Floats
    spreads: Floats
    shares: Floats

    @classmethod
    def around(cls, centres: Floats, shares: Floats) -> "Mixture":
        d = centres.shape[1]
        wide = np.sqrt(1 + (centres**2).sum(axis=1).min() / d)
        return cls(
            np.vstack([centres, np.zeros((2, d))]),
            np.r_[np.ones(len(centres)), wide, 1],
            np.r_[
                (1 - _WIDE_SHARE - _PLAIN_SHARE) * shares / shares.sum(), _WIDE_SHARE, _PLAIN_SHARE
            ],
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return scores (count, d), and weights under which they average as the inputs would."""
        d, which = self.centres.shape[1], rng.choice(len(self.shares), count, p=self.shares)
        u = self.centres[which] + self.spreads[which, None] * rng.standard_normal((count, d))
        squares = np.einsum("ij,ij->i", u, u)
        apart = squares - 2 * self.centres @ u.T + (self.centres**2).sum(axis=1)[:, None]
        heights = np.log(self.shares) - d * np.log(self.spreads)
        densities = heights[:, None] - apart / (2 * self.spreads[:, None] ** 2)
        return u, np.exp(-squares / 2 - logsumexp(densities, axis=0))
