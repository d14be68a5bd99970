"""The learning function: choosing the runs that narrow the probabilities' intervals most.

A sampled point is *undecided* if the margin's band there contains zero, so that it may lie on
either side of the limit. These points cause the width of the interval, and they are also the
candidates for new runs. A run at x multiplies the band at x' by √(1 − ρ²), where ρ is the
correlation between Kriging's errors at the two points. The gain of a run is therefore

    Σ weight(x') · (1 − √(1 − ρ²)),   summed over the undecided points x'.

If the run will tell only its side, ρ² is multiplied by the share of the variance that this removes.

A batch is chosen greedily. That is possible because the correlations after a run do not depend on
its result.

Source: the manual of the R package mistral (`AKMCS`) describes active learning among the samples
that Kriging cannot classify. It picks the single most uncertain sample, not the largest gain.
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.reliability.margin import Margin, Surrogate
from prefect_uq.reliability.probability import SampledProbability
from prefect_uq.reliability.sampling import resample

# The number of candidate points, which is divided equally among the limits.
_CANDIDATES = 512
# One batch is aimed at no more than this many limits, those with the widest intervals.
_MAX_LIMITS = 4
# A limit's weight is its relative error, capped at this value so that none gets all the runs.
_MAX_LIMIT_WEIGHT = 1.0


def narrowing_runs(
    limits: Sequence[tuple[Margin, SampledProbability]], count: int, taken: Floats
) -> Floats:
    """Return the normal scores of up to `count` runs that would narrow these limits' intervals.

    `taken` has the scores of runs that are already planned or that have failed. They are treated
    as if their results were known, so that the new runs are not placed next to them.
    """
    widest = sorted(limits, key=lambda limit: -limit[1].error)[:_MAX_LIMITS]
    parts = [undecided_points(found, _CANDIDATES // len(widest)) for _, found in widest]
    candidates = np.vstack([taken, *(u[:, : taken.shape[1]] for u, _ in parts)])
    uncertainties, start = [], len(taken)
    for (margin, found), (u, shares) in zip(widest, parts, strict=True):
        rows = slice(start, start := start + len(shares))
        for surrogate in margin.surrogates if len(u) else ():
            # A surrogate can only decide the points about which it is itself in doubt.
            weights = shares * surrogate.band(u).is_undecided * min(found.error, _MAX_LIMIT_WEIGHT)
            if weights.any():
                uncertainties.append(_Uncertainty(surrogate, candidates, rows, weights))
    if not uncertainties:
        return candidates[:0]
    chosen = list(range(len(taken)))
    for k in range(min(len(taken) + count, len(candidates))):
        if k >= len(taken):
            gains = np.sum([uncertainty.gains() for uncertainty in uncertainties], axis=0)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
        for uncertainty in uncertainties:
            uncertainty.add_run(chosen[k])
    return candidates[chosen[len(taken) :]]


def undecided_points(found: SampledProbability, count: int) -> tuple[Floats, Floats]:
    """Return up to `count` sampled points that may lie on either side of the limit.

    The second result is the share of the undecided probability that each point represents.
    """
    weights = found.weights * found.band.is_undecided
    if not weights.any():
        return found.u[:0], weights[:0]
    rows, copies = np.unique(resample(weights, count), return_counts=True)
    return found.u[rows], copies / count


class _Uncertainty:
    """What remains uncertain about one surrogate while the runs of a batch are chosen.

    The `candidates` are those of all limits. `rows` selects this limit's own undecided points among
    them, and `weights` says how much each of those adds to its interval.
    """

    def __init__(
        self, surrogate: Surrogate, candidates: Floats, rows: slice, weights: Floats
    ) -> None:
        self._prediction = surrogate.joint_prediction(candidates)
        self._information = surrogate.information(candidates)
        self._rows, self._weights = rows, weights

    def gains(self) -> Floats:
        """Return, for each candidate, how much of the weighted band a run there would remove."""
        return (1 - self._remaining_shares(slice(None))) @ self._weights

    def add_run(self, candidate: int) -> None:
        """Shrink the bands as a run at this candidate would."""
        self._weights = self._weights * self._remaining_shares(slice(candidate, candidate + 1))[0]
        self._prediction = self._prediction.given_run(candidate, self._information[candidate])

    def _remaining_shares(self, runs: slice) -> Floats:
        """Return the share of the band at each undecided point that each run would leave."""
        variances = self._prediction.run_variance
        gains = (self._information / variances)[runs, None]
        explained = self._prediction.covariance[runs, self._rows] ** 2 * gains
        return np.sqrt(np.clip(1 - explained / variances[self._rows], 0, 1))
