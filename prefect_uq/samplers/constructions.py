"""Latin hypercubes of n rows and d inputs that fill space by construction, without swaps.

The three methods are improved distributed sampling, translational propagation, and the Latinized
centroidal Voronoi tessellation, as outlined in [1].

[1] Sandia National Laboratories, "Group-Based Latin Hypercube Sample Construction for Improved
    Convergence and Cross-Validation Estimates" (slides), on building Latin hypercube samples.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, column_ranks, jitter

# The most coordinate differences that building a design may compute. They take tens of seconds.
_MAX_WORK = 2**35
# The most blocks into which translational propagation may cut the cube.
_MAX_BLOCKS = 2**22
# The number of iterations of Lloyd's algorithm, which moves each point to its cell's centroid.
_LLOYD_STEPS = 20
# The number of random points for each Voronoi cell from which an iteration estimates centroids.
_PROBES_PER_CELL = 32
# The fewest such points in all, so that the centroids of a small design are accurate too.
_MIN_PROBES = 4096
# The number of those points that are assigned to cells at once, which bounds the memory used.
_PROBES_AT_ONCE = 512


def _check_work(name: str, work: int, n: int, d: int) -> None:
    """Raise ValueError if the design called `name` would take too long to build."""
    if work > _MAX_WORK:
        raise ValueError(
            f"{name} is too slow for {n:,} rows of {d:,} inputs. Use fewer rows, or a grouped "
            "Latin hypercube with maximin optimization."
        )


class ImprovedLHS(Engine):
    """Improved distributed sampling: rows are added at the ideal spacing from their neighbours.

    Each row is the one, among random candidates from the unused strata, whose distance to the
    nearest earlier row is closest to ``n**(-1/d)``. Each call draws a new design.

    Parameters
    ----------
    d : int
        Number of inputs.
    duplication : int
        The number of candidates tried at each step, for each row that remains to be placed.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> ImprovedLHS(3, rng=0).random(20).shape
    (20, 3)
    """

    def __init__(self, d: int, *, duplication: int = 5, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)
        self._duplication = checks.whole("duplication", duplication, most=100)

    def _check_size(self, n: int) -> None:
        work = self._duplication * n**3 * self.d // 6
        _check_work("Improved distributed sampling", work, n, self.d)

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        inputs = np.arange(self.d)
        # Rows before `placed` are final; the rest of each column holds its unused values.
        x = self.rng.permuted(jitter(np.tile(np.arange(n), (self.d, 1)).T, n, self.rng), axis=0)
        for placed in range(1, n - 1):
            picks = self.rng.integers(placed, n, (self._duplication * (n - placed), self.d))
            nearest = np.sqrt(cdist(x[picks, inputs], x[:placed], "sqeuclidean").min(axis=1))
            pick = picks[np.argmin(np.abs(nearest - n ** (-1 / self.d)))]
            x[placed], x[pick, inputs] = x[pick, inputs], x[placed].copy()
        return x


class PropagatedLHS(Engine):
    """A Latin hypercube made by translational propagation. It is deterministic.

    The cube is cut into ``k**d`` blocks, and one point is copied into each, shifted so that no two
    copies share a stratum. The `n` copies nearest the centre are kept, and are ranked again to
    close the gaps that the others leave. The method works best with up to six inputs.

    Parameters
    ----------
    d : int
        Number of inputs, at most 17.

    Examples
    --------
    >>> 4 * PropagatedLHS(2).random(4)
    array([[0.5, 0.5],
           [1.5, 2.5],
           [2.5, 1.5],
           [3.5, 3.5]])
    """

    def __init__(self, d: int) -> None:
        super().__init__(checks.whole("The number of inputs for propagation", d, most=17))

    def _divisions(self, n: int) -> int:
        """Return the smallest k for which ``k**d`` blocks are enough for `n` rows."""
        k = round(n ** (1 / self.d))
        return k if k**self.d >= n else k + 1

    def _check_size(self, n: int) -> None:
        if self._divisions(n) ** self.d > _MAX_BLOCKS:
            most = int(_MAX_BLOCKS ** (1 / self.d) + 1e-9) ** self.d
            raise checks.wrong_size(f"Propagation tiles at most {_MAX_BLOCKS:,} blocks", n, [most])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        k, d = self._divisions(n), self.d
        block = np.indices((k,) * d).reshape(d, -1).T
        # Write a point's stratum in base k. The leading digit is its block's position along that
        # input, and its positions along the other inputs make up the shift within the block.
        place_values = np.array(
            [np.insert(k ** np.arange(d - 1), i, k ** (d - 1)) for i in range(d)]
        )
        strata = block @ place_values.T
        distance = np.sum((strata - (k**d - 1) / 2) ** 2, axis=1)
        kept = np.sort(np.argsort(distance, kind="stable")[:n])
        return (column_ranks(strata[kept]) + 0.5) / n


class VoronoiLHS(Engine):
    """A Latin hypercube that follows a centroidal Voronoi tessellation.

    Lloyd's algorithm spreads the points evenly, and each coordinate is then moved into the Latin
    stratum of its rank. Each call draws a new design.

    Parameters
    ----------
    d : int
        Number of inputs.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> VoronoiLHS(2, rng=0).random(30).shape
    (30, 2)
    """

    def __init__(self, d: int, *, rng: Seed = None) -> None:
        super().__init__(d, rng=rng)

    def _check_size(self, n: int) -> None:
        # The division by 8 reflects that these distances come from fast matrix products.
        work = _LLOYD_STEPS * _PROBES_PER_CELL * n**2 * (self.d + 8) // 8
        _check_work("A centroidal Voronoi design", work, n, self.d)

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        from scipy.cluster.vq import vq

        centres = self.rng.random((n, self.d))
        for _ in range(_LLOYD_STEPS):
            probes = self.rng.random((max(_PROBES_PER_CELL * n, _MIN_PROBES), self.d))
            owner = np.concatenate(
                [
                    vq(probes[i : i + _PROBES_AT_ONCE], centres)[0]
                    for i in range(0, len(probes), _PROBES_AT_ONCE)
                ]
            )
            # Each centre is averaged with the random points in its cell, so an empty cell is safe.
            np.add.at(centres, owner, probes)
            centres /= 1 + np.bincount(owner, minlength=n)[:, None]
        return jitter(column_ranks(centres), n, self.rng)
