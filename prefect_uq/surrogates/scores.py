"""The inputs as normal scores, in which rare events and conditional values are sampled.

An input with the distribution function F has the normal score z = Φ⁻¹(F(x)). Under a Gaussian
copula the scores z are jointly normal, so z = L u, where L is the Cholesky factor of their
correlation matrix and the scores u are independent standard normal variables.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats, Ints
from prefect_uq.samplers.allowed_region import AllowedRegion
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
    of the inputs. `regions` say where any constraints hold. The conversions take no notice of them.
    """

    def __init__(
        self,
        space: Space,
        copula: Floats,
        quantiles: Callable[[Floats], Floats],
        regions: Sequence[AllowedRegion] = (),
    ) -> None:
        self.space, self.copula, self.d = space, copula, len(copula)
        self._root = np.linalg.cholesky(copula)
        self.is_correlated = np.count_nonzero(copula, axis=1) > 1
        self.regions, self.is_dependent = regions, self.is_correlated.copy()
        self.is_constrained = np.zeros(self.d, bool)
        for region in regions:
            self.is_constrained[region.columns] = True
            self.is_dependent[region.columns] = len(region.columns) > 1
        middles = (np.arange(_TABLE_ROWS) + 0.5) * _TABLE_STEP - MAX_SCORE
        table = space.from_values(quantiles(np.tile(ndtr(middles)[:, None], self.d)))
        self._table = table.transpose(1, 0, 2).reshape(space.d * _TABLE_ROWS, -1)

    def correlated(self, u: Floats) -> Floats:
        """Turn independent scores into correlated ones. Columns after the first d are ignored."""
        u = u[:, : self.d]
        return np.clip(u @ self._root.T if self.is_correlated.any() else u, -MAX_SCORE, MAX_SCORE)

    def joint(self, u: Floats) -> Floats:
        """Turn a sample of independent scores into one of z that also meets the constraints."""
        z = self.correlated(u)
        for region in self.regions:
            z[:, region.columns] = region.in_place_of(z[:, region.columns])
        return z

    def unit(self, u: Floats) -> Floats:
        """Turn independent scores into each input's cumulative probability."""
        return ndtr(self.correlated(u))

    def from_unit(self, unit: Floats) -> Floats:
        """Turn each input's cumulative probability into independent scores."""
        return self.independent(ndtri(inside_cube(unit)))

    def independent(self, z: Floats) -> Floats:
        """Turn correlated scores into independent ones."""
        return solve_triangular(self._root, z.T, lower=True).T

    def points(self, u: Floats) -> Floats:
        """Return the surrogates' points at the independent scores u."""
        return self.points_at(self.correlated(u))

    def points_at(self, z: Floats, is_narrow: bool = False) -> Floats:
        """Return the surrogates' points at the correlated scores z.

        `is_narrow` says that the scores may lie far closer together than draws of the inputs do.
        """
        rows = np.zeros((len(z), self.space.d), np.intp)
        rows[:, : self.d] = _table_rows(z)
        points = self._table.take(rows + _TABLE_ROWS * np.arange(self.space.d), axis=0)
        # Constraints can confine an input to a few rows of the table, so its rows are interpolated.
        for column in np.flatnonzero(self.is_constrained | is_narrow):
            if not self.space.axes[column].discrete:
                places = (z[:, column] + MAX_SCORE) / _TABLE_STEP - 0.5
                below = np.clip(places, 0, _TABLE_ROWS - 2).astype(np.intp)
                low, high = (self._table[column * _TABLE_ROWS + below + k] for k in (0, 1))
                points[:, column] = low + np.clip(places - below, 0, 1)[:, None] * (high - low)
        return points

    def cell(self, column: int, z: Floats) -> tuple[Floats, Floats]:
        """Return the range of scores over which a discrete input keeps the value it has at z."""
        values = self._table[column * _TABLE_ROWS : (column + 1) * _TABLE_ROWS, VALUE]
        here = values[_table_rows(z)]
        ends = np.searchsorted(values, here, "left"), np.searchsorted(values, here, "right")
        return ends[0] * _TABLE_STEP - MAX_SCORE, ends[1] * _TABLE_STEP - MAX_SCORE


def _table_rows(z: Floats) -> Ints:
    return np.clip((z + MAX_SCORE) / _TABLE_STEP, 0, _TABLE_ROWS - 1).astype(np.intp)
