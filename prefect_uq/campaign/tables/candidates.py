"""The columns of a table that may be inputs, as the search for their roles narrows them down."""

import shlex
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from prefect_uq.analysis.dependence import typical_rows
from prefect_uq.arrays import Bools, Floats

# A column may hold the levels of a sweep if it has at most this many values.
MAX_LEVELS = 32
# With at most this many, it does so even if the table only repeats one run at each.
_FEW_LEVELS = 8


@dataclass
class Candidates:
    """The `columns` that are still taken for inputs, and `notes` for the user on all decisions.

    `y` (n, outputs) has each row's results, with an array summed and NaN for a failed run.
    """

    columns: pd.DataFrame
    y: Floats
    # Whether the user has named the inputs, so that none may be left out.
    are_named: bool
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    # The columns of random seeds, which are no longer among `columns`.
    seeds: dict[str, pd.Series] = field(default_factory=dict)
    # Named inputs that have one value throughout, with that value.
    constants: dict[str, float | str] = field(default_factory=dict)
    # Columns whose numbers only identify an item, so that no value lies between two of them.
    identifiers: set[str] = field(default_factory=set)
    # Columns that repeat their values, but were sampled from a range and are no sweep's levels.
    sampled: set[str] = field(default_factory=set)
    # The table's own columns behind each input that was joined or renamed.
    sources: dict[str, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def finished(self) -> Bools:
        """Which rows have all their results."""
        return np.array(np.isfinite(self.y).all(axis=1))

    def leave_out(self, name: str, reason: str) -> None:
        """Remove a column, and tell the user why and how to keep it."""
        self.columns = self.columns.drop(columns=name)
        self.notes.append(
            f"{name} is left out: {reason}. To keep it, add {shlex.quote(name)} to --input."
        )

    def rename(self, name: str, new: str) -> None:
        self.columns = self.columns.rename(columns={name: new})
        self.sources[new], self.units[new] = [name], self.units[name]
        for names in (self.identifiers, self.sampled):
            if name in names:
                names.add(new)

    def original_names(self) -> list[str]:
        """Return the table's own columns that the inputs come from."""
        return [source for name in self.names for source in self.sources.get(name, [name])]

    def keep_rows(self, rows: Bools) -> None:
        self.columns, self.y = self.columns[rows], self.y[rows]
        self.seeds = {name: values[rows] for name, values in self.seeds.items()}

    def is_numeric(self, name: str) -> bool:
        return self.columns[name].dtype.kind == "f"

    def is_whole(self, name: str) -> bool:
        return self.is_numeric(name) and bool((self.columns[name].dropna() % 1 == 0).all())

    def with_levels(self) -> list[str]:
        """Return the columns of categories, and those that use each of a few numbers repeatedly."""
        points = len(self.columns.drop_duplicates())
        most = max(min(MAX_LEVELS, points / 2), min(_FEW_LEVELS, len(self.columns) / 2))
        return [
            name
            for name, values in self.columns.items()
            if not self.is_numeric(name) or (values.nunique() <= most and name not in self.sampled)
        ]

    def encoded(self, *, with_results: bool = False) -> Floats:
        """Return the distinct complete rows as numbers, with a code for each category.

        The outputs follow on request. A very long table is cut to a random subset of its rows. The
        result does not depend on the order of the table's rows.
        """
        parts = [self.y] if with_results else [self.y[:, :0]]
        for name in reversed(self.names):
            values = self.columns[name]
            if not self.is_numeric(name):
                codes = pd.factorize(values, sort=True)[0]
                values = np.where(codes < 0, np.nan, codes)
            parts.insert(0, np.asarray(values, float)[:, None])
        x = np.hstack(parts)
        return typical_rows(np.unique(x[np.isfinite(x).all(axis=1)], axis=0))
