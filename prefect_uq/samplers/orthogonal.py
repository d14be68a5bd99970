"""Randomised orthogonal arrays, and the Latin hypercubes built on them.

An orthogonal array of strength t with q levels has q**t rows, and any t of its columns contain
every combination of levels exactly once. It is built here from the polynomials of degree below t
over the finite field with q elements. Each level then stands for one of q strata of an input.

The documentation of `scipy.stats.qmc.LatinHypercube` credits such sampling to Owen (1992), and its
Latin form to Tang (1993).
"""

from typing import Any

import numpy as np

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, jitter, latin_ranks
from prefect_uq.samplers.primes import field_tables, is_prime_power


class OrthogonalArray(Engine):
    """A design with one random point in each cell of the grid on every set of `strength` inputs.

    The size must be ``q**strength`` for a prime power q of at least ``d - 1``. (SciPy's
    `LatinHypercube` covers only strength 2 with q prime.) Each call draws a new design.

    Parameters
    ----------
    d : int
        Number of inputs.
    strength : int
        How many inputs are stratified together, from 2 to `d`.
    latinized : bool
        Make the design a Latin hypercube too.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> x = OrthogonalArray(5, rng=0).random(16)
    >>> len(np.unique(np.floor(4 * x[:, [1, 4]]), axis=0))
    16
    """

    def __init__(
        self, d: int, *, strength: int = 2, latinized: bool = False, rng: Seed = None
    ) -> None:
        super().__init__(d, rng=rng)
        self._strength = checks.whole("strength", strength, least=2)
        if self._strength > self.d:
            raise ValueError(f"Strength {strength} needs at least {strength} inputs, not {d}.")
        self._latinized = checks.flag("latinized", latinized)

    def _check_size(self, n: int) -> None:
        least = max(self.d - 1, 2)
        rule = (
            f"An orthogonal array for {self.d} inputs has q^{self._strength} rows, with q a prime "
            f"power of at least {least}"
        )
        checks.exact_root(n, self._strength, rule, lambda q: q >= least and is_prime_power(q))

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        q = round(n ** (1 / self._strength))
        add, multiply = field_tables(q)
        # Each row is a polynomial of degree below the strength. Each column holds its value at one
        # element of the field, or, for the extra element q, its leading coefficient. Any `strength`
        # of these determine the polynomial, so each combination of levels occurs exactly once.
        coefficients = self.rng.permutation(n) // q ** np.arange(self._strength)[:, None] % q
        cells = np.empty((n, self.d), dtype=np.int64)
        for column, element in enumerate(self.rng.permutation(q + 1)[: self.d]):
            value = coefficients[0]
            if element < q:
                for coefficient in coefficients[1:]:
                    value = add[multiply[value, element], coefficient]
            cells[:, column] = self.rng.permutation(q)[value]
        if self._latinized:
            return jitter(latin_ranks(cells, self.rng), n, self.rng)
        return jitter(cells, q, self.rng)
