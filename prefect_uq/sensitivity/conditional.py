"""Drawing some inputs again while the others keep their values, under a Gaussian copula."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import inside_cube

# Sweeps of Gibbs sampling, where several correlated discrete inputs are kept at once.
_SWEEPS = 6
# Keeps a score off the edge of its range, where rounding could give the next value.
_INSIDE = 1e-9


class Conditional:
    def __init__(self, scores: Scores) -> None:
        self.scores = scores
        discrete = [axis.discrete for axis in scores.space.axes]
        # A discrete value tells only a range for its score, and so less about its partners.
        self.is_coarse = scores.is_correlated & discrete[: scores.d]

    def keeping(
        self, a: Floats, b: Floats, order: Ints, counts: Sequence[int], rng: np.random.Generator
    ) -> Floats:
        """Return scores (counts, n, d) with a's values of the first so many inputs of `order`.

        The others are b's, moved as far as their dependence on the kept ones demands. If a and b
        are independent draws of the inputs, each result is one too, and shares nothing else with a.
        """
        root = cholesky(self.scores.copula[np.ix_(order, order)], lower=True)
        a, b = a[:, order], b[:, order]
        apart = solve_triangular(root, (a - b).T, lower=True, check_finite=False).T
        result = np.empty((len(counts), *a.shape))
        for place, k in enumerate(counts):
            shift = apart[:, :k]
            if self.is_coarse[order[:k]].any():
                kept = self._within_cells(a[:, :k], order[:k], root[:k, :k], rng)
                shift = solve_triangular(root[:k, :k], (kept - b[:, :k]).T, lower=True).T
            result[place] = b + shift @ root[:, :k].T
        return result[:, :, np.argsort(order)]

    def _within_cells(
        self, z: Floats, columns: Ints, root: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw the discrete inputs' scores again, among those that give the same values."""
        z, precision = z.copy(), np.linalg.inv(root @ root.T)
        coarse = np.flatnonzero(self.is_coarse[columns])
        cells = np.array([self.scores.cell(columns[k], z[:, k]) for k in coarse])
        for _ in range(_SWEEPS if len(coarse) > 1 else 1):
            for k, cell in zip(coarse, cells, strict=True):
                mean = z[:, k] - z @ precision[k] / precision[k, k]
                spread = precision[k, k] ** -0.5
                low, high = ndtr((cell - mean) / spread)
                drawn = mean + spread * ndtri(inside_cube(rng.uniform(low, high)))
                z[:, k] = np.clip(drawn, cell[0] + _INSIDE, cell[1] - _INSIDE)
        return z
