"""Sobol' indices from a Saltelli design, with jackknife intervals for their sampling error.

A term is an input, or a group of inputs, that gets an index. A and B are independent samples of the
inputs, each of n rows. AB_k is A with the inputs of term k taken from B, and BA_k is B with them
taken from A. With f the centred output and V its variance, the estimators are

    first order    mean(f(B) (f(AB_k) − f(A))) / V                       Saltelli's [1]
    total          mean((f(AB_k) − f(A))²) / 2V                          Jansen's [1]
    second order   mean((f(BA_i) − f(B)) (f(AB_j) − f(A))) / V, averaged with i and j exchanged

An output has m elements, and m is 1 for a scalar. It may be given as r principal components, which
the `loadings` (r, m) turn into elements. A pooled index describes the whole output: it sums the
partial variances, and the variances, over the elements before it divides. Throughout this package,
an axis of length 1 + m holds the pooled value first and then the value of each element.

[1] The documentation of `scipy.stats.sobol_indices`, which takes these estimators from Saltelli et
    al. (2010), Computer Physics Communications 181(2), 259–270.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from prefect_uq.arrays import TINY, Floats
from prefect_uq.surrogates.base import Model

# If a single point contributes more than this share of the variance, the output has a heavy tail
# that is poorly sampled, and the jackknife understates the error.
_MAX_POINT_SHARE = 0.004
# Every half-width is then at least this multiple of the amount by which that share is exceeded.
_HALF_WIDTH_PER_EXCESS_SHARE = 3


def pooled(per_element: Floats) -> Floats:
    """Prepend the sum over an output's elements to the last axis: (..., m) becomes (..., 1 + m)."""
    return np.concatenate([per_element.sum(axis=-1, keepdims=True), per_element], axis=-1)


class SaltelliOutputs(NamedTuple):
    """The outputs at the matrices of a Saltelli design.

    `a` and `b` (n, r) hold r output values at each row of two independent samples, A and B. A term
    is an input, or a group of inputs, that gets an index. `ab` (terms, n, r) is for A with each
    term's inputs taken from B, and `ba` is for the reverse. `ba` is needed only for second-order
    indices. It covers the first `paired_terms` terms, and has shape (paired_terms, n, r).
    """

    a: Floats
    b: Floats
    ab: Floats
    ba: Floats | None = None

    @staticmethod
    def evaluate(
        model: Model, a: Floats, b: Floats, terms: Sequence[Sequence[int]], paired_terms: int
    ) -> Floats:
        """Return the model's outputs at A, each AB, B and each BA, stacked in that order.

        `terms` lists sets of input columns. Each has an AB, which is A with those columns taken
        from B. The first `paired_terms` also have a BA, which is B with those columns taken from A.
        """
        # B and each BA are also A with some columns taken from B. Asking for all the matrices in
        # one call lets the model reuse the work that they have in common.
        every = range(a.shape[1])
        reverse = [[i for i in every if i not in term] for term in terms[:paired_terms]]
        return model.mixed(a, b, [[], *terms, every, *reverse])

    @classmethod
    def of(cls, stacked: Floats, terms: int) -> "SaltelliOutputs":
        """Split the stack that `evaluate` returns, given the number of AB matrices in it."""
        ba = stacked[terms + 2 :]
        return cls(stacked[0], stacked[terms + 1], stacked[1 : terms + 1], ba if len(ba) else None)


