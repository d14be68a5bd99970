"""The campaign's tables of runs, and looking runs up in them by sample number."""

from copy import copy
from typing import Self

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.runs import DONE, PENDING, Layout, RunTable
from prefect_uq.store.tree import Tree

# The tables, in the order of their sample numbers. A sample's number tells its design, its table
# and its row, so no two runs ever share one.
SOURCES = ("design", "saltelli", "imported", "extra", "carried", "aimed")
_SAMPLES_PER_TABLE = 10_000_000
_SAMPLES_PER_DESIGN = 100_000_000


def first_sample(series: int, source: str) -> int:
    """Return the sample number of a table's first row, in the design numbered `series`."""
    return series * _SAMPLES_PER_DESIGN + SOURCES.index(source) * _SAMPLES_PER_TABLE


class RunTables:
    """The part of `Store` that answers queries about runs."""

    def __init__(self, tree: Tree, meta: Metadata) -> None:
        self.tree = tree
        self.meta = meta
        self.open_tables()

    def open_tables(self) -> None:
        """Read the tables from the tree. Call this again after replacing their groups."""
        self._first = self.meta.series * _SAMPLES_PER_DESIGN
        firsts = {source: first_sample(self.meta.series, source) for source in SOURCES}
        self._set_tables([RunTable(self.tree, source, first) for source, first in firsts.items()])
        # Whether the outputs' names and shapes are fixed. They are once the arrays hold a result.
        self.settled = self.count(DONE) > 0

    def _set_tables(self, tables: list[RunTable]) -> None:
        self.tables = tables
        self.latin, self.saltelli, self.imported, self.extra, self.carried, self.aimed = tables

    @property
    def outputs(self) -> dict[str, Layout]:
        return self.meta.outputs

    @property
    def paid_tables(self) -> list[RunTable]:
        """The tables whose runs the campaign makes itself, and counts against its budget."""
        return [self.latin, self.saltelli, self.extra, self.aimed]

    def without(self, samples: Ints) -> Self:
        """Return a view to read, in which these runs and any that finish later are pending."""
        view = copy(self)
        view._set_tables([copy(table) for table in self.tables])
        for table in view.tables:
            table.status = table.status.copy()
            table.status[samples[table.holds(samples)] - table.first] = PENDING
        return view

    def table_of(self, sample: int) -> RunTable:
        return self.tables[(sample - self._first) // _SAMPLES_PER_TABLE]

    def status_of(self, sample: int) -> int | None:
        """Return a run's status, or None if there is no such sample."""
        k, row = divmod(sample - self._first, _SAMPLES_PER_TABLE)
        known = 0 <= k < len(self.tables) and row < len(self.tables[k])
        return int(self.tables[k].status[row]) if known else None

    def count(self, status: int) -> int:
        return sum(int(np.count_nonzero(table.status == status)) for table in self.tables)

    def samples(self, status: int) -> list[int]:
        return [int(table.first + row) for table in self.tables for row in table.rows(status)]

    def is_aimed(self, samples: Ints) -> Bools:
        """Tell which runs were placed on purpose near a limit, instead of sampling the inputs.

        That includes such runs that were carried over from before the study was revised.
        """
        origins = samples.copy()
        if (carried := self.carried.holds(samples)).any():
            origins[carried] = self.carried.design("origin")[samples[carried] - self.carried.first]
        return origins % _SAMPLES_PER_DESIGN // _SAMPLES_PER_TABLE == SOURCES.index("aimed")

    def x(self, samples: Ints) -> Floats:
        """Return the input values of samples given in rising order."""
        tables = [table for table in self.tables if table.exists]
        return np.vstack([table.x[samples[table.holds(samples)] - table.first] for table in tables])

    def seeds(self, samples: Ints, count: int) -> Ints:
        """Return the values of `count` seed inputs, for samples given in rising order."""
        tables = [table for table in self.tables if table.exists]
        return np.vstack([t.seeds(count)[samples[t.holds(samples)] - t.first] for t in tables])

    def values(self, output: str, samples: Ints) -> Floats:
        """Return an output at samples of any shape, with its elements along a new last axis."""
        layout = self.outputs[output]
        values = np.full((*samples.shape, layout.size), np.nan)
        for table in self.tables:
            here = table.holds(samples)
            rows, copies = np.unique(samples[here] - table.first, return_inverse=True)
            values[here] = table.values(output, layout, rows)[copies]
        return values

    def attempts(self, sample: int) -> int:
        table = self.table_of(sample)
        return int(table.attempts[sample - table.first]) if self.status_of(sample) else 0

    def simulator_versions(self) -> set[str]:
        """Return the simulator versions that made the finished runs. Runs a user gave have none."""
        made_by = (table.notes("version", table.rows(DONE)) for table in self.tables)
        return set().union(*made_by) - {""}
