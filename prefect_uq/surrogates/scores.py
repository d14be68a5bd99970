"""The inputs as normal scores, in which rare events and conditional values are sampled.

An input with the distribution function F has the normal score z = Φ⁻¹(F(x)). Under a Gaussian
copula the scores z are jointly normal, so z = L u, where L is the Cholesky factor of their
correlation matrix and the scores u are independent standard normal variables.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.space import VALUE, Space, inside_cube

# Scores are clipped to plus or minus this value, beyond which the probability is about 1e-12.
MAX_SCORE = 7.0
# Each input's coordinates are tabulated at this many scores, because SciPy's quantiles are slow.
_TABLE_ROWS = 8192
# The distance between two neighbouring scores in that table.
_TABLE_STEP = 2 * MAX_SCORE / _TABLE_ROWS


class Scores:
    """Converts between independent scores u, correlated scores z and the surrogates' points.

    `copula` is the correlation matrix of z. `quantiles` turns probabilities (n, d) into the values
    of the inputs.
    """

    def __init__(self, space: Space, copula: Floats, quantiles: Callable[[Floats], Floats]) -> None:
        self.space, self.copula, self.d = space, copula, len(copula)
        self._root = np.linalg.cholesky(copula)
        self.is_correlated = np.count_nonzero(copula, axis=1) > 1
        middles = (np.arange(_TABLE_ROWS) + 0.5) * _TABLE_STEP - MAX_SCORE
        table = space.from_values(quantiles(np.tile(ndtr(middles)[:, None], self.d)))
        self._table = table.transpose(1, 0, 2).reshape(space.d * _TABLE_ROWS, -1)

    def correlated(self, u: Floats) -> Floats:
        """Turn independent scores into correlated ones. Columns after the first d are ignored."""
        u = u[:, : self.d]
        return np.clip(u @ self._root.T if self.is_correlated.any() else u, -MAX_SCORE, MAX_SCORE)

    def unit(self, u: Floats) -> Floats:
        """Turn independent scores into each input's cumulative probability."""
        return ndtr(self.correlated(u))

    def from_unit(self, unit: Floats) -> Floats:
        """Turn each input's cumulative probability into independent scores."""
        return solve_triangular(self._root, ndtri(inside_cube(unit)).T, lower=True).T

    def points(self, u: Floats) -> Floats:
        """Return the surrogates' points at the independent scores u."""
        return self.points_at(self.correlated(u))

    def points_at(self, z: Floats) -> Floats:
        """Return the surrogates' points at the correlated scores z."""
        rows = np.zeros((len(z), self.space.d), np.intp)
        rows[:, : self.d] = _table_rows(z)
        return self._table.take(rows + _TABLE_ROWS * np.arange(self.space.d), axis=0)

    def cell(self, column: int, z: Floats) -> tuple[Floats, Floats]:
        """Return the range of scores over which a discrete input keeps the value it has at z."""
        values = self._table[column * _TABLE_ROWS : (column + 1) * _TABLE_ROWS, VALUE]
        here = values[_table_rows(z)]
        ends = np.searchsorted(values, here, "left"), np.searchsorted(values, here, "right")
        return ends[0] * _TABLE_STEP - MAX_SCORE, ends[1] * _TABLE_STEP - MAX_SCORE


def _table_rows(z: Floats) -> Ints:
    return np.clip((z + MAX_SCORE) / _TABLE_STEP, 0, _TABLE_ROWS - 1).astype(np.intp)