@dataclass(frozen=True)
class IndexEstimate:
    """Sensitivity indices with their 95% intervals. They are NaN where the output is constant."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def around(cls, value: Floats, half_width: Floats) -> "IndexEstimate":
        """Return symmetric intervals about `value`, clipped to [0, 1]."""
        value = np.clip(value, 0, 1)
        return cls.between(value, value - half_width, value + half_width)

    @classmethod
    def between(cls, value: Floats, low: Floats, high: Floats) -> "IndexEstimate":
        """Return the values and intervals clipped to [0, 1], where every true index lies."""
        return cls(np.clip(value, 0, 1), np.clip(low, 0, 1), np.clip(high, 0, 1))

    @property
    def half_width(self) -> Floats:
        """The distance from each value to the further end of its interval."""
        return np.maximum(self.value - self.low, self.high - self.value)


@dataclass(frozen=True)
class Indices:
    """All the sensitivity indices of one output.

    The output has m elements, and m is 1 for a scalar. A term is an input, or a group of inputs,
    that gets an index. A pooled index describes the whole output, by summing variances over the
    elements before dividing.

    Attributes
    ----------
    first, total
        First-order and total indices, of shape (terms, 1 + m): pooled, and then by element.
    second
        Pooled second-order indices, of shape (paired_terms, paired_terms, 1), with NaN on the
        diagonal. None if they were not asked for.
    mean, variance
        The mean and the variance of each element, of shape (m,).
    noise
        For a noisy simulator, the share of the variance that remains when all inputs are fixed, of
        shape (1,).
    tail_error
        The minimum half-width that was applied because a single point contributes much of the
        variance. It is zero if no point does.
    by_input
        Shapley effects, and full first-order and independent total indices, by their names in
        `shapley.KINDS`. Each has shape (d, 1) for d inputs.
    by_input_counts
        Whether `widest` takes the `by_input` indices into account.
    """

    first: IndexEstimate
    total: IndexEstimate
    second: IndexEstimate | None
    mean: Floats
    variance: Floats
    noise: IndexEstimate | None = None
    tail_error: float = 0.0
    by_input: dict[str, IndexEstimate] = field(default_factory=dict)
    by_input_counts: bool = False

    def changed(self, change: Callable[[IndexEstimate], IndexEstimate]) -> "Indices":
        """Return a copy with `change` applied to every kind of index that is present."""
        return replace(
            self,
            first=change(self.first),
            total=change(self.total),
            second=self.second and change(self.second),
            noise=self.noise and change(self.noise),
            by_input={kind: change(found) for kind, found in self.by_input.items()},
        )

    def widened(self, by: Callable[[Floats], Floats | float]) -> "Indices":
        """Return a copy in which both ends of each interval move outwards by ``by(index)``."""
        return self.changed(
            lambda e: IndexEstimate.between(e.value, e.low - by(e.value), e.high + by(e.value))
        )

    def at_least(self, half_width: float) -> "Indices":
        """Return a copy in which each interval extends at least `half_width` to either side."""
        return self.changed(
            lambda e: IndexEstimate.between(
                e.value,
                np.minimum(e.low, e.value - half_width),
                np.maximum(e.high, e.value + half_width),
            )
        )

    @property
    def widest(self) -> float:
        """The largest half-width among the indices of the whole output, shown as `index_error`."""
        counted = self.by_input.values() if self.by_input_counts else ()
        kinds = filter(None, (self.first, self.total, self.second, *counted))
        parts = [kind.half_width[..., 0].ravel() for kind in kinds]
        return float(np.fmax.reduce(np.concatenate(parts)))


def variance_sums(
    design: SaltelliOutputs, loadings: Floats | None, blocks: int = 1
) -> list[Floats]:
    """Return the sums over rows that estimate the variance and each index's numerator.

    The rows are cut into consecutive `blocks`, each summed separately for the jackknife. The list
    holds the sums for the variance (blocks, 1 + m), and for the first-order and the total indices
    (blocks, terms, 1 + m). If the design has BA matrices, those for the second-order indices
    (blocks, paired_terms, paired_terms, 1) follow.

    An axis of length 1 + m has the total over the output's m elements, and then each element's own
    sum. A term is an input, or a group of inputs, that gets an index. `loadings` (r, m) turn the
    outputs into elements, if they are given as r principal components.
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
        k, reverse = len(design.ba), _pooling_weighted(design.ba - design.b, loadings)
        pairs = np.stack(
            [np.tensordot(reverse[:, p], change[:k, p], ([1, 2], [1, 2])) for p in pieces]
        )
        pairs = (pairs + np.swapaxes(pairs, 1, 2)) / 2
        pairs[:, np.arange(k), np.arange(k)] = np.nan
        parts.append(pairs[..., None])
    return parts


