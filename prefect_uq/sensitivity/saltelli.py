"""Sobol' indices from a Saltelli design, with their sampling error.

A and B are independent samples of the inputs. AB_k is A with the inputs of term k taken from B,
and BA_k the reverse. First-order indices use Saltelli's estimator, totals Jansen's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Model

# Where one point carries more than this share of the variance, the tail has not been sampled and a
# jackknife cannot see what is missing. Intervals then reach at least this multiple of the excess.
_LARGEST_FAIR_SHARE, _PER_EXCESS_SHARE = 0.004, 3


def pooled(per_element: Floats) -> Floats:
    """Put the sum over an output's elements, which lie along the last axis, before them."""
    return np.concatenate([per_element.sum(axis=-1, keepdims=True), per_element], axis=-1)


class Design(NamedTuple):
    """Outputs at A and B (n, r), AB (terms, n, r) and, for second order, BA (factors, n, r)."""

    a: Floats
    b: Floats
    ab: Floats
    ba: Floats | None = None

    @staticmethod
    def evaluate(
        model: Model, a: Floats, b: Floats, terms: Sequence[Sequence[int]], paired_terms: int
    ) -> Floats:
        """Return a model's outputs at A, each AB, B and each BA, stacked."""
        # B and BA are A with more inputs moved, so one call shares a model's work among them all.
        every = range(a.shape[1])
        reverse = [[i for i in every if i not in term] for term in terms[:paired_terms]]
        return model.mixed(a, b, [[], *terms, every, *reverse])

    @classmethod
    def of(cls, stacked: Floats, terms: int) -> "Design":
        ba = stacked[terms + 2 :]
        return cls(stacked[0], stacked[terms + 1], stacked[1 : terms + 1], ba if len(ba) else None)


