"""How a campaign uses a design: the steps in which rows are run, its folds, and its growth."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import Engine, column_ranks
from prefect_uq.samplers.methods import METHODS, Extension

__all__ = ["METHODS", "Plan", "make_plan"]

# A batch is cut into at least this many cross-validation folds, if it has that many rows.
_MIN_FOLDS = 4


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """The rule by which a campaign draws its design and extends it.

    A plan holds no state, so a resumed campaign gets the same rows as an uninterrupted one.

    Attributes
    ----------
    step : int
        Rows are queued for the simulator in multiples of this.
    limit : int or None
        The most rows that the design can have, or None if it can be extended.
    d : int
        Number of inputs.
    seed : int
        The design's seed.
    engine : callable
        Builds the design's engine, given the keyword `rng`.
    """

    step: int
    limit: int | None = None
    d: int
    seed: int
    engine: Callable[..., Engine]

    def extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None = None) -> np.ndarray:
        """Return the new rows (m, d) that bring `stored` (n, d) to at least `rows` rows.

        An optimised grouped design also keeps the new rows away from the points in `avoid`.
        """
        stored = checks.points("stored", stored, self.d, unit=True)
        if rows <= len(stored):
            return np.empty((0, self.d))
        if self.limit is not None and rows > self.limit:
            raise checks.wrong_size("This design runs as one batch", rows, [self.limit])
        checks.fits_in_memory(rows, self.d)
        return self._extend(stored, rows, avoid)

    def groups(self, n: int) -> np.ndarray:
        """Return the group, which is the cross-validation fold, of each of the first `n` rows."""
        return np.arange(n) // self.step

    def ranks(self, unit: np.ndarray) -> np.ndarray:
        """Rank each column of `unit` (n, d) from 0, with ties in row order."""
        return column_ranks(unit)

    @abstractmethod
    def _extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None) -> np.ndarray: ...


class _GroupedPlan(Plan):
    """Extends a grouped Latin hypercube by doubling the stored rows."""

    def _extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None) -> np.ndarray:
        if len(stored) and len(stored) != _doubled(self.step, len(stored)):
            raise ValueError(
                f"{len(stored)} stored rows are not a whole design: it has {self.step} rows "
                "times a power of two."
            )
        engine: Any = self.engine(rng=self.seed, avoid=avoid)
        design = stored
        while len(design) < rows:
            design = np.concatenate([design, engine._double(design)])
        return design[len(stored) :]


@dataclass(frozen=True, kw_only=True)
class _SequencePlan(Plan):
    """Continues a sequence by whole steps or, if it `doubles`, to `step` times a power of two."""

    doubles: bool

    def _extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None) -> np.ndarray:
        total = _doubled(self.step, rows) if self.doubles else rows + -rows % self.step
        return self.engine(rng=self.seed).fast_forward(len(stored)).random(total - len(stored))


@dataclass(frozen=True, kw_only=True)
class _BatchPlan(Plan):
    """Draws independent designs of `step` rows, and cuts each into `folds` groups."""

    folds: int

    def _extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None) -> np.ndarray:
        if len(stored) % self.step:
            raise ValueError(
                f"{len(stored)} stored rows are not whole batches of {self.step}. Keep the size "
                "they were drawn with, or start a new campaign."
            )
        batches = []
        for batch in range(len(stored) // self.step, -(-rows // self.step)):
            rng = np.random.default_rng([self.seed, batch])
            # The rows are shuffled, or a fold of consecutive rows could be one face of the cube.
            batches.append(rng.permutation(self.engine(rng=rng).random(self.step)))
        return np.concatenate(batches)

    def groups(self, n: int) -> np.ndarray:
        return np.arange(n) * self.folds // self.step


def _doubled(size: int, rows: int) -> int:
    """Return the smallest ``size * 2**k`` that is at least `rows`."""
    return size << ((rows - 1) // size).bit_length()


def _unknown(what: str, name: Any, valid: Iterable[str]) -> ValueError:
    """Return the error for a `name` that is not among the `valid` ones, suggesting the closest."""
    choices = list(valid)
    close = difflib.get_close_matches(str(name), choices, n=1)
    return ValueError(
        f"{name!r} is not {what}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + (f"Choose from {', '.join(choices)}." if choices else "It has none; remove the key.")
    )


def make_plan(
    method: str,
    d: int,
    *,
    seed: int,
    group_size: int,
    size: int,
    options: Mapping[str, Any],
    correlation: np.ndarray | None = None,
) -> Plan:
    """Check a study's design settings and return their plan, without drawing any points.

    `method` is a key of `METHODS`, and `options` has that method's own options. `size` is the
    number of rows in the first step, and in every batch of a design that is drawn in batches.
    `correlation` is a Spearman matrix (d, d). Invalid settings raise a ValueError that gives the
    cause and the fix.

    Examples
    --------
    >>> plan = make_plan("grouped_lhs", 3, seed=0, group_size=8, size=24, options={})
    >>> plan.extend(np.empty((0, 3)), 24).shape
    (32, 3)
    """
    if method not in METHODS:
        raise _unknown("a design method", method, METHODS)
    entry = METHODS[method]
    for name in options:
        if name not in entry.options:
            raise _unknown(f"an option of {method}", name, entry.options)
    seed, size = checks.whole("seed", seed, least=0), checks.whole("size", size)
    group_size = checks.whole("group_size", group_size)

    engine = partial(entry.engine, d, **options)
    if entry.extension is Extension.GROUPS:
        engine = partial(engine, group_size=group_size, correlation=correlation)
    elif correlation is not None:
        raise ValueError(
            f"{method} cannot induce a correlation between inputs. Use the method grouped_lhs."
        )
    trial = engine(rng=seed)
    checks.fits_in_memory(size, d)
    trial._check_size(size)
    common: dict[str, Any] = {"d": d, "seed": seed, "engine": engine}

    if entry.extension in (Extension.REPLICATES, Extension.NONE):
        folds = min(size, max(size // group_size, _MIN_FOLDS))
        limit = size if entry.extension is Extension.NONE else None
        return _BatchPlan(step=size, limit=limit, folds=folds, **common)
    if entry.extension is Extension.ROWS:
        return _SequencePlan(step=group_size, doubles=False, **common)
    if entry.extension is Extension.POWERS and group_size != (above := _doubled(1, group_size)):
        raise ValueError(
            f"{method} needs a group_size that is a power of two, such as {above // 2} or {above}, "
            f"but got {group_size}."
        )
    if size % group_size:
        below = size - size % group_size
        sizes = [below or group_size, below + group_size]
        raise checks.wrong_size(f"{method} comes in groups of {group_size}", size, sizes)
    if entry.extension is Extension.POWERS:
        return _SequencePlan(step=group_size, doubles=True, **common)
    return _GroupedPlan(step=group_size, **common)
