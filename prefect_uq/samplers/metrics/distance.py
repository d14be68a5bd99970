"""Metrics based on the distances between the points of a design, of n rows and d inputs.

`norm` is the order of the Minkowski distance, so 2 is Euclidean. The comparison of sorted
distances, the Morris-Mitchell criterion φp and the fill distance are described in [1].

[1] Chiarandini, "Sampling Plans" (lecture slides, University of Southern Denmark).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.metrics.limits import as_design, check_cost

# The reason given when a metric that needs every pairwise distance is too costly.
_ALL_PAIRS = "it visits every pair of rows"
# The values of p over which the Morris-Mitchell criterion takes the worst φp, as in [1].
_MORRIS_MITCHELL_POWERS = (1, 2, 3, 10, 20, 50, 100)
# The most rows whose pairwise distances `compare_distances` will hold in memory and sort.
_MAX_SORTED_ROWS = 10_000


def _check_norm(norm: float) -> None:
    if not norm >= 1:
        raise ValueError(f"norm must be at least 1, but got {norm!r}.")


def _distance_work(d: int, norm: float) -> int:
    """Check `norm`, and return the cost of one distance. Norms that need powers cost far more."""
    _check_norm(norm)
    return d if norm in (1, 2, np.inf) else 20 * d


def _distances(x: np.ndarray, norm: float) -> Iterator[np.ndarray]:
    """Yield every pairwise distance once, in arrays small enough for the processor's cache."""
    rows = max(2**17 // len(x), 2)
    for start in range(0, len(x), rows):
        part = x[start : start + rows]
        if len(part) > 1:
            yield pdist(part, "minkowski", p=norm)
        if start:
            yield cdist(part, x[:start], "minkowski", p=norm).ravel()


def _nearest(x: np.ndarray, probes: np.ndarray, k: int, norm: float, metric: str) -> np.ndarray:
    """Return the distance from each of `probes` to its `k`-th nearest row of `x`.

    `metric` names the caller in the error that is raised if the search would be too costly.
    """
    n, d = x.shape
    work = len(probes) * (min(n, 50 * 1.7 ** min(d, 64)) * _distance_work(d, norm) + 500)
    check_cost(metric, x, work, "with this many inputs, a neighbour search visits most rows")
    return KDTree(x).query(probes, k=[k], p=norm)[0]


def phi_p(x: ArrayLike, p: float = 10, *, norm: float = 2) -> float:
    """Return φp, which is ``sum(distance**-p)**(1/p)`` over all pairs of rows of `x` (n, d).

    Lower is better. The larger `p` is, the more the closest pairs dominate. The result is infinite
    if two rows coincide.

    Examples
    --------
    >>> phi_p([[0.0], [0.5], [1.0]], p=1)
    5.0
    """
    x = as_design(x, 2)
    if not 0 < p < np.inf:
        raise ValueError(f"p must be a positive number, but got {p!r}.")
    check_cost("phi_p", x, len(x) ** 2 / 2 * (_distance_work(x.shape[1], norm) + 10), _ALL_PAIRS)
    # The sum is kept relative to the smallest distance so far, so that no power can overflow.
    least, total = np.inf, 0.0
    for distances in _distances(x, norm):
        lower = min(least, distances.min())
        if lower == 0:
            return np.inf
        least, total = lower, total * (lower / least) ** p + np.sum((lower / distances) ** p)
    return float(total ** (1 / p) / least)


def min_distance(x: ArrayLike, *, norm: float = 2) -> float:
    """Return the distance between the two closest rows of `x` (n, d). Higher is better.

    Examples
    --------
    >>> min_distance([[0.0], [0.25], [1.0]])
    0.25
    """
    x = as_design(x, 2)
    return float(_nearest(x, x, 2, norm, "The minimum distance").min())


def fill_distance(x: ArrayLike, candidates: ArrayLike | None = None, *, norm: float = 2) -> float:
    """Return the largest distance from any of `candidates` (m, d) to its nearest row of `x`.

    This is the radius of the largest hole in the design, so lower is better. The default candidates
    are 4,096 fixed Sobol' points and the corners of the cube nearest to them, which gives a lower
    bound on the value for the whole cube.

    Examples
    --------
    >>> fill_distance([[0.25], [0.5]])
    0.5
    """
    x = as_design(x, unit=candidates is None)
    if candidates is None:
        inner = qmc.Sobol(x.shape[1], scramble=False).random(4096)
        candidates = np.concatenate([inner, np.unique(inner >= 0.5, axis=0)])
    probes = as_design(checks.points("candidates", candidates, x.shape[1]))
    return float(_nearest(x, probes, 1, norm, "The fill distance").max())


def compare_distances(a: ArrayLike, b: ArrayLike, *, norm: float = 2) -> int:
    """Compare two designs of one shape by their sorted pairwise distances.

    At the first difference, the larger distance wins. Returns -1 if `a` is better, 1 if `b` is,
    and 0 for a tie, so that `functools.cmp_to_key` sorts the best first.

    Examples
    --------
    >>> compare_distances([[0.0], [0.5], [1.0]], [[0.0], [0.1], [1.0]])
    -1
    """
    a, b = as_design(a, 2), as_design(b, 2)
    if a.shape != b.shape:
        raise ValueError(f"The designs must have one shape, but have {a.shape} and {b.shape}.")
    work = len(a) ** 2 * (_distance_work(a.shape[1], norm) + 30)
    reason = f"it holds and sorts every pairwise distance, for {_MAX_SORTED_ROWS:,} rows at most"
    check_cost("The comparison", a, work if len(a) <= _MAX_SORTED_ROWS else np.inf, reason)
    first, second = (np.sort(pdist(x, "minkowski", p=norm)) for x in (a, b))
    # Distances on a grid that differ only by rounding count as equal.
    differs = np.abs(first - second) > 1e-12 * first
    at = np.argmax(differs)
    return int(np.sign(second[at] - first[at])) if differs[at] else 0


def morris_mitchell(designs: Sequence[ArrayLike], *, norm: float = 2) -> list[int]:
    """Rank `designs` by the Morris-Mitchell criterion, and return their positions, best first.

    The criterion is the worst φp for p = 1, 2, 3, 10, 20, 50 and 100. φp falls as p rises, so p = 1
    decides and the higher powers only break ties. To rank by the closest pairs, use
    `compare_distances`.

    Examples
    --------
    >>> morris_mitchell([[[0.0], [0.1], [1.0]], [[0.0], [0.5], [1.0]]])
    [1, 0]
    """
    checked = [as_design(x, 2) for x in designs]
    if len({x.shape for x in checked}) > 1:
        raise ValueError("The designs must all have one shape to be ranked.")
    for x in checked[:1]:
        passes = len(checked) * len(_MORRIS_MITCHELL_POWERS)
        work = passes * len(x) ** 2 / 2 * (_distance_work(x.shape[1], norm) + 10)
        check_cost("The Morris-Mitchell ranking", x, work, _ALL_PAIRS)
    scores = [
        [float(f"{phi_p(x, p, norm=norm):.12g}") for p in _MORRIS_MITCHELL_POWERS] for x in checked
    ]
    return sorted(range(len(scores)), key=scores.__getitem__)
