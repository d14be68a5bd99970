"""The inputs as independent standard normal scores, in which rare events are sampled."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.space import Space, inside_cube

# An input is never set further out than this, which has a probability of 1e-12.
FURTHEST = 7.0
# Each input's coordinates are tabulated at this many scores, as SciPy's quantiles are slow.
_STEPS = 8192


class Scores:
    """`copula` is the correlation matrix of the sampled inputs' own scores."""

    def __init__(self, space: Space, copula: Floats) -> None:
        self.space, self.d = space, len(copula)
        self._root = np.linalg.cholesky(copula)
        self._is_correlated = np.count_nonzero(copula) > self.d
        self._step = 2 * FURTHEST / _STEPS
        middles = (np.arange(_STEPS) + 0.5) * self._step - FURTHEST
        table = space.from_unit(np.tile(ndtr(middles)[:, None], self.d))
        self._table = table.transpose(1, 0, 2).reshape(space.d * _STEPS, -1)

    def own(self, u: Floats) -> Floats:
        """Return each input's own score (n, d), which has the inputs' dependence."""
        u = u[:, : self.d]
        return np.clip(u @ self._root.T if self._is_correlated else u, -FURTHEST, FURTHEST)

    def unit(self, u: Floats) -> Floats:
        return ndtr(self.own(u))

    def of_unit(self, unit: Floats) -> Floats:
        """Invert `unit`."""
        return solve_triangular(self._root, ndtri(inside_cube(unit)).T, lower=True).T

    def points(self, u: Floats) -> Floats:
        """Return the surrogates' points. Columns of `u` past the inputs' are passed over."""
        steps = np.zeros((len(u), self.space.d), np.intp)
        steps[:, : self.d] = np.minimum((self.own(u) + FURTHEST) / self._step, _STEPS - 1)
        return self._table.take(steps + _STEPS * np.arange(self.space.d), axis=0)
