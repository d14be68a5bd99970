"""Plain, centred and symmetric Latin hypercubes.

Each of the d inputs is cut into n equal strata, and an independent random permutation assigns one
stratum to each of the n rows. The permutations come from `scipy.stats.qmc.LatinHypercube`, whose
documentation credits the method to McKay et al. (1979).
"""

from typing import Any

import numpy as np
from scipy.stats import qmc

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, jitter


class LatinHypercube(Engine):
    """A design with one point in each of the n strata of every input. Each call draws a new one.

    Parameters
    ----------
    d : int
        Number of inputs.
    centered : bool
        Put each point at the centre of its strata.
    symmetric : bool
        With each point x, include ``1 - x``. An odd size includes the cube's centre.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> np.sort(LatinHypercube(2, centered=True, rng=0).random(4)[:, 0])
    array([0.125, 0.375, 0.625, 0.875])
    """

    def __init__(
        self, d: int, *, centered: bool = False, symmetric: bool = False, rng: Seed = None
    ) -> None:
        super().__init__(d, rng=rng)
        self._centered = checks.flag("centered", centered)
        self._symmetric = checks.flag("symmetric", symmetric)

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        if not self._symmetric:
            return self._place(self._strata(n), n)
        lower = self._strata(n // 2)
        half = self._place(np.where(self.rng.random(lower.shape) < 0.5, lower, n - 1 - lower), n)
        return np.concatenate([half, 1 - half, np.full((n % 2, self.d), 0.5)])

    def _strata(self, n: int) -> np.ndarray:
        """Return a random permutation of the strata 0 to n - 1 for each input, of shape (n, d)."""
        # SciPy's random position within a stratum can round onto its edge, so it is not used.
        seed = int(self.rng.integers(2**63))
        return np.floor(n * qmc.LatinHypercube(self.d, scramble=False, rng=seed).random(n))

    def _place(self, strata: np.ndarray, n: int) -> np.ndarray:
        """Turn stratum numbers into values: the strata's centres, or random positions in them."""
        return (strata + 0.5) / n if self._centered else jitter(strata, n, self.rng)
