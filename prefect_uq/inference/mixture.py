"""A mixture of normal distributions, fitted to draws by expectation and maximisation.

The fit only shapes the sampler's proposals, so it need not be exact. Components are added by
splitting each one in two, for as long as draws that were held out become likelier.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_uq.arrays import TINY, Floats

# A mixture has at most this many components.
_MAX_COMPONENTS = 32
# A component needs this many draws, plus a few for each dimension, or it is dropped.
_MIN_DRAWS = 6
# A component is split only if it has this many times the draws that it needs.
_SPLIT_FACTOR = 5
# The rounds of expectation and maximisation after each split.
_ROUNDS = 6
# Splitting goes on while it adds this much to the mean log density of the held-out draws.
_MIN_GAIN = 0.03
# One in this many draws is held out.
_HELD_OUT_STRIDE = 4
# This share of each dimension's variance over all draws is added, to keep covariances definite.
_JITTER = 1e-12


@dataclass(frozen=True)
class Mixture:
    weights: Floats  # (components,)
    means: Floats  # (components, dimensions)
    roots: Floats  # the lower Cholesky factor of each component's covariance

    @cached_property
    def _whiteners(self) -> Floats:
        return np.ascontiguousarray(np.linalg.inv(self.roots).transpose(0, 2, 1))

    def squared_distances(self, x: Floats) -> Floats:
        """Return each row's squared Mahalanobis distance from each component, (components, n)."""
        whitened = (x - self.means[:, None]) @ self._whiteners
        return np.asarray(np.einsum("knd,knd->kn", whitened, whitened), float)

    @cached_property
    def log_peaks(self) -> Floats:
        """Each component's weighted log density at its mean, up to a shared constant."""
        return np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each row's log density, and the components' shares of it, as (components, n)."""
        logs = self.log_peaks[:, None] - 0.5 * self.squared_distances(x)
        top = logs.max(axis=0)
        densities = np.exp(np.maximum(logs - top, -700))
        total = densities.sum(axis=0)
        return top + np.log(total), densities / total

    def joined(self, other: "Mixture", weight: float) -> "Mixture":
        """Return the mixture of this one and another, which has the given weight."""
        return Mixture(
            np.r_[(1 - weight) * self.weights, weight * other.weights],
            np.vstack([self.means, other.means]),
            np.vstack([self.roots, other.roots]),
        )

    def refitted(self, x: Floats, rounds: int = _ROUNDS) -> "Mixture":
        mixture = self
        for _ in range(rounds):
            mixture = _from_memberships(x, mixture.evaluate(x)[1])
        return mixture


def fit_mixture(x: Floats) -> Mixture:
    """Fit a mixture to draws. Rows that are copies of each other should be neighbours."""
    # Neighbouring rows are held out together, so that a draw is not tested against its own copy.
    is_held_out = np.arange(len(x)) // 8 % _HELD_OUT_STRIDE == 0
    training, held_out = x[~is_held_out], x[is_held_out]
    best = mixture = _from_memberships(training, np.ones((1, len(training))))
    best_score, misses = _score(best, held_out), 0
    # One split that gains nothing is forgiven, since a ring, say, is no better as two halves.
    while 2 * len(mixture.weights) <= _MAX_COMPONENTS and misses < 2:
        mixture = _split(mixture, training).refitted(training)
        misses += 1
        if (score := _score(mixture, held_out)) > best_score + _MIN_GAIN:
            best, best_score, misses = mixture, score, 0
        elif score < best_score - _MIN_GAIN:
            break
    return best.refitted(x, 1)


def _score(mixture: Mixture, x: Floats) -> float:
    return float(mixture.evaluate(x)[0].mean())


def _needed(dimensions: int) -> int:
    return _MIN_DRAWS + 2 * dimensions


def _from_memberships(x: Floats, memberships: Floats) -> Mixture:
    counts = memberships.sum(axis=1)
    kept = counts >= min(_needed(x.shape[1]), counts.max())
    memberships, counts = memberships[kept], counts[kept]
    means = memberships @ x / counts[:, None]
    deviations = (x - means[:, None]) * np.sqrt(memberships / counts[:, None])[:, :, None]
    covariances = deviations.transpose(0, 2, 1) @ deviations
    covariances += np.diag(_JITTER * (x.var(axis=0) + _JITTER))
    return Mixture(counts / counts.sum(), means, np.asarray(np.linalg.cholesky(covariances), float))


def _split(mixture: Mixture, x: Floats) -> Mixture:
    """Cut each large component in two, across the direction in which it is least like a normal.

    The candidates are its principal axes. A gap shows as a low fourth moment along an axis, and a
    tail as a high third moment. The longest axis is favoured, since a bent ridge is cut across it.
    """
    parts = []
    for mean, root, members in zip(
        mixture.means, mixture.roots, mixture.evaluate(x)[1], strict=True
    ):
        if members.sum() < _SPLIT_FACTOR * _needed(x.shape[1]):
            parts.append(members)
            continue
        axes, sizes, _ = np.linalg.svd(root)
        along, weights = (x - mean) @ axes / (sizes + TINY), members / members.sum()
        squares = along**2
        # An axis also counts if the spread across it changes along it, as on a bent ridge.
        bends = (((along * weights[:, None]).T @ squares) ** 2).sum(axis=0)
        flatness = np.maximum(3 - weights @ squares**2, 0)
        is_above = along[:, np.argmax(bends + flatness**2)] > 0
        parts += [members * is_above, members * ~is_above]
    return _from_memberships(x, np.array(parts))
