"""A campaign's stored state."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.errors import InputError
from prefect_uq.store import commit, journal, results
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.layouts import agreed_shapes, declared_shape, name_dimensions
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.migrations import migrate
from prefect_uq.store.outcome import Outcome, RunFailed, collect
from prefect_uq.store.runs import DONE, PENDING, Layout, RunTable
from prefect_uq.store.tree import Tree

# A sample's number tells its series, its table and its row, so no two runs ever share one.
_SOURCES = ("design", "saltelli", "imported", "extra", "carried", "aimed")
_SAMPLES_PER_TABLE = 10_000_000
_SAMPLES_PER_SERIES = 100_000_000
_OWN_GROUPS = ("design", "runs", "outputs", *_SOURCES[1:], *results.GROUPS, results.PROBABILITIES)


class Store:
    """Anyone may read. Only the lock's holder may record or save.

    With a `revision`, this is the campaign as that earlier revision left it, and only to be read.
    """

    def __init__(self, folder: Path, revision: int | None = None) -> None:
        self.folder = folder
        # The journal is read first: a result is then in it, or already in the arrays.
        self._journal = journal.read(folder) if revision is None else b""
        self._tree = Tree(folder, "" if revision is None else f"revisions/{revision}")
        self._saved_attrs: dict[str, Any] = {}
        if self._tree.has(""):
            migrate(self._tree)
            self.meta = Metadata.from_attrs(self._tree.attrs())
            self._saved_attrs = self.meta.to_attrs()
        else:
            self.meta = Metadata.of_new_campaign()
            for group in (*results.GROUPS, "revisions"):
                self._tree.set_attrs(group, {})
        self._open_tables()
        for outcome in journal.replay(self._journal):
            self.table_of(outcome.sample).note(outcome)

    def _open_tables(self) -> None:
        self._first = self.meta.series * _SAMPLES_PER_SERIES
        firsts = count(self._first, _SAMPLES_PER_TABLE)
        self._hold([RunTable(self._tree, source, next(firsts)) for source in _SOURCES])
        self.results = results.Results(self._tree)
        # Whether the outputs' names and shapes are fixed, as once the arrays hold a result.
        self.settled = self.count(DONE) > 0

    def _hold(self, tables: list[RunTable]) -> None:
        self.tables = tables
        self.latin, self.saltelli, self.imported, self.extra, self.carried, self.aimed = tables

    @property
    def outputs(self) -> dict[str, Layout]:
        return self.meta.outputs

    @property
    def paid_tables(self) -> list[RunTable]:
        """The tables whose runs the campaign makes itself, and counts against its budget."""
        return [self.latin, self.saltelli, self.extra, self.aimed]

    def without(self, samples: Ints) -> "Store":
        """Return a view to read, in which these runs and any that finish later are pending."""
        view = copy(self)
        view._hold([copy(table) for table in self.tables])
        for table in view.tables:
            table.status = table.status.copy()
            table.status[samples[table.holds(samples)] - table.first] = PENDING
        return view

    def is_outdated(self) -> bool:
        """Tell whether anything has been recorded or committed since this object last looked."""
        return journal.read(self.folder) != self._journal

    def was_committed_since(self) -> bool:
        return journal.commit_id(journal.read(self.folder)) != journal.commit_id(self._journal)

    def set_study(self, study: dict[str, Any], step: int) -> None:
        """Take the study as it now stands. The caller has refused edits that runs cannot follow."""
        before, specs_before = self.meta.study, self.meta.output_specs
        if before and before["sensitivity"]["groups"] != study["sensitivity"]["groups"]:
            self.results.clear_sensitivity()
        self.meta.study, self.meta.seed, self.meta.step = study, study["seed"], step
        if self.meta.output_specs != specs_before and not self.settled:
            self._define({name: shape or () for name, shape in self.shapes.items()})

    def revise(self, continuing: int | None) -> None:
        """Put the campaign under `revisions/`, and go on from an earlier revision or from nothing.

        This only edits memory, so the next `save` commits the whole revision or none of it.
        """
        self.settle(last_call=True)
        for table in self.tables:
            table.save(self.outputs)
        tree, number = self._tree, self.meta.revision
        tree.set_attrs(f"revisions/{number}", self.meta.to_attrs())
        for group in _OWN_GROUPS:
            tree.copy(group, f"revisions/{number}/{group}")
            if continuing is None:
                tree.drop(group)
            else:
                tree.copy(f"revisions/{continuing}/{group}", group)
        if continuing is None:
            self.meta = replace(Metadata.of_new_campaign(), series=number + 1)
            for group in results.GROUPS:
                tree.set_attrs(group, {})
        else:
            self.meta = Metadata.from_attrs(tree.attrs(f"revisions/{continuing}"))
        self.meta.revision = number + 1
        self._open_tables()

    def redefine(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """Drop the carried runs and every output's values, for a revision to fill in again."""
        self._tree.drop("carried")
        self.meta.outputs = name_dimensions(shapes, self.meta.output_specs)
        self._open_tables()
        for table in self.tables:
            if table.exists:
                table.define_outputs(self.outputs)

    def refill(self, outcomes: Sequence[Outcome]) -> None:
        """Write a revision's results. A NaN in them is a gap, and no failure."""
        for outcome in outcomes:
            self.table_of(outcome.sample).note(outcome)
        for table in self.tables:
            table.save(self.outputs)
        self.settled = self.count(DONE) > 0

    def _close_shapes(self) -> None:
        """Give newly added outputs the shapes of the first result that has them."""
        if not (first := next((o.values for o in self.unsaved if o.values), None)):
            return
        opened, self.meta.open_shapes = self.meta.open_shapes, []
        shapes = {k: first[k].shape if k in opened else v.shape for k, v in self.outputs.items()}
        layouts = name_dimensions(shapes, self.meta.output_specs)
        for name in opened:
            self.meta.outputs[name] = layouts[name]
            for table in (table for table in self.tables if table.exists):
                table.define_output(name, layouts[name])
        for outcome in self.unsaved:
            self.table_of(outcome.sample).note(self.conform(outcome))

    def _define(self, shapes: dict[str, tuple[int, ...]]) -> None:
        outputs = name_dimensions(shapes, self.meta.output_specs)
        if list(outputs.items()) == list(self.outputs.items()):
            return
        self.meta.outputs = outputs
        for table in self.tables:
            if table.exists:
                table.define_outputs(outputs)

    def table_of(self, sample: int) -> RunTable:
        return self.tables[(sample - self._first) // _SAMPLES_PER_TABLE]

    def status_of(self, sample: int) -> int | None:
        k, row = divmod(sample - self._first, _SAMPLES_PER_TABLE)
        known = 0 <= k < len(self.tables) and row < len(self.tables[k])
        return int(self.tables[k].status[row]) if known else None

    def count(self, status: int) -> int:
        return sum(int(np.count_nonzero(table.status == status)) for table in self.tables)

    def samples(self, status: int) -> list[int]:
        return [int(table.first + row) for table in self.tables for row in table.rows(status)]

    def is_aimed(self, samples: Ints) -> Bools:
        """Tell which runs were aimed at a limit, in this design or in one they are carried from."""
        origins = samples.copy()
        if (carried := self.carried.holds(samples)).any():
            origins[carried] = self.carried.design("origin")[samples[carried] - self.carried.first]
        return origins % _SAMPLES_PER_SERIES // _SAMPLES_PER_TABLE == _SOURCES.index("aimed")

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
        """Return the versions that made the finished runs. Told and imported runs have none."""
        made_by = (table.notes("version", table.rows(DONE)) for table in self.tables)
        return set().union(*made_by) - {""}

    @property
    def shapes(self) -> dict[str, tuple[int, ...] | None]:
        """The shapes that results must have: as settled, or until then as the study declares."""
        if self.settled:
            known = {name: layout.shape for name, layout in self.outputs.items()}
            return known | dict.fromkeys(self.meta.open_shapes)
        return {name: declared_shape(spec) for name, spec in self.meta.output_specs.items()}

    def conform(self, outcome: Outcome) -> Outcome:
        """Turn a result that does not fit the stored outputs into a failure."""
        if not (self.settled and outcome.values):
            return outcome
        try:
            return replace(outcome, values=collect(outcome.values, self.shapes))
        except RunFailed as error:
            return outcome.failed(str(error))

    def record(self, outcomes: Sequence[Outcome]) -> None:
        """Make outcomes durable. They reach the arrays at the next `save`."""
        # An interrupted commit, finished later, would replace the journal and these with it.
        commit.recover(self.folder)
        journal.append(self.folder, outcomes)
        for outcome in outcomes:
            self.table_of(outcome.sample).note(outcome)

    @property
    def unsaved(self) -> list[Outcome]:
        return [outcome for table in self.tables for outcome in table.unsaved.values()]

    def settle(self, last_call: bool = False) -> None:
        """Fix the outputs' shapes, once the first results agree or no more are coming."""
        if self.settled:
            if self.meta.open_shapes:
                self._close_shapes()
            return
        # Imported runs come whole, and have no journal to wait in.
        last_call = last_call or not self.count(PENDING) or self.imported.exists
        if not (shapes := agreed_shapes(self.unsaved, self.meta.output_specs, last_call)):
            return
        self._define(shapes)
        self.settled = True
        for outcome in self.unsaved:
            self.table_of(outcome.sample).note(self.conform(outcome))

    def save(self) -> None:
        """Commit every change, and empty the journal in the same step."""
        self.settle()
        if self.settled or not self.count(DONE):
            for table in self.tables:
                table.save(self.outputs)
        if (attrs := self.meta.to_attrs()) != self._saved_attrs:
            self._tree.set_attrs("", attrs)
            self._saved_attrs = attrs
        if self._tree.edited:
            self._journal = journal.fresh(self.unsaved)
            self._tree.commit({journal.JOURNAL: self._journal})


def open_to_read(folder: Path) -> Store:
    """Open a campaign without its lock. The result must never be saved."""
    if not holds_campaign(folder):
        raise InputError(f"{folder}: there is no campaign yet. Start it with `prefect-uq run`.")
    store = Store(folder)
    store.settle(last_call=True)
    return store
