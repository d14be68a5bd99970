"""Polynomials that are orthonormal under each input's distribution, and their products.

Stieltjes's procedure builds the polynomials of one input by the three-term recurrence

    bₖ₊₁ pₖ₊₁(x) = (x − aₖ) pₖ(x) − bₖ pₖ₋₁(x),

where aₖ is the mean of x pₖ(x)², and bₖ₊₁ makes the mean of pₖ₊₁² equal to 1. The means are taken
over a grid of equally likely values, so any distribution will do. A uniform input gets the Legendre
polynomials.
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.space import Space

# A product of polynomials, as (input, degree) pairs sorted by input. The constant term is ().
Term = tuple[tuple[int, int], ...]

# The highest degree for a bounded input.
_MAX_DEGREE = 20
# The highest degree for an unbounded input, in whose tails higher degrees would diverge.
_MAX_UNBOUNDED_DEGREE = 6
# An input counts as unbounded if its grid extends beyond this many standard deviations. That of a
# uniform input ends at 1.73.
_UNBOUNDED_EXTENT = 2.5
_ALL_INPUTS = slice(None)


class Basis:
    """The orthonormal polynomials of every input. `degrees` has each input's highest degree."""

    def __init__(self, space: Space, scale: int) -> None:
        self.scale = scale
        grid = space.grid[:, :, scale]
        unbounded = np.abs(grid).max(axis=0) > _UNBOUNDED_EXTENT
        levels = np.array([len(np.unique(column)) for column in grid.T])
        self.degrees: Ints = np.minimum(
            np.where(unbounded, _MAX_UNBOUNDED_DEGREE, _MAX_DEGREE), levels - 1
        )
        # For each degree k, the columns aₖ and bₖ₊₁, with a row for each input.
        self.recurrence = []
        before, last, norm = np.zeros_like(grid), np.ones_like(grid), np.zeros(space.d)
        for degree in range(self.degrees.max()):
            centre = (grid * last**2).mean(axis=0)
            following = ((grid - centre) * last - norm * before) * (degree < self.degrees)
            norm = np.where(degree < self.degrees, np.sqrt((following**2).mean(axis=0)), 1.0)
            self.recurrence.append((centre[:, None], norm[:, None]))
            before, last = last, following / norm

    def table(
        self, points: Floats, degree: int = _MAX_DEGREE, inputs: list[int] | slice = _ALL_INPUTS
    ) -> Floats:
        """Return the values of the polynomials up to `degree`, in shape (degree + 1, inputs, n)."""
        x = np.ascontiguousarray(points[:, inputs, self.scale].T)
        rows, previous_norm = [np.zeros_like(x), np.ones_like(x)], np.zeros(1)
        for k, step in enumerate(self.recurrence[:degree]):
            centre, norm, live = step[0][inputs], step[1][inputs], (k < self.degrees)[inputs, None]
            rows.append(((x - centre) * rows[-1] - previous_norm * rows[-2]) * (live / norm))
            previous_norm = norm
        return np.stack(rows[1:])


def term_values(table: Floats, terms: Sequence[Term]) -> Floats:
    """Multiply the polynomials in a `Basis.table` into the terms' values, in shape (terms, n)."""
    width = max(1, *map(len, terms))
    factors = np.array([[*term, *[(0, 0)] * (width - len(term))] for term in terms])
    result = table[factors[:, 0, 1], factors[:, 0, 0]]
    for k in range(1, width):
        result *= table[factors[:, k, 1], factors[:, k, 0]]
    return result
