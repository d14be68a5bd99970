"""What every surrogate takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.space import Space

_BLOCK_VALUES = 60_000


class FitError(Exception):
    """This surrogate cannot be fitted to these runs."""


@dataclass(frozen=True)
class Data:
    """Distinct runs: points (n, d, 4), standardised outputs (n, m) and each run's fold."""

    space: Space
    points: Floats
    y: Floats
    folds: Ints

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Bools | Ints | slice) -> "Data":
        return replace(self, points=self.points[rows], y=self.y[rows], folds=self.folds[rows])

    @cached_property
    def weights(self) -> Floats:
        """How much each output column counts when settings shared by all are tuned."""
        spread = self.y.std(axis=0) + 1e-300
        return spread / spread.sum()

    def splits(self) -> list[Bools]:
        """Deal the folds into a few sets, each to be judged by settings tuned without it."""
        order = np.unique(self.folds, return_inverse=True)[1]
        count = 8 if len(self) <= 128 else 4
        return [order % count == k for k in range(min(count, order.max() + 1))]


class Model(ABC):
    """A fitted surrogate."""

    # Rough cost of one prediction per input, which bounds the Saltelli sample.
    work: float = 1.0

    @abstractmethod
    def predict(self, points: Floats) -> Floats:
        """Map points (n, d, 4) to outputs (n, m)."""

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        """Predict at `a` with each subset's inputs taken from `b`; shape (subsets, n, m)."""
        results = []
        for subset in subsets:
            points = a.copy()
            points[:, list(subset)] = b[:, list(subset)]
            results.append(self.predict(points))
        return np.stack(results)


@dataclass(frozen=True)
class Fit:
    """A model with its prediction (n, m) of each run from the other folds."""

    name: str
    model: Model
    held_out: Floats


def fit_on_first(limit: int, data: Data, fit: Callable[[Data], list[Fit]]) -> list[Fit]:
    """Fit on at most `limit` runs. The others are then held out by construction."""
    fits = fit(data.take(slice(limit)))
    if len(data) <= limit:
        return fits
    rest = data.points[limit:]
    return [replace(f, held_out=np.vstack([f.held_out, f.model.predict(rest)])) for f in fits]


def fold_rows(folds: Ints) -> Iterator[Ints]:
    rows = np.argsort(folds, kind="stable")
    yield from np.split(rows, np.flatnonzero(np.diff(folds[rows])) + 1)


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into pieces whose (rows, width) temporaries stay in the processor's cache."""
    step = max(8, _BLOCK_VALUES // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, start + step)
