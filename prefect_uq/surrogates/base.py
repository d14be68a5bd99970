"""The training data and the interfaces that all families of surrogates share.

Shapes are written with n points, d inputs and m output columns. A point has four coordinates for
each input, one on each of the scales in space.py.

Cross-validation uses two groupings of the runs. A *fold* is a set of runs that are held out
together, usually one group of the design. A *split* is a set of folds. Tuning again for every fold
would cost too much, so it is done once without each split.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.space import Space

# The fold number of a run that is used in every fit and is never held out.
NO_FOLD = -1
# The number of splits, when there are at least this many folds.
SPLITS = 8
# With fewer runs than this, the matrices are too small for threads to save any time.
_MIN_RUNS_FOR_THREADS = 96
# About this many floating-point numbers fit in a processor's second-level cache.
_VALUES_PER_BLOCK = 60_000


class FitError(Exception):
    """A surrogate could not be fitted to the given runs."""


@dataclass(frozen=True)
class Data:
    """Training runs: their points (n, d, 4), standardised outputs (n, m) and fold numbers (n,).

    Folds are numbered from 0, and fold k belongs to split ``k % split_count``.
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
        """The weight of each output column when one set of hyperparameters is tuned for all."""
        spread = self.y.std(axis=0) + TINY
        return spread / spread.sum()

    @property
    def is_worth_threads(self) -> bool:
        return len(self) >= _MIN_RUNS_FOR_THREADS

    def splits(self, count: int | None = None) -> list[Bools]:
        """Return a mask of the runs in each split. `count` overrides the number of splits."""
        count = count or self.split_count
        return [(self.folds % count == k) & (self.folds != NO_FOLD) for k in range(count)]


class Model(ABC):
    """A fitted surrogate that predicts standardised outputs."""

    # The rough cost of one prediction made through `mixed`, counted in kernel evaluations.
    # Callers use it to decide how many predictions they can afford.
    work: float = 1.0
    # The inputs on which the predictions depend, or None for all of them.
    inputs: Sequence[int] | None = None

    @property
    def unshared_work(self) -> float:
        """The cost of one prediction made through `predict`.

        It can be higher than `work`, because `mixed` may reuse arithmetic between its predictions.
        """
        return self.work

    @abstractmethod
    def predict(self, points: Floats) -> Floats:
        """Map points (n, d, 4) to outputs (n, m)."""

    def graph(self, points: GraphPoints) -> Tensor:
        """Add to a graph what `predict` computes, so that the model can be exported."""
        raise NotImplementedError(f"a model of the kind {type(self).__name__} has no graph")

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        """Predict at the points `a`, with the inputs in each subset replaced by those of `b`.

        These are the mixed matrices of Saltelli's design. The result has shape (subsets, n, m).
        """
        points, at_a, results = a.copy(), self.predict(a), []
        for subset in subsets:
            moved = [i for i in subset if self.inputs is None or i in self.inputs]
            points[:, moved] = b[:, moved]
            results.append(self.predict(points) if moved else at_a)
            points[:, moved] = a[:, moved]
        return np.stack(results)


@dataclass(frozen=True)
class Fit:
    """A fitted model with the results of its cross-validation.

    `held_out` (n, m) is each run's prediction by a model that was fitted without the run's fold.
    `refits` combines the models that were fitted without each split. Its predictions have those
    models' outputs side by side, in shape (n, splits · m).
    """

    name: str
    model: Model
    held_out: Floats
    refits: Model


class Candidate(ABC):
    """One surrogate that takes part in model selection, described by its tuned settings.

    The settings are stored as JSON, so that a reader can build the same fit again without tuning.
    """

    # The name of the family in the stored JSON.
    kind: ClassVar[str]
    # Whether the family can reproduce an output exactly. The others are given rounded outputs.
    can_be_exact = False

    @abstractmethod
    def build(self, data: Data) -> Fit:
        """Fit with these settings. `data` may have more runs than they were tuned on."""

    def retuned(self, data: Data) -> "Candidate":
        """Return this candidate tuned on `data`, starting from its present settings."""
        return self

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, stored: dict[str, Any]) -> Self: ...


def fit_on_rows(rows: Bools, data: Data, fit: Callable[[Data], Fit]) -> Fit:
    """Call `fit` on the given rows only.

    The model never sees the other runs, so its ordinary predictions serve as their held-out ones.
    """
    if rows.all():
        return fit(data)
    found, held_out = fit(data.take(rows)), np.empty_like(data.y)
    held_out[rows], held_out[~rows] = found.held_out, found.model.predict(data.points[~rows])
    return replace(found, held_out=held_out)


def fold_rows(folds: Ints) -> Iterator[Ints]:
    """Yield the row numbers of each fold, skipping the runs that are never held out."""
    rows = np.argsort(folds, kind="stable")
    parts = np.split(rows, np.flatnonzero(np.diff(folds[rows])) + 1)
    return (part for part in parts if len(part) and folds[part[0]] != NO_FOLD)


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into slices so small that an array (rows, width) fits in the processor's cache."""
    step = max(8, _VALUES_PER_BLOCK // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, start + step)
