"""Full factorial grids, and stratified sampling of the whole space or of subspaces.

A subspace is a set of m inputs. It is cut into a grid of k**m = n cells, and each cell gets one of
the n points. The points of different subspaces are combined at random. This is partially stratified
sampling, and its Latinized form is also a Latin hypercube [1].

[1] Shields and Zhang (2016), "The generalization of Latin hypercube sampling", Reliability
    Engineering and System Safety.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, Seed, jitter, latin_ranks


def _grid(levels: Sequence[int]) -> np.ndarray:
    """Return every cell of a grid with `levels` cells per column, the last changing fastest."""
    strides = [math.prod(levels[k + 1 :]) for k in range(len(levels))]
    return np.arange(math.prod(levels))[:, None] // strides % levels


def _partition(subspaces: Any) -> list[list[int]]:
    """Check `subspaces`, given as sizes or as lists of columns, and return the lists of columns."""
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
    """A design with one random point in each cell of a grid on every subspace.

    The subspaces are combined at random. The size must be a whole m-th power for each subspace of m
    inputs. A single subspace gives stratified (jittered) sampling, and subspaces of one input each
    give a Latin hypercube. Each call draws a new design.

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
            checks.exact_root(n, power, f"Stratifying these inputs together takes k^{power} rows")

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
    """A design with a point at the centre of every cell of a grid. It is deterministic.

    Parameters
    ----------
    d : int
        Number of inputs.
    levels : int or list of int, optional
        The number of levels of each input. The size must be their product. By default, a
        size of ``k**d`` gives every input k levels.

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
            checks.exact_root(n, self.d, f"A full factorial in {self.d} inputs has k^{self.d} rows")
        elif n != (size := math.prod(self._levels)):
            raise checks.wrong_size("A full factorial has the product of its levels", n, [size])

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        levels = self._levels or [round(n ** (1 / self.d))] * self.d
        return (_grid(levels) + 0.5) / levels
