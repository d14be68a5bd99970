"""Sobol' indices from a Saltelli design, with their sampling error.

A and B are independent samples of the inputs. AB_k is A with the inputs of term k taken from B,
and BA_k the reverse. First-order indices use Saltelli's estimator, totals Jansen's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import stats

from prefect_uq.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """Indices with their 95% intervals. NaN where the output does not vary."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def around(cls, value: Floats, half_width: Floats) -> "Estimate":
        """An estimator can leave [0, 1], but the true index cannot."""
        value = np.clip(value, 0, 1)
        return cls(value, np.clip(value - half_width, 0, 1), np.clip(value + half_width, 0, 1))

    @property
    def half_width(self) -> Floats:
        return np.maximum(self.value - self.low, self.high - self.value)


@dataclass(frozen=True)
class Indices:
    """Column 0 of `first` and `total`, (terms, 1 + m), weights the m elements by variance.

    `second` is variance-weighted and shaped (factors, factors, 1), with NaN on its diagonal.
    """

    first: Estimate
    total: Estimate
    second: Estimate | None
    mean: Floats
    variance: Floats

    def widened(self, half_width: Callable[[Estimate], Floats]) -> "Indices":
        """Return the same indices with the half-widths that a function gives for each kind."""
        first, total = (Estimate.around(e.value, half_width(e)) for e in (self.first, self.total))
        second = self.second and Estimate.around(self.second.value, half_width(self.second))
        return replace(self, first=first, total=total, second=second)

    @property
    def widest(self) -> float:
        """The furthest that an end of a variance-weighted interval lies from its index."""
        parts = [e.half_width[..., 0].ravel() for e in (self.first, self.total, self.second) if e]
        return float(np.fmax.reduce(np.concatenate(parts)))


def estimate(
    a: Floats,
    b: Floats,
    ab: Floats,
    ba: Floats | None = None,
    *,
    loadings: Floats | None = None,
    blocks: int,
) -> Indices:
    """Estimate indices from outputs at A and B (n, r), AB (terms, n, r) and BA (factors, n, r).

    The factors are the first terms. With `loadings` (r, m) the outputs are components of m
    elements. Intervals come from a jackknife over `blocks` consecutive pieces of the rows.
    """
    mean = (a.mean(axis=0) + b.mean(axis=0)) / 2
    a, b, ab = a - mean, b - mean, ab - mean
    gram = None if loadings is None else loadings @ loadings.T

    def sums(p: Floats, q: Floats) -> Floats:
        if loadings is None:
            each = (p * q).sum(axis=-2)
        else:
            each = ((np.swapaxes(p, -1, -2) @ q) @ loadings * loadings).sum(axis=-2)
        return np.concatenate([each.sum(axis=-1, keepdims=True), each], axis=-1)

    def weighted(p: Floats) -> Floats:
        return p if gram is None else p @ gram

    edges = np.linspace(0, len(a), min(blocks, len(a)) + 1).astype(int)
    pieces = [slice(*ends) for ends in pairwise(edges)]
    ab -= a
    variance = np.stack([(sums(a[p], a[p]) + sums(b[p], b[p])) / 2 for p in pieces])
    first = np.stack([sums(b[p], ab[:, p]) for p in pieces])
    total = np.stack([sums(ab[:, p], ab[:, p]) / 2 for p in pieces])
    # Where one point carries much of the variance, the tail has not been sampled and the
    # jackknife cannot see what is missing.
    largest = max((weighted(f) * f).sum(axis=1).max() for f in (a, b))
    floor = 3 * (largest / max(2 * variance[:, 0].sum(), 1e-300) - 0.004)
    second = None
    if ba is not None:
        k, change = len(ba), weighted(ba - mean - b)
        pairs = np.stack([np.tensordot(change[:, p], ab[:k, p], ([1, 2], [1, 2])) for p in pieces])
        pairs = (pairs + np.swapaxes(pairs, 1, 2)) / 2
        pairs[:, np.arange(k), np.arange(k)] = np.nan
        second = _ratio(pairs[..., None], variance[:, None, None, :1], floor)
    return Indices(
        _ratio(first, variance[:, None], floor),
        _ratio(total, variance[:, None], floor),
        second,
        mean if loadings is None else mean @ loadings,
        variance.sum(axis=0)[1:] / len(a),
    )


def _ratio(parts: Floats, whole: Floats, floor: float) -> Estimate:
    """Divide the sums over the first axis, and jackknife the quotient."""
    k = len(parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = parts.sum(axis=0) / whole.sum(axis=0)
        without = (parts.sum(axis=0) - parts) / (whole.sum(axis=0) - whole)
        half_width = stats.t.ppf(0.975, k - 1) * np.sqrt(k - 1) * without.std(axis=0)
    value[~np.isfinite(value)] = np.nan
    return Estimate.around(value, np.maximum(np.nan_to_num(half_width, nan=1, posinf=1), floor))
