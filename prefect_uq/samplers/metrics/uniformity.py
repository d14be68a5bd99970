"""Metrics of the design as a whole: discrepancy, the volume it spans, its correlations."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.metrics.limits import afford, design

_SCIPY_NAMES = {"centered": "CD", "wrap_around": "WD", "l2_star": "L2-star"}
_MAX_SLICE = 2**25  # boxes held at once by the star discrepancy


def discrepancy(x: ArrayLike, kind: str = "centered") -> float:
    """How far the share of points in boxes departs from their volume. Lower is better.

    `kind` is "centered", "wrap_around" or "l2_star" for a root mean square over boxes; SciPy's
    function returns the squares of the first two. "star" is the exact worst case over boxes
    at the origin, and costs ``n**d``.

    Examples
    --------
    >>> discrepancy([[0.25], [0.75]], "star")
    0.25
    """
    x = design(x, unit=True)
    if checks.choice("kind", kind, [*_SCIPY_NAMES, "star"]) == "star":
        return _star(x)
    afford("The discrepancy", x, 2 * len(x) * x.size, "it visits every pair of rows")
    value = float(qmc.discrepancy(x, method=_SCIPY_NAMES[kind]))
    return value if kind == "l2_star" else math.sqrt(max(value, 0))


def _star(x: np.ndarray) -> float:
    """The worst box has its corner on the points' own coordinates, open or closed."""
    n, d = x.shape
    if d == 1:
        return float(0.5 / n + np.abs(np.sort(x[:, 0]) - (np.arange(n) + 0.5) / n).max())
    boxes = (n + 2) ** (d - 1)
    work = 8 * n * boxes if boxes <= _MAX_SLICE else np.inf
    afford("The star discrepancy", x, work, 'it tries n^d boxes; "l2_star" is far cheaper')
    edges = [np.union1d(column, 1) for column in x.T]
    cells = np.column_stack([np.searchsorted(e, c) for e, c in zip(edges, x.T, strict=True)])
    area = math.prod(np.ix_(*edges[1:]), start=np.ones(()))

    # Sweep the first input. With its zero border, `share` serves both open and closed boxes.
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
    """The share of the unit cube inside the convex hull of `x` (n, d). Higher is better.

    Examples
    --------
    >>> coverage([[0, 0], [1, 0], [0, 1]])
    0.5
    """
    x = design(x, unit=True)
    n, d = x.shape
    if d == 1:
        return float(np.ptp(x))
    if n <= d:
        return 0.0
    # A fit to Qhull's time on uniform points, capped by the most facets a polytope can have.
    log_work = 8.5 + 0.3 * d + (d - 1) * math.log(math.log(n - d + 2))
    most_facets = 2 * math.comb(n - (d + 1) // 2, d // 2)
    work = min(math.exp(min(log_work, 100)), 500 * d * most_facets) + 100 * x.size
    afford("The coverage", x, work, "the hull's facets multiply with each input")
    return float(ConvexHull(x).volume) if np.linalg.matrix_rank(x - x[0]) == d else 0.0


def correlation_condition(x: ArrayLike) -> float:
    """The condition number of the columns' correlation matrix: 1 is ideal, infinite is singular.

    Examples
    --------
    >>> correlation_condition([[0, 0], [0, 1], [1, 0], [1, 1]])
    1.0
    """
    x = design(x, 2)
    n, d = x.shape
    if n <= d or not np.ptp(x, axis=0).all():
        return np.inf
    afford("The condition number", x, (n + d) * d**2 / 10, "it factorises a d by d matrix")
    values = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x, rowvar=False)))
    return float(values[-1] / values[0]) if values[0] > 1e-14 * values[-1] else np.inf