@dataclass(frozen=True)
class Estimate:
    """Indices with their 95% intervals. NaN where the output does not vary."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def around(cls, value: Floats, half_width: Floats) -> "Estimate":
        value = np.clip(value, 0, 1)
        return cls.between(value, value - half_width, value + half_width)

    @classmethod
    def between(cls, value: Floats, low: Floats, high: Floats) -> "Estimate":
        """An estimator can leave [0, 1], but the true index cannot."""
        return cls(np.clip(value, 0, 1), np.clip(low, 0, 1), np.clip(high, 0, 1))

    @property
    def half_width(self) -> Floats:
        return np.maximum(self.value - self.low, self.high - self.value)


@dataclass(frozen=True)
class Indices:
    """Column 0 of `first` and `total`, (terms, 1 + m), weights the m elements by variance.

    `second` is variance-weighted and shaped (factors, factors, 1), with NaN on its diagonal.
    `noise`, of shape (1,), is the share of the variance that remains when all inputs are fixed.
    """

    first: Estimate
    total: Estimate
    second: Estimate | None
    mean: Floats
    variance: Floats
    noise: Estimate | None = None
    # The least reach of every interval, where single points carry much of the variance.
    tail_error: float = 0.0
    # The kinds of shapley.py, each (d, 1), and whether they count towards `widest`.
    by_input: dict[str, Estimate] = field(default_factory=dict)
    by_input_counts: bool = False

    def changed(self, change: Callable[[Estimate], Estimate]) -> "Indices":
        """Return these with each kind of index changed."""
        return replace(
            self,
            first=change(self.first),
            total=change(self.total),
            second=self.second and change(self.second),
            noise=self.noise and change(self.noise),
            by_input={kind: change(found) for kind, found in self.by_input.items()},
        )

    def widened(self, by: Callable[[Floats], Floats | float]) -> "Indices":
        """Move both ends of each interval outwards, by a function of the index."""
        return self.changed(
            lambda e: Estimate.between(e.value, e.low - by(e.value), e.high + by(e.value))
        )

    def at_least(self, reach: float) -> "Indices":
        return self.changed(
            lambda e: Estimate.between(
                e.value, np.minimum(e.low, e.value - reach), np.maximum(e.high, e.value + reach)
            )
        )

    @property
    def widest(self) -> float:
        """The furthest that an end of a variance-weighted interval lies from its index."""
        counted = self.by_input.values() if self.by_input_counts else ()
        kinds = filter(None, (self.first, self.total, self.second, *counted))
        parts = [kind.half_width[..., 0].ravel() for kind in kinds]
        return float(np.fmax.reduce(np.concatenate(parts)))


def variance_parts(design: Design, loadings: Floats | None, blocks: int = 1) -> list[Floats]:
    """Return the sums, over each block of rows, behind the variance and each kind of index.

    The shapes are (blocks, 1 + m), then (blocks, terms, 1 + m) for first order and total, and if
    there is a BA, (blocks, factors, factors, 1) for second order.
    """
    mean = (design.a.mean(axis=0) + design.b.mean(axis=0)) / 2
    a, b, change = design.a - mean, design.b - mean, design.ab - design.a

    def sums(p: Floats, q: Floats) -> Floats:
        if loadings is None:
            return pooled((p * q).sum(axis=-2))
        return pooled(((np.swapaxes(p, -1, -2) @ q) @ loadings * loadings).sum(axis=-2))

    edges = np.linspace(0, len(a), min(blocks, len(a)) + 1).astype(int)
    pieces = [slice(*ends) for ends in pairwise(edges)]
    parts = [
        np.stack([(sums(a[p], a[p]) + sums(b[p], b[p])) / 2 for p in pieces]),
        np.stack([sums(b[p], change[:, p]) for p in pieces]),
        np.stack([sums(change[:, p], change[:, p]) / 2 for p in pieces]),
    ]
    if design.ba is not None:
        k, reverse = len(design.ba), _weighted(design.ba - design.b, loadings)
        pairs = np.stack(
            [np.tensordot(reverse[:, p], change[:k, p], ([1, 2], [1, 2])) for p in pieces]
        )
        pairs = (pairs + np.swapaxes(pairs, 1, 2)) / 2
        pairs[:, np.arange(k), np.arange(k)] = np.nan
        parts.append(pairs[..., None])
    return parts


def _weighted(components: Floats, loadings: Floats | None) -> Floats:
    """Return what, multiplied by other components, sums the products over all elements."""
    return components if loadings is None else components @ (loadings @ loadings.T)


def estimate(
    a: Floats,
    b: Floats,
    ab: Floats,
    ba: Floats | None = None,
    *,
    loadings: Floats | None = None,
    blocks: int,
    again: Floats | None = None,
) -> Indices:
    """Estimate indices from outputs at A and B (n, r), AB (terms, n, r) and BA (factors, n, r).

    The factors are the first terms. With `loadings` (r, m) the outputs are components of m
    elements. Intervals come from a jackknife over `blocks` consecutive pieces of the rows.
    `again` has a noisy simulator's outputs at A with other seeds, as every AB has too.
    """
    mean = (a.mean(axis=0) + b.mean(axis=0)) / 2
    variance, first, total, *pairs = variance_parts(Design(a, b, ab, ba), loadings, blocks)
    largest = max((_weighted(f - mean, loadings) * (f - mean)).sum(axis=1).max() for f in (a, b))
    largest_share = largest / max(2 * variance[:, 0].sum(), TINY)
    floor = _PER_EXCESS_SHARE * (largest_share - _LARGEST_FAIR_SHARE)
    noise = None
    if again is not None:
        # A change of seeds alone has a total index, which is also part of every other.
        of_seeds = variance_parts(Design(a, b, again[None]), loadings, blocks)[2]
        total, noise = total - of_seeds, ratio(of_seeds[:, 0, :1], variance[:, :1], floor)
    return Indices(
        ratio(first, variance[:, None], floor),
        ratio(total, variance[:, None], floor),
        ratio(pairs[0], variance[:, None, None, :1], floor) if pairs else None,
        mean if loadings is None else mean @ loadings,
        variance.sum(axis=0)[1:] / len(a),
        noise,
        max(float(floor), 0.0),
    )


def ratio(parts: Floats, whole: Floats, floor: float) -> Estimate:
    """Divide the sums over the first axis, and jackknife the quotient."""
    k = len(parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = parts.sum(axis=0) / whole.sum(axis=0)
        without = (parts.sum(axis=0) - parts) / (whole.sum(axis=0) - whole)
        half_width = stats.t.ppf(0.975, k - 1) * np.sqrt(k - 1) * without.std(axis=0)
    value[~np.isfinite(value)] = np.nan
    return Estimate.around(value, np.maximum(np.nan_to_num(half_width, nan=1, posinf=1), floor))
