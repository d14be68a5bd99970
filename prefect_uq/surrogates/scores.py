"""The inputs as normal scores, in which rare events and conditional values are drawn."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.space import VALUE, Space, inside_cube

# An input is never set further out than this, which has a probability of 1e-12.
FURTHEST = 7.0
# Each input's coordinates are tabulated at this many scores, as SciPy's quantiles are slow.
_STEPS = 8192
_STEP = 2 * FURTHEST / _STEPS


class Scores:
    """Each sampled input has its own score z, and `copula` is their correlation matrix.

    The scores u are independent, and give z its dependence through the copula's Cholesky factor.
    `quantiles` turns probabilities (n, d) into the inputs' values.
    """

    def __init__(self, space: Space, copula: Floats, quantiles: Callable[[Floats], Floats]) -> None:
        self.space, self.copula, self.d = space, copula, len(copula)
        self._root = np.linalg.cholesky(copula)
        self.is_correlated = np.count_nonzero(copula, axis=1) > 1
        middles = (np.arange(_STEPS) + 0.5) * _STEP - FURTHEST
        table = space.from_values(quantiles(np.tile(ndtr(middles)[:, None], self.d)))
        self._table = table.transpose(1, 0, 2).reshape(space.d * _STEPS, -1)

    def correlated(self, u: Floats) -> Floats:
        """Return z (n, d). Columns of `u` past the inputs' are passed over."""
        u = u[:, : self.d]
        return np.clip(u @ self._root.T if self.is_correlated.any() else u, -FURTHEST, FURTHEST)

    def unit(self, u: Floats) -> Floats:
        return ndtr(self.correlated(u))

    def from_unit(self, unit: Floats) -> Floats:
        """Invert `unit`."""
        return solve_triangular(self._root, ndtri(inside_cube(unit)).T, lower=True).T

    own = correlated  # former name
    of_unit = from_unit  # former name

    def points(self, u: Floats) -> Floats:
        return self.points_at(self.correlated(u))

    def points_at(self, z: Floats) -> Floats:
        """Return the surrogates' points at the inputs' own scores."""
        steps = np.zeros((len(z), self.space.d), np.intp)
        steps[:, : self.d] = _steps(z)
        return self._table.take(steps + _STEPS * np.arange(self.space.d), axis=0)

    def cell(self, column: int, z: Floats) -> tuple[Floats, Floats]:
        """Return the least and greatest scores that give a discrete input the same values as z."""
        values = self._table[column * _STEPS : (column + 1) * _STEPS, VALUE]
        here = values[_steps(z)]
        ends = np.searchsorted(values, here, "left"), np.searchsorted(values, here, "right")
        return ends[0] * _STEP - FURTHEST, ends[1] * _STEP - FURTHEST


def _steps(z: Floats) -> Ints:
    return np.clip((z + FURTHEST) / _STEP, 0, _STEPS - 1).astype(np.intp)
