"""What every surrogate takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.surrogates.space import Space

# The fold of a run that trains every fit and is never held out.
NO_FOLD = -1
SPLITS = 8
# With fewer runs the matrices are so small that threads only wait for each other.
_RUNS_FOR_THREADS = 96
# About what fits in a processor's second-level cache.
_BLOCK_VALUES = 60_000


class FitError(Exception):
    """This surrogate cannot be fitted to these runs."""


@dataclass(frozen=True)
class Data:
    """Distinct runs: points (n, d, 4), standardised outputs (n, m) and each run's fold.

    The folds are numbered from 0, and dealt in turn into `split_count` splits.
    """

    space: Space
    points: Floats
    y: Floats
    folds: Ints
    split_count: int = SPLITS

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Bools | Ints | slice) -> "Data":
        return replace(self, points=self.points[rows], y=self.y[rows], folds=self.folds[rows])

    @cached_property
    def column_weights(self) -> Floats:
        """How much each output column counts when settings shared by all are tuned."""
        spread = self.y.std(axis=0) + TINY
        return spread / spread.sum()

    @property
    def is_large(self) -> bool:
        return len(self) >= _RUNS_FOR_THREADS

    def splits(self, count: int | None = None) -> list[Bools]:
        """Return each split's runs, which are judged by settings tuned without them."""
        count = count or self.split_count
        return [(self.folds % count == k) & (self.folds != NO_FOLD) for k in range(count)]


class Model(ABC):
    """A fitted surrogate."""

    # Rough cost of one prediction, in kernel evaluations, which bounds the Saltelli sample.
    work: float = 1.0
    # The inputs that it reads, if not all.
    inputs: Sequence[int] | None = None

    @property
    def unshared_work(self) -> float:
        """The cost of one point of `predict`. Those of `mixed` may share most of theirs."""
        return self.work

    @abstractmethod
    def predict(self, points: Floats) -> Floats:
        """Map points (n, d, 4) to outputs (n, m)."""

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        """Predict at `a` with each subset's inputs taken from `b`; shape (subsets, n, m)."""
        points, at_a, results = a.copy(), self.predict(a), []
        for subset in subsets:
            moved = [i for i in subset if self.inputs is None or i in self.inputs]
            points[:, moved] = b[:, moved]
            results.append(self.predict(points) if moved else at_a)
            points[:, moved] = a[:, moved]
        return np.stack(results)


@dataclass(frozen=True)
class Fit:
    """A model, with the evidence on how wrong it is.

    `held_out` (n, m) predicts each run without its fold. `refits` predicts as the model would
    without each split in turn, side by side: shape (n, splits · m).
    """

    name: str
    model: Model
    held_out: Floats
    refits: Model


class Candidate(ABC):
    """A candidate's tuned settings. They are stored, and give the same fit again without tuning."""

    kind: ClassVar[str]
    # Whether it is given the outputs unrounded; see `_rounded` in candidates.py.
    can_be_exact = False

    @abstractmethod
    def build(self, data: Data) -> Fit:
        """Fit with these settings. `data` may have more runs than they were tuned on."""

    def retuned(self, data: Data) -> "Candidate":
        """Return the settings for `data`, starting from these."""
        return self

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, stored: dict[str, Any]) -> Self: ...


def fit_on_some(rows: Bools, data: Data, fit: Callable[[Data], Fit]) -> Fit:
    """Fit on some of the runs. The others are then held out by construction."""
    if rows.all():
        return fit(data)
    found, held_out = fit(data.take(rows)), np.empty_like(data.y)
    held_out[rows], held_out[~rows] = found.held_out, found.model.predict(data.points[~rows])
    return replace(found, held_out=held_out)


def fold_rows(folds: Ints) -> Iterator[Ints]:
    rows = np.argsort(folds, kind="stable")
    parts = np.split(rows, np.flatnonzero(np.diff(folds[rows])) + 1)
    return (part for part in parts if len(part) and folds[part[0]] != NO_FOLD)


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into pieces whose (rows, width) temporaries stay in the processor's cache."""
    step = max(8, _BLOCK_VALUES // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, start + step)
