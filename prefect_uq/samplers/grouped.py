"""Grouped Latin hypercubes: designs that grow in small groups, each a Latin hypercube itself.

A Latin design of n rows is doubled by cutting each of the d inputs into 2n strata, and putting new
points in the n strata that are still empty. The new rows are arranged so that each group of them is
Latin, and so is each aligned block of 2, 4, 8, ... groups [1]. The groups then make evenly spread
cross-validation folds, and a campaign can stop after any one of them.

[1] Sandia National Laboratories, "Group-Based Latin Hypercube Sample Construction for Improved
    Convergence and Cross-Validation Estimates" (slides).
"""

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import blocks, checks, optimizer
from prefect_uq.samplers.correlation import check_correlation, correct_correlation, correlated_rows
from prefect_uq.samplers.engine import DoublingEngine, Seed, jitter

# The valid values of the option `optimization`.
OPTIMIZATIONS = ("none", "maximin", "discrepancy", "random_search")
# With more inputs the discrepancy could overflow, as each input multiplies it by up to 1.5.
_MAX_DISCREPANCY_INPUTS = 1000


class GroupedLHS(DoublingEngine):
    """A Latin hypercube that grows a group at a time and never moves a point.

    Every aligned block of ``group_size * 2**k`` rows is a Latin hypercube of its own size. The
    seed fixes every row, however the calls to `random` divide them.

    Parameters
    ----------
    d : int
        Number of inputs.
    group_size : int
        Rows in the smallest Latin block.
    optimization : {None, "maximin", "discrepancy", "random_search"}
        "maximin" lowers φp with p = 10 (see `metrics.phi_p`), and "discrepancy" lowers the centred
        discrepancy, both by swapping values between rows. "random_search" keeps the best φp of 50
        random tries. New rows are optimised against all earlier ones. The effort for each row falls
        as the design grows, and doublings that end beyond 16,384 rows are not optimised.
    correlation : array_like of shape (d, d), optional
        Spearman correlations to induce, with the dependence of a Gaussian copula. The swaps that
        optimise the design then move only the uncorrelated columns.
    avoid : array_like of shape (m, d), optional
        Points in the unit cube that the optimisation treats as already in the design.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> engine = GroupedLHS(3, group_size=5, rng=0)
    >>> x = np.vstack([engine.random(5), engine.random(5)])
    >>> np.sort(np.floor(10 * x[:, 0]))
    array([0., 1., 2., 3., 4., 5., 6., 7., 8., 9.])
    """

    def __init__(
        self,
        d: int,
        *,
        group_size: int = 8,
        optimization: str | None = None,
        correlation: ArrayLike | None = None,
        avoid: ArrayLike | None = None,
        rng: Seed = None,
    ) -> None:
        super().__init__(d, rng=rng)
        self.group_size = checks.whole("group_size", group_size)
        checks.fits_in_memory(self.group_size, self.d)
        self._criterion = checks.choice(
            "optimization", "none" if optimization is None else optimization, OPTIMIZATIONS
        )
        if self._criterion == "discrepancy" and self.d > _MAX_DISCREPANCY_INPUTS:
            raise ValueError("The discrepancy overflows above 1,000 inputs. Optimise for maximin.")
        self._target = None if correlation is None else check_correlation(correlation, self.d)
        self._avoid = checks.points("avoid", [] if avoid is None else avoid, self.d, unit=True)

    def _double(self, stored: np.ndarray) -> np.ndarray:
        rng = self._stream(len(stored))
        if len(stored):
            strata, count = blocks.empty_strata(stored), 2 * len(stored)
        else:
            strata, count = np.tile(np.arange(self.group_size), (self.d, 1)), self.group_size

        def draw() -> np.ndarray:
            values = jitter(strata, count, rng)
            if self._target is not None:
                return correlated_rows(stored, values, self.group_size, self._target, rng)
            order = blocks.random_order(strata.shape[1], self.d, self.group_size, rng)
            return blocks.arrange(values, order)

        if self._criterion == "none" or count > optimizer.MAX_ROWS:
            return draw()
        if self._criterion == "random_search":
            return optimizer.best_of(draw, np.concatenate([self._avoid, stored]))
        new = optimizer.improve(
            draw(), stored, self._avoid, self.group_size, self._criterion, self._target, rng
        )
        if self._target is not None:
            correct_correlation(stored, new, self.group_size, self._target)
        return new
