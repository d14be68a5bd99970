"""The separate uses from which repeated measurements come, and the unknowns that they bring.

Inputs that are not learnt take one unknown value in each use of the measured thing. With few uses,
each one's values are sampled together with the learnt inputs, which is exact. With many, the uses
in which the same elements were measured form a *group*, and share one set of values; see
observed.py. A row w of *unknowns* has the d inputs' scores in the first group, and then the scores
of the inputs that are not learnt in each further group.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.inference.data import Measurements
from prefect_uq.inference.prior import Prior

# Each use is a group of its own if they have at most this many values to be sampled in all.
_MAX_SEPARATE_VALUES = 8


def groups_of(prior: Prior, measurements: Sequence[Measurements]) -> list[Ints]:
    """Return the group of each output's measurements. Groups are numbered from 0."""
    uses = [one.use_numbers() for one in measurements]
    if not (others := np.count_nonzero(~prior.is_learnt)):
        return [np.zeros(len(numbers), np.int64) for numbers in uses]
    distinct = np.unique(np.concatenate(uses))
    patterns: dict[object, int] = {}
    group_of = np.zeros(distinct.max() + 1, np.int64)
    for use in distinct:
        pairs = zip(measurements, uses, strict=True)
        measured = tuple(np.sort(one.elements[numbers == use]).tobytes() for one, numbers in pairs)
        key = use if len(distinct) * others <= _MAX_SEPARATE_VALUES else measured
        group_of[use] = patterns.setdefault(key, len(patterns))
    return [group_of[numbers] for numbers in uses]


class Unknowns:
    """The prior of the unknowns of so many groups."""

    def __init__(self, prior: Prior, groups: int) -> None:
        self.prior, others = prior, np.flatnonzero(~prior.is_learnt)
        # The input that each unknown belongs to, and where each group's d scores lie among them.
        self._inputs = np.r_[np.arange(prior.d), np.tile(others, groups - 1)]
        self.width = len(self._inputs)
        self._columns = np.tile(np.arange(prior.d), (groups, 1))
        self._columns[1:, others] = np.arange(prior.d, self.width).reshape(groups - 1, len(others))
        self.is_discrete: Bools = prior.is_discrete[self._inputs]

    def in_group(self, w: Floats, group: int) -> Floats:
        """Return the inputs' scores (n, d) in one group. Further columns of w are ignored."""
        return w[:, self._columns[group]]

    def in_every_group(self, w: Floats) -> list[Floats]:
        return [w[:, columns] for columns in self._columns]

    def alike(self, z: Floats) -> Floats:
        """Return the unknowns in which every group has the scores z."""
        return z[:, self._inputs]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        z = self.prior.draw(count, rng)
        w = self.alike(z)
        for columns in self._columns[1:]:
            w[:, columns] = self.prior.in_another_use(z, rng)
        return w

    @cached_property
    def whitener(self) -> Floats:
        """The matrix W for which the rows of ``w @ W`` are independent standard normal."""
        copula, learnt = self.prior.scores.copula, self.prior.is_learnt
        # Two groups are correlated only through the learnt inputs.
        shared = copula[:, learnt] @ np.linalg.solve(copula[np.ix_(learnt, learnt)], copula[learnt])
        covariance = shared[np.ix_(self._inputs, self._inputs)]
        for columns in self._columns:
            covariance[np.ix_(columns, columns)] = copula
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T, float)

    def log_density(self, w: Floats) -> Floats:
        """Return the log density up to a constant. It is minus infinity outside the constraints."""
        allowed = np.all([self.prior.allows(z) for z in self.in_every_group(w)], axis=0)
        return np.where(allowed, -0.5 * ((w @ self.whitener) ** 2).sum(axis=1), -np.inf)
