"""Metrics of a whole design of n rows and d inputs: discrepancy, coverage and correlation.

The L2 discrepancies come from `scipy.stats.qmc.discrepancy`. Coverage and the condition number of
the correlation matrix are used as in [1].

[1] Dalbey and Karystinos (2011), "Progress Towards Nested Space and Sub-Space Filling Latin
    Hypercube Sample Designs" (slides).
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.metrics.limits import as_design, check_cost

# SciPy's name for each kind of discrepancy that it computes.
_SCIPY_NAMES = {"centered": "CD", "wrap_around": "WD", "l2_star": "L2-star"}
# The most boxes whose counts the star discrepancy holds in memory at once.
_MAX_BOXES = 2**25


def discrepancy(x: ArrayLike, kind: str = "centered") -> float:
    """Measure how far the share of the points of `x` in a box departs from the box's volume.

    Lower is better. The kinds "centered", "wrap_around" and "l2_star" are root mean squares over
    families of boxes. (SciPy's function returns the squares of the first two.) The kind "star" is
    the exact worst case over boxes with a corner at the origin, and takes ``n**d`` steps.

    Examples
    --------
    >>> discrepancy([[0.25], [0.75]], "star")
    0.25
    """
    x = as_design(x, unit=True)
    if checks.choice("kind", kind, [*_SCIPY_NAMES, "star"]) == "star":
        return _star(x)
    check_cost("The discrepancy", x, 2 * len(x) * x.size, "it visits every pair of rows")
    value = float(qmc.discrepancy(x, method=_SCIPY_NAMES[kind]))
    return value if kind == "l2_star" else math.sqrt(max(value, 0))


def _star(x: np.ndarray) -> float:
    """Return the exact star discrepancy of `x` (n, d).

    Each upper edge of the worst box lies at a coordinate of one of the points, or at 1. Every such
    box is tried both open and closed, that is, without and with the points on its upper edges.
    """
    n, d = x.shape
    if d == 1:
        return float(0.5 / n + np.abs(np.sort(x[:, 0]) - (np.arange(n) + 0.5) / n).max())
    boxes = (n + 2) ** (d - 1)
    work = 8 * n * boxes if boxes <= _MAX_BOXES else np.inf
    check_cost("The star discrepancy", x, work, 'it tries n^d boxes; "l2_star" is far cheaper')
    edges = [np.union1d(column, 1) for column in x.T]
    cells = np.column_stack([np.searchsorted(e, c) for e, c in zip(edges, x.T, strict=True)])
    area = math.prod(np.ix_(*edges[1:]), start=np.ones(()))

    # Sweep along the first input, while `share` holds the share of the points passed so far in each
    # box of the other inputs. It has a leading border of zeros, so two views of it, one position
    # apart, give the open and the closed boxes.
    share = np.zeros([len(e) + 1 for e in edges[1:]])
    opened, closed = share[(slice(-1),) * (d - 1)], share[(slice(1, None),) * (d - 1)]
    worst = 0.0
    for position, width in enumerate(edges[0]):
        volume = width * area
        worst = max(worst, np.max(volume - opened))
        for cell in cells[cells[:, 0] == position, 1:]:
            closed[tuple(slice(k, None) for k in cell)] += 1 / n
        worst = max(worst, np.max(closed - volume))
    return float(worst)


def coverage(x: ArrayLike) -> float:
    """Return the share of the unit cube inside the convex hull of `x` (n, d). Higher is better.

    Examples
    --------
    >>> coverage([[0, 0], [1, 0], [0, 1]])
    0.5
    """
    x = as_design(x, unit=True)
    n, d = x.shape
    if d == 1:
        return float(np.ptp(x))
    if n <= d:
        return 0.0
    # The cost is a formula fitted to Qhull's time on uniform points, capped by the largest number
    # of facets that a polytope with n vertices can have.
    log_work = 8.5 + 0.3 * d + (d - 1) * math.log(math.log(n - d + 2))
    most_facets = 2 * math.comb(n - (d + 1) // 2, d // 2)
    work = min(math.exp(min(log_work, 100)), 500 * d * most_facets) + 100 * x.size
    check_cost("The coverage", x, work, "the hull's facets multiply with each input")
    return float(ConvexHull(x).volume) if np.linalg.matrix_rank(x - x[0]) == d else 0.0


def correlation_condition(x: ArrayLike) -> float:
    """Return the condition number of the correlation matrix of the columns of `x` (n, d).

    It is 1 for uncorrelated columns, which is ideal, and infinite if the matrix is singular.

    Examples
    --------
    >>> correlation_condition([[0, 0], [0, 1], [1, 0], [1, 1]])
    1.0
    """
    x = as_design(x, 2)
    n, d = x.shape
    if n <= d or not np.ptp(x, axis=0).all():
        return np.inf
    check_cost("The condition number", x, (n + d) * d**2 / 10, "it factorises a d by d matrix")
    values = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x, rowvar=False)))
    return float(values[-1] / values[0]) if values[0] > 1e-14 * values[-1] else np.inf