def _pooling_weighted(components: Floats, loadings: Floats | None) -> Floats:
    """Weight principal components so that a dot product of them sums over an output's elements.

    `loadings` (r, m) turn r components into m elements. Without forming those elements,
    ``weighted(p) @ q`` equals ``(p @ loadings) @ (q @ loadings)``.
    """
    return components if loadings is None else components @ (loadings @ loadings.T)


def sobol_indices(
    a: Floats,
    b: Floats,
    ab: Floats,
    ba: Floats | None = None,
    *,
    loadings: Floats | None = None,
    blocks: int,
    again: Floats | None = None,
) -> Indices:
    """Estimate Sobol' indices and their 95% intervals from the outputs at a Saltelli design.

    Parameters
    ----------
    a, b, ab, ba
        The outputs (n, r) at two independent samples A and B, with r values for each of n rows.
        `ab` stacks those at each AB, which is A with some inputs taken from B. `ba` stacks those at
        the reverse matrices, which only second-order indices need.
    loadings
        Of shape (r, m), if the outputs are r principal components of m elements.
    blocks
        The number of consecutive blocks of rows that the jackknife leaves out in turn.
    again
        For a noisy simulator, the outputs (n, r) at A with new random seeds. Every AB must have
        been run with new seeds too. The noise is then measured, and removed from the total indices.

    Examples
    --------
    The inputs of ``y = x0 + 2 * x1`` explain one fifth and four fifths of its variance.

    >>> a, b = np.random.default_rng(0).random((2, 10_000, 2))
    >>> ab = np.stack([np.where(from_b, b, a) for from_b in np.eye(2)])
    >>> slopes = np.array([[1.0], [2.0]])
    >>> sobol_indices(a @ slopes, b @ slopes, ab @ slopes, blocks=8).total.value[:, 0].round(1)
    array([0.2, 0.8])
    """
    mean = (a.mean(axis=0) + b.mean(axis=0)) / 2
    variance, first, total, *pairs = variance_sums(SaltelliOutputs(a, b, ab, ba), loadings, blocks)
    largest = max(
        (_pooling_weighted(f - mean, loadings) * (f - mean)).sum(axis=1).max() for f in (a, b)
    )
    largest_share = largest / max(2 * variance[:, 0].sum(), TINY)
    min_half_width = _HALF_WIDTH_PER_EXCESS_SHARE * (largest_share - _MAX_POINT_SHARE)
    noise = None
    if again is not None:
        # Every AB was run with new seeds, so each total index includes the noise. Changing only the
        # seeds measures that part, which is then subtracted.
        of_seeds = variance_sums(SaltelliOutputs(a, b, again[None]), loadings, blocks)[2]
        total, noise = (
            total - of_seeds,
            jackknife_ratio(of_seeds[:, 0, :1], variance[:, :1], min_half_width),
        )
    return Indices(
        jackknife_ratio(first, variance[:, None], min_half_width),
        jackknife_ratio(total, variance[:, None], min_half_width),
        jackknife_ratio(pairs[0], variance[:, None, None, :1], min_half_width) if pairs else None,
        mean if loadings is None else mean @ loadings,
        variance.sum(axis=0)[1:] / len(a),
        noise,
        max(float(min_half_width), 0.0),
    )


def jackknife_ratio(parts: Floats, whole: Floats, min_half_width: float) -> IndexEstimate:
    """Return ``sum(parts) / sum(whole)`` with a 95% jackknife interval.

    The sums run over the first axis, whose entries the jackknife leaves out in turn. The interval
    extends at least `min_half_width` to either side, and covers [0, 1] if the jackknife is
    undefined.
    """
    k = len(parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = parts.sum(axis=0) / whole.sum(axis=0)
        leave_one_out = (parts.sum(axis=0) - parts) / (whole.sum(axis=0) - whole)
        half_width = stats.t.ppf(0.975, k - 1) * np.sqrt(k - 1) * leave_one_out.std(axis=0)
    value[~np.isfinite(value)] = np.nan
    return IndexEstimate.around(
        value, np.maximum(np.nan_to_num(half_width, nan=1, posinf=1), min_half_width)
    )
