"""How a campaign uses a design: the steps it is released in, its folds, and how it grows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from prefect_uq.samplers import checks
from prefect_uq.samplers.engine import column_ranks
from prefect_uq.samplers.grouped import GroupedLHS

METHODS: Mapping[str, Any] = {"grouped_lhs": GroupedLHS}


class Plan(ABC):
    """A design as a campaign sees it."""

    step: int
    limit: int | None = None

    @abstractmethod
    def extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None = None) -> np.ndarray:
        """The new rows that bring `stored` (n, d) to at least `rows`."""

    def groups(self, n: int) -> np.ndarray:
        """The group of each of the first `n` rows."""
        return np.arange(n) // self.step

    def ranks(self, unit: np.ndarray) -> np.ndarray:
        """The rank of each value of `unit` (n, d) in its column."""
        return column_ranks(unit)


class _Grouped(Plan):
    def __init__(self, d: int, **options: Any) -> None:
        self._d, self._options = d, options
        self.step = GroupedLHS(d, **options).group_size

    def extend(self, stored: np.ndarray, rows: int, avoid: np.ndarray | None = None) -> np.ndarray:
        engine = GroupedLHS(self._d, avoid=avoid, **self._options)
        design = checks.points("stored", stored, self._d)
        while len(design) < rows:
            design = np.concatenate([design, engine._double(design)])
        return design[len(stored) :]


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
    """Check a study's design settings and return their plan."""
    checks.choice("method", method, list(METHODS))
    return _Grouped(d, rng=seed, group_size=group_size, correlation=correlation, **options)
