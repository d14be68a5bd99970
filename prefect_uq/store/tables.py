"""The campaign's tables of runs, and looking runs up in them by number.

The analyses work in samples, where a sample is one run in every case, and an output is an array
over the cases. Whatever makes or records runs works in run numbers; see cases.py.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.cases import EXTREMES, Case, case_number_of, run_number, sample_of
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.runs import DONE, PENDING, Layout, LayoutOverCases, RunTable
from prefect_uq.store.tree import Tree

# The tables, in the order of their sample numbers. A sample's number tells its design, its table
# and its row, so no two samples ever share one.
SOURCES = ("design", "saltelli", "imported", "extra", "carried", "aimed")
_SAMPLES_PER_TABLE = 10_000_000
_SAMPLES_PER_DESIGN = 100_000_000


def first_sample(series: int, source: str) -> int:
    """Return the sample number of a table's first row, in the design numbered `series`."""
    return series * _SAMPLES_PER_DESIGN + SOURCES.index(source) * _SAMPLES_PER_TABLE


def series_of(samples: Ints) -> Ints:
    """Return the number of each sample's design."""
    return samples // _SAMPLES_PER_DESIGN


class RunTables:
    """The part of `Store` that answers queries about runs."""

    def __init__(self, tree: Tree, meta: Metadata) -> None:
        self.tree = tree
        self.meta = meta
        # In a view that has one value for all the cases: how to choose it along their axis.
        self._choose: Callable[..., Floats] | None = None
        self.open_tables()

    def open_tables(self) -> None:
        """Read the tables from the tree. Call this again after replacing their groups."""
        self._first = self.meta.series * _SAMPLES_PER_DESIGN
        tree, series, cases = self.tree, self.meta.series, self.meta.cases
        self._set_tables([RunTable(tree, k, first_sample(series, k), cases) for k in SOURCES])
        # Whether the outputs' names and shapes are fixed. They are once the arrays hold a result.
        self.settled = self.run_count(DONE) > 0

    def _set_tables(self, tables: list[RunTable]) -> None:
        self.tables = tables
        self.latin, self.saltelli, self.imported, self.extra, self.carried, self.aimed = tables

    @property
    def cases(self) -> list[Case]:
        return self.latin.cases

    @property
    def has_cases(self) -> bool:
        """Whether the study has cases. That is also so in a view of one of them."""
        return bool(self.cases[0].name)

    @property
    def outputs(self) -> dict[str, Layout]:
        """The outputs as `values` gives them. `meta.outputs` has them as one run does."""
        if self._choose or not self.has_cases:
            return self.meta.outputs
        return {k: LayoutOverCases.of(own, self.cases) for k, own in self.meta.outputs.items()}

    def each_case(self) -> list[Self]:
        """Return a view of each case, which reads like the store of a study without cases."""
        return [self.in_case(position) for position in range(len(self.cases))]

    def in_case(self, position: int) -> Self:
        if not self.has_cases:
            return self
        view = copy(self)
        view._choose = np.squeeze
        view._set_tables([table.in_case(position) for table in self.tables])
        if not len(view.carried.rows(DONE)):
            # The case is newer than the carried runs, so they must not alter its runs' weights.
            view.meta = replace(self.meta, earlier_inputs=[])
        return view

    def extreme(self, name: str) -> Self:
        """Return a view whose outputs are the greatest, or the least, over the cases."""
        view = copy(self)
        view._choose = EXTREMES[name]
        return view

    @property
    def paid_tables(self) -> list[RunTable]:
        """The tables whose runs the campaign makes itself, and counts against its budget."""
        return [self.latin, self.saltelli, self.extra, self.aimed]

    def without(self, samples: Ints) -> Self:
        """Return a view to read, in which these samples and later results are pending."""
        view = copy(self)
        view._set_tables([copy(table) for table in self.tables])
        for table in view.tables:
            table.run_status = table.run_status.copy()
            table.run_status[samples[table.holds(samples)] - table.first] = PENDING
        return view

    def table_of(self, run: int) -> RunTable:
        return self.tables[(sample_of(run) - self._first) // _SAMPLES_PER_TABLE]

    def status_of(self, run: int) -> int | None:
        """Return a run's status, or None if there is no such run."""
        k = (sample_of(run) - self._first) // _SAMPLES_PER_TABLE
        place = self.tables[k].place_of(run) if 0 <= k < len(self.tables) else None
        return None if place is None else int(self.tables[k].run_status[place])

    def run_of(self, sample: int) -> int:
        """Return the number of a sample's run. The store, or this view, must have one case."""
        (case,) = self.cases
        return run_number(sample, case.number)

    def case_name(self, run: int) -> str:
        return next((case.name for case in self.cases if case.number == case_number_of(run)), "")

    def label(self, run: int) -> str:
        """Name a run as it follows the word "sample" in a message: "12", or "12 (hot)"."""
        return f"{sample_of(run)}" + f" ({self.case_name(run)})" * self.has_cases

    def run_count(self, status: int) -> int:
        return sum(int(np.count_nonzero(table.run_status == status)) for table in self.tables)

    def runs(self, status: int) -> list[int]:
        """Return the numbers of the runs that have this status, in the order of their samples."""
        found = []
        for table in self.tables:
            rows, columns = np.nonzero(table.run_status == status)
            found += table.run_numbers(rows)[np.arange(len(rows)), columns].tolist()
        return found

    def count(self, status: int) -> int:
        """Count samples. With cases, `run_count` gives more."""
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
        layout = self.meta.outputs[output]
        values = np.full((*samples.shape, len(self.cases), layout.size), np.nan)
        for table in self.tables:
            here = table.holds(samples)
            rows, copies = np.unique(samples[here] - table.first, return_inverse=True)
            values[here] = table.values(output, layout, rows)[copies]
        if self._choose:
            return self._choose(values, axis=-2)
        return values.reshape(*samples.shape, len(self.cases) * layout.size)

    def attempts(self, run: int) -> int:
        table = self.table_of(run)
        return int(table.run_attempts[table.place_of(run)]) if self.status_of(run) else 0

    def simulator_versions(self) -> set[str]:
        """Return the simulator versions that made the finished runs. Runs a user gave have none."""
        tables = (table for view in self.each_case() for table in view.tables)
        made_by = (table.notes("version", table.rows(DONE)) for table in tables)
        return set().union(*made_by) - {""}
