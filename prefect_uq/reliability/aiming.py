"""Choosing the runs that narrow some probabilities' intervals most."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import SampledProbability
from prefect_uq.reliability.sampling import resample

# The candidates, shared among the limits with the widest intervals.
_POOL, _MOST_LIMITS = 512, 4
# No limit counts for more than one whose interval is this wide, so none takes every run.
_WIDEST = 1.0


def narrowing_runs(
    limits: Sequence[tuple[Margin, SampledProbability]], count: int, tried: Floats
) -> Floats:
    """Return up to `count` runs, as the inputs' normal scores.

    The candidates are draws whose band holds a limit. Each pick is the one whose result would
    shrink their bands most, once those of the earlier picks are known, and those of `tried`: runs
    that will be made anyway, or have failed and must not be picked again.
    """
    widest = sorted(limits, key=lambda limit: -limit[1].error)[:_MOST_LIMITS]
    parts = [_undecided(found, _POOL // len(widest)) for _, found in widest]
    pool = np.vstack([tried, *(u[:, : tried.shape[1]] for u, _ in parts)])
    beliefs, start = [], len(tried)
    for (margin, found), (_, shares) in zip(widest, parts, strict=True):
        rows = slice(start, start := start + len(shares))
        beliefs.append(_Belief(margin, pool, rows, shares * min(found.error, _WIDEST)))
    picks = list(range(len(tried)))
    for k in range(min(len(tried) + count, len(pool))):
        if k >= len(tried):
            gains = np.sum([belief.gains() for belief in beliefs], axis=0)
            gains[picks] = -1
            picks.append(int(gains.argmax()))
        for belief in beliefs:
            belief.observe(picks[k])
    return pool[picks[len(tried) :]]


def _undecided(found: SampledProbability, count: int) -> tuple[Floats, Floats]:
    """Return draws that may lie on either side of the limit, and the share that each stands for."""
    weights = found.weights * ((found.band.low <= 0) & (found.band.high > 0))
    if not weights.any():
        return found.u[:0], weights[:0]
    rows, copies = np.unique(resample(weights, count), return_counts=True)
    return found.u[rows], copies / count


class _Belief:
    """One margin's errors at the candidates, of which `rows` are its own."""

    def __init__(self, margin: Margin, pool: Floats, rows: slice, shares: Floats) -> None:
        self._covariance = margin.kriging.covariance(margin.scores.points(pool))
        self._noise, self._rows, self._shares = margin.kriging.scatter**2 + TINY, rows, shares

    def _variances(self) -> Floats:
        return np.maximum(self._covariance.diagonal(), 0) + self._noise

    def _left(self, runs: slice) -> Floats:
        """Return the share (runs, own rows) of each band that each run would leave."""
        variances = self._variances()
        explained = self._covariance[runs, self._rows] ** 2 / variances[runs, None]
        return np.sqrt(np.clip(1 - explained / variances[self._rows], 0, 1))

    def gains(self) -> Floats:
        return (1 - self._left(slice(None))) @ self._shares

    def observe(self, k: int) -> None:
        self._shares = self._shares * self._left(slice(k, k + 1))[0]
        row = self._covariance[k]
        self._covariance = self._covariance - np.outer(row, row) / self._variances()[k]
