"""Grids and stratified sampling, whole or by subspace (Shields and Zhang, 2016)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, jitter, latin_ranks


def _grid(levels: Sequence[int]) -> np.ndarray:
    """Every combination of `levels`, one to a row, with the last column changing fastest."""
    strides = [math.prod(levels[k + 1 :]) for k in range(len(levels))]
    return np.arange(math.prod(levels))[:, None] // strides % levels


def _partition(subspaces: Any) -> list[list[int]]:
    """The columns of each subspace, given either as columns or as sizes."""
    lists: Any = (list, tuple, range, np.ndarray)
    if not isinstance(subspaces, lists) or len(subspaces) == 0:
        raise ValueError(
            "subspaces must list sizes, such as [2, 1], or the inputs of each subspace, such as "
            f"[[0, 2], [1]], but got {subspaces!r}."
        )
    if not all(isinstance(part, lists) for part in subspaces):
        sizes = [checks.whole("A size in subspaces", s, most=checks.MAX_INPUTS) for s in subspaces]
        ends = itertools.accumulate(sizes)
        return [list(range(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    parts = [[checks.whole("A column in subspaces", k, least=0) for k in p] for p in subspaces]
    columns = sorted(k for part in parts for k in part)
    if columns != list(range(len(columns))) or not all(parts):
        raise ValueError(
            f"subspaces must hold every input exactly once, and none may be empty, but got {parts}."
        )
    return parts


class PartiallyStratified(Engine):
    """One random point in each cell of a grid on every subspace, paired at random.

    The size must be a whole m-th power for each subspace of m inputs. One subspace gives
    stratified (jittered) sampling, and subspaces of one input give a Latin hypercube. Each call
    draws a new design.

    Parameters
    ----------
    subspaces : list of int, or list of lists of int
        Sizes of consecutive subspaces, or the columns in each.
    latinized : bool
        Make the design a Latin hypercube too.
    rng : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> x = PartiallyStratified([[0, 2], [1]], latinized=True, rng=0).random(9)
    >>> len(np.unique(np.floor(3 * x[:, [0, 2]]), axis=0))
    9
    """

    def __init__(
        self,
        subspaces: Sequence[int] | Sequence[Sequence[int]],
        *,
        latinized: bool = False,
        rng: Seed = None,
    ) -> None:
        self._parts = _partition(subspaces)
        super().__init__(sum(map(len, self._parts)), rng=rng)
        self._latinized = checks.flag("latinized", latinized)

    def _check_size(self, n: int) -> None:
        power = math.lcm(*map(len, self._parts))
        if power > 1:
            checks.root(n, power, f"Stratifying these inputs together takes k^{power} rows")

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        x = np.empty((n, self.d))
        for part in self._parts:
            k = round(n ** (1 / len(part)))
            cells = self.rng.permutation(_grid([k] * len(part)))
            if self._latinized:
                x[:, part] = jitter(latin_ranks(cells, self.rng), n, self.rng)
            else:
                x[:, part] = jitter(cells, k, self.rng)
        return x


class FullFactorial(Engine):
    """The centre of every cell of a grid. Deterministic.

    Parameters
    ----------
    d : int
        Number of inputs.
    levels : int or list of int, optional
        Levels of each input; the size is their product. By default ``k**d`` rows give k each.

    Examples
    --------
    >>> FullFactorial(2, levels=[1, 2]).random(2)
    array([[0.5 , 0.25],
           [0.5 , 0.75]])
    """

    def __init__(self, d: int, *, levels: int | Sequence[int] | None = None) -> None:
        super().__init__(d)
        self._levels = None
        if levels is not None:
            listed = levels if isinstance(levels, list | tuple | np.ndarray) else [levels] * self.d
            self._levels = [checks.whole("levels", level) for level in listed]
            if len(self._levels) != self.d:
                raise ValueError(f"levels needs one number for each of {d} inputs: got {levels}.")

    def _check_size(self, n: int) -> None:
        if self._levels is None:
            checks.root(n, self.d, f"A full factorial in {self.d} inputs has k^{self.d} rows")
        elif n != (size := math.prod(self._levels)):
            raise checks.wrong_size("A full factorial has the product of its levels", n, [size])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        levels = self._levels or [round(n ** (1 / self.d))] * self.d
        return (_grid(levels) + 0.5) / levels
