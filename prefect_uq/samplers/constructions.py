"""Latin hypercubes that fill space by construction, without a search over swaps."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, column_ranks, jitter

_MAX_WORK = 2**35  # coordinate differences: tens of seconds
_FEWEST_PROBES = 4096  # so that a small design's centroids are not noisy
_PROBE_BLOCK = 512  # probes assigned at once, which bounds the distance matrix
_MAX_TILED = 2**22
_LLOYD_STEPS = 20
_PROBES = 32  # random points for each generator, in each of Lloyd's steps


def _affordable(name: str, work: int, n: int, d: int) -> None:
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
        Candidates for each row still to place.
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
        _affordable("Improved distributed sampling", work, n, self.d)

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
    """Translational propagation of a one-point seed. Deterministic, and best up to six inputs.

    The seed is copied into each of ``k**d`` blocks, shifted so that no two copies share a stratum.
    The `n` copies nearest the centre are kept and their strata closed up.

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
        k = round(n ** (1 / self.d))
        return k if k**self.d >= n else k + 1

    def _check_size(self, n: int) -> None:
        if self._divisions(n) ** self.d > _MAX_TILED:
            most = int(_MAX_TILED ** (1 / self.d) + 1e-9) ** self.d
            raise checks.wrong_size(f"Propagation tiles at most {_MAX_TILED:,} blocks", n, [most])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        k, d = self._divisions(n), self.d
        block = np.indices((k,) * d).reshape(d, -1).T
        # In each column the row's own block is the leading digit, and the others are the shift.
        place_values = np.array(
            [np.insert(k ** np.arange(d - 1), i, k ** (d - 1)) for i in range(d)]
        )
        strata = block @ place_values.T
        distance = np.sum((strata - (k**d - 1) / 2) ** 2, axis=1)
        kept = np.sort(np.argsort(distance, kind="stable")[:n])
        return (column_ranks(strata[kept]) + 0.5) / n


class VoronoiLHS(Engine):
    """A centroidal Voronoi tessellation, moved onto Latin strata by rank. Each call draws anew.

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
        work = _LLOYD_STEPS * _PROBES * n**2 * (self.d + 8) // 8  # matrix products are faster
        _affordable("A centroidal Voronoi design", work, n, self.d)

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        from scipy.cluster.vq import vq

        centres = self.rng.random((n, self.d))
        for _ in range(_LLOYD_STEPS):
            probes = self.rng.random((max(_PROBES * n, _FEWEST_PROBES), self.d))
            owner = np.concatenate(
                [
                    vq(probes[i : i + _PROBE_BLOCK], centres)[0]
                    for i in range(0, len(probes), _PROBE_BLOCK)
                ]
            )
            # Each centre counts as a probe of its own cell, so no cell is empty.
            np.add.at(centres, owner, probes)
            centres /= 1 + np.bincount(owner, minlength=n)[:, None]
        return jitter(column_ranks(centres), n, self.rng)
