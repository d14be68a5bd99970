"""Conditional sampling under a Gaussian copula: redraw some inputs while the others stay fixed.

Inputs are represented by their normal scores z = L u, where L is the Cholesky factor of the
copula's correlation matrix and u is independent standard normal. L is triangular, so the first k
scores depend only on the first k entries of u. Taking those entries from one draw and the rest from
another therefore samples the remaining inputs given the first k. `shapley` needs such draws.

Under constraints, the free inputs of a block are drawn in that way until the constraints hold. The
fixed values come from an allowed point, so that takes at most 1 / share tries on average, where the
share is the allowed region's probability.
"""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats, Ints
from prefect_uq.samplers.allowed_region import AllowedRegion
from prefect_uq.samplers.shared_draws import shared_draw
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import inside_cube

# The number of Gibbs sweeps used when several correlated discrete inputs are fixed at once.
_GIBBS_SWEEPS = 6
# A discrete input's score stays this far inside the interval that maps to its value, so that
# rounding cannot turn it into the neighbouring value.
_EDGE_MARGIN = 1e-9
# Under constraints, a row first gets this number of tries divided by the share, and then ever more.
_FIRST_TRIES = 0.25
# It keeps its values after this number of tries divided by the share. Whatever the region's shape,
# that happens to at most 1 / (e × this number) of the rows.
_MAX_TRIES = 400
# About this many coordinates are tried at once, at least...
_MIN_VALUES_AT_ONCE = 2**13
# ...and at most.
_MAX_VALUES_AT_ONCE = 2**17


class ConditionalSampler:
    """Draws the normal scores of the inputs, given the values of some of them.

    An input's normal score is the standard normal value with the same cumulative probability.
    """

    def __init__(self, scores: Scores) -> None:
        self.scores = scores
        discrete = [axis.discrete for axis in scores.space.axes]
        # Fixing a discrete input confines its score only to an interval. That matters if the input
        # is correlated with others, whose draws must not depend on the exact score.
        self.is_correlated_discrete = scores.is_correlated & discrete[: scores.d]

    def draw(
        self, a: Floats, b: Floats, order: Ints, counts: Sequence[int], rng: np.random.Generator
    ) -> Floats:
        """For each k in `counts`, fix the first k inputs of `order` and redraw the others.

        `a` and `b` are independent draws (n, d) of the inputs, transformed to normal scores. The
        fixed inputs have their values from `a`. The others come from `b`, shifted as their
        correlation with the fixed inputs requires. Each result follows the inputs' joint
        distribution, and depends on `a` only through the fixed values. The results have shape
        (len(counts), n, d).
        """
        root = cholesky(self.scores.copula[np.ix_(order, order)], lower=True)
        a, b = a[:, order], b[:, order]
        difference = solve_triangular(root, (a - b).T, lower=True, check_finite=False).T
        result = np.empty((len(counts), *a.shape))
        for place, k in enumerate(counts):
            shift = difference[:, :k]
            if self.is_correlated_discrete[order[:k]].any():
                kept = self._redraw_discrete_scores(a[:, :k], order[:k], root[:k, :k], rng)
                shift = solve_triangular(root[:k, :k], (kept - b[:, :k]).T, lower=True).T
            result[place] = b + shift @ root[:, :k].T
        for region in self.scores.regions:
            places = np.flatnonzero(np.isin(order, region.columns))
            # The block's draws, by how many of its inputs are fixed. Other inputs do not move it.
            drawn = {0: b[:, places], len(places): a[:, places]}
            for rows, fixed in zip(result, np.searchsorted(places, counts).tolist(), strict=True):
                if fixed not in drawn:
                    start, own = a[:, places], order[places]
                    draw = partial(self._within, region, start, own, fixed, rng)
                    drawn[fixed] = shared_draw(draw, (region, *own, fixed), start, rng)
                rows[:, places] = drawn[fixed]
        return result[:, :, np.argsort(order)]

    def _within(
        self, region: AllowedRegion, a: Floats, order: Ints, fixed: int, rng: np.random.Generator
    ) -> Floats:
        """Keep the first `fixed` scores of allowed points `a`, and redraw the rest in the region.

        The columns of `a` and of the result are the region's inputs, in this `order`.
        """
        result, waiting, share = a.copy(), np.arange(len(a)), region.survey.share
        tries, spent = _FIRST_TRIES / share, 0
        while len(waiting) and spent < _MAX_TRIES / share:
            values = len(waiting) * len(order)
            each = ceil(np.clip(tries, _MIN_VALUES_AT_ONCE / values, _MAX_VALUES_AT_ONCE / values))
            z = self._proposals(np.repeat(a[waiting, :fixed].T, each, axis=1), order, rng)
            holds = region.holds(z[np.argsort(order)].T).reshape(len(waiting), each)
            found = np.flatnonzero(holds.any(axis=1))
            result[waiting[found]] = z[:, found * each + holds[found].argmax(axis=1)].T
            waiting, tries, spent = np.delete(waiting, found), 2 * tries, spent + each
        return result

    def _proposals(self, kept: Floats, order: Ints, rng: np.random.Generator) -> Floats:
        """Complete the scores (fixed, n) of the first inputs of `order`, ignoring constraints."""
        fixed = len(kept)
        free = rng.standard_normal((len(order) - fixed, kept.shape[1]))
        if not self.scores.is_correlated[order].any():
            return np.vstack([kept, free])
        root = cholesky(self.scores.copula[np.ix_(order, order)], lower=True)
        if self.is_correlated_discrete[order[:fixed]].any():
            kept = self._redraw_discrete_scores(kept.T, order[:fixed], root[:fixed, :fixed], rng).T
        independent = solve_triangular(root[:fixed, :fixed], kept, lower=True, check_finite=False)
        return np.vstack([kept, root[fixed:] @ np.vstack([independent, free])])

    def _redraw_discrete_scores(
        self, z: Floats, columns: Ints, root: Floats, rng: np.random.Generator
    ) -> Floats:
        """Redraw the scores of correlated discrete inputs without changing those inputs' values.

        `z` has the scores of the fixed inputs `columns`, and `root` is the Cholesky factor of their
        correlation matrix. Each Gibbs step draws one score from its normal distribution given the
        others, truncated to the interval that maps to the same discrete value.
        """
        z, precision = z.copy(), np.linalg.inv(root @ root.T)
        discrete = np.flatnonzero(self.is_correlated_discrete[columns])
        cells = np.array([self.scores.cell(columns[k], z[:, k]) for k in discrete])
        for _ in range(_GIBBS_SWEEPS if len(discrete) > 1 else 1):
            for k, cell in zip(discrete, cells, strict=True):
                mean = z[:, k] - z @ precision[k] / precision[k, k]
                spread = precision[k, k] ** -0.5
                low, high = ndtr((cell - mean) / spread)
                drawn = mean + spread * ndtri(inside_cube(rng.uniform(low, high)))
                z[:, k] = np.clip(drawn, cell[0] + _EDGE_MARGIN, cell[1] - _EDGE_MARGIN)
        return z
