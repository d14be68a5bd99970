"""The tables of runs in every revision, read array by array, since some arrays may be damaged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.samplers.plans import Plan
from prefect_uq.store.cases import CASE
from prefect_uq.store.checksums import CHUNK
from prefect_uq.store.files import DamagedStore, Files
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.tables import SOURCES, first_sample
from prefect_uq.store.tree import Tree
from prefect_uq.study.case_history import original_runs
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, inputs_of, plan_of
from prefect_uq.study.seeds import design_seed

# The groups that every table of runs has.
GROUPS = ("design", "runs", "outputs")
ALL_ROWS = slice(None)


class Revision:
    """One revision's study and tables. `prefix` is the start of its paths in the hierarchy."""

    def __init__(self, files: Files, tree: Tree, prefix: str, campaign: list["Revision"]) -> None:
        self.files, self.tree, self.prefix = files, tree, prefix
        # Every revision of the campaign, oldest first.
        self.campaign = campaign
        self.meta = Metadata.from_attrs(tree.attrs(prefix.rstrip("/")))
        self.tables = {source: Table(self, source) for source in SOURCES}

    @property
    def is_current(self) -> bool:
        return not self.prefix

    @property
    def has_cases(self) -> bool:
        return bool(self.meta.cases[0].name)

    @cached_property
    def study(self) -> Study:
        return Study(**self.meta.study)

    @cached_property
    def inputs(self) -> Inputs:
        return inputs_of(self.study, self.meta.held)

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self.study, design_seed(self.meta.seed, self.meta.series))


def revisions_of(files: Files) -> list[Revision]:
    """Return the campaign's revisions, oldest first."""
    tree, revisions = Tree(files), list[Revision]()
    earlier = [f"revisions/{number}/" for number in range(tree.attrs().get("revision", 0))]
    for prefix in (*earlier, ""):
        revisions.append(Revision(files, tree, prefix, revisions))
    return revisions


class Table:
    """A column is an array's path within the table, such as "design/x".

    With the position of a `case`, the columns that lie over the cases are read in that one alone.
    """

    def __init__(self, revision: Revision, source: str, case: int | None = None) -> None:
        self.revision, self.source, self.case = revision, source, case
        self.prefix = revision.prefix + ("" if source == "design" else f"{source}/")
        self.first = first_sample(revision.meta.series, source)

    @property
    def exists(self) -> bool:
        return self.has("runs")

    @property
    def is_paid(self) -> bool:
        """Whether the campaign has made these runs itself, and so can make them again."""
        return self.source not in ("imported", "carried")

    def each_case(self) -> list["Table"]:
        return [Table(self.revision, self.source, k) for k in range(len(self.revision.meta.cases))]

    def over_cases(self, values: Sequence[Any]) -> Any:
        """Join a column's values in each case as they are stored."""
        return np.stack(values, axis=1) if self.revision.has_cases else values[0]

    @property
    def latin(self) -> "Table":
        return self.revision.tables["design"]

    @property
    def size(self) -> int:
        return self.array("runs/status").shape[0]

    def has(self, column: str) -> bool:
        return self.revision.tree.has(self.prefix + column)

    def array(self, column: str) -> Any:
        return self.revision.tree.array(self.prefix + column)

    def read(self, column: str, rows: slice = ALL_ROWS) -> Any:
        """Return a column's values, or raise `DamagedStore`."""
        return self.array(column)[self.selection(column, rows)]

    def selection(self, column: str, rows: slice | Ints) -> Any:
        """Return the index of some rows of a column, in this table's case if it has one."""
        is_over_cases = self.array(column).metadata.dimension_names[1:2] == (CASE,)
        is_one = self.case is not None and self.revision.has_cases and is_over_cases
        return (rows, self.case) if is_one else rows

    def if_sound(self, column: str, rows: slice = ALL_ROWS) -> Any:
        """Return a column's values, or None if they are damaged."""
        try:
            return self.read(column, rows)
        except DamagedStore:
            return None

    def samples(self, rows: slice = ALL_ROWS) -> Ints:
        return self.first + np.arange(self.size)[rows]

    def origins(self, rows: slice = ALL_ROWS) -> Ints:
        """Return the sample numbers under which these runs were made."""
        return self.read("design/origin", rows) if self.source == "carried" else self.samples(rows)

    def runs(self, samples: Ints) -> Ints:
        """Return the numbers under which this case's runs of these original samples were made."""
        history = [revision.meta for revision in reversed(self.revision.campaign)]
        return original_runs(self.revision.meta, samples, np.full(len(samples), self.case), history)

    @property
    def inputs(self) -> Inputs:
        """The inputs in this table's case."""
        return self.revision.inputs.each_case()[self.case or 0]


@dataclass(frozen=True)
class Chunk:
    """The file `key`, which holds some rows of one column of a table."""

    key: str
    table: Table
    column: str
    rows: slice

    @property
    def is_over_samples(self) -> bool:
        return self.table.array(self.column).metadata.dimension_names[0] == "sample"

    def encode(self, values: Any) -> bytes | None:
        """Return the file that holds these values, or None if they are all the fill value."""
        trial = self.table.revision.files.within("")
        trial.edits[self.key] = None
        Tree(trial).array(self.table.prefix + self.column)[self.rows] = values
        return trial.edits[self.key]


def revision_holding(revisions: list[Revision], key: str) -> Revision:
    return next(revision for revision in revisions if key.startswith(revision.prefix))


def chunk_of(revisions: list[Revision], key: str) -> Chunk | None:
    """Return the part of a table that a file holds, or None if it belongs to a check's results."""
    revision, found = revision_holding(revisions, key), CHUNK.fullmatch(key)
    for table in revision.tables.values() if found else ():
        if found and key.startswith(tuple(f"{table.prefix}{group}/" for group in GROUPS)):
            array = table.array(column := found["array"].removeprefix(table.prefix))
            start = int(found["position"].split("/")[1]) * array.chunks[0]
            rows = slice(start, min(start + array.chunks[0], array.shape[0]))
            return Chunk(key, table, column, rows)
    return None
