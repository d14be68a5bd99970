"""A table of runs: the groups design, runs and outputs, over one `sample` dimension.

With cases, the arrays of `runs` and `outputs` have `case` as their second dimension.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.cases import CASE, Case, case_number_of, run_number, sample_of
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.tree import Tree

PLANNED, PENDING, DONE, FAILED = range(4)
_FLAGS = {"flag_values": [0, 1, 2, 3], "flag_meanings": "planned pending done failed"}
# A sample in several cases has the first of these statuses that any of its runs has.
_PRECEDENCE = (PENDING, FAILED, PLANNED, DONE)
# Large chunks keep the number of files low, and make recording cost the same at any size.
_ROWS = 4096
# A chunk of an array output has fewer rows, so as to hold at most this many values.
_CHUNK_VALUES = 2**19
# The variables of the `runs` group, each with its fill value and attributes.
_RUNS: dict[str, tuple[Any, dict[str, Any]]] = {
    "status": (np.int8(PLANNED), _FLAGS),
    "attempts": (np.int32(0), {}),
    "duration": (np.nan, {"units": "s"}),
    "message": ("", {}),
    "version": ("", {}),
}


@dataclass(frozen=True)
class Layout:
    """An output's own dimensions."""

    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    coordinates: list[float] | None = None
    units: str | None = None
    coordinate_units: str | None = None
    # A derived output's formula; see analysis/derived_outputs.py.
    formula: str | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def coordinate_attrs(self) -> dict[str, str]:
        """The attributes of the coordinate variable, from which xarray also recognises dates."""
        return {"units": self.coordinate_units} if self.coordinate_units else {}


@dataclass(frozen=True)
class LayoutOverCases(Layout):
    """An output in every case at once: an array over `case`, and then over those `of_run`."""

    cases: tuple[str, ...] = ()
    of_run: Layout = Layout()

    @classmethod
    def of(cls, layout: Layout, cases: Sequence[Case]) -> Self:
        dims, shape = (CASE, *layout.dims), (len(cases), *layout.shape)
        names = tuple(case.name for case in cases)
        return cls(dims, shape, None, layout.units, None, layout.formula, names, layout)


class RunTable:
    """Row k is sample ``first + k``, which has a run in each of the `cases`.

    `run_status` and `run_attempts` have a row for each sample and a column for each case, while
    `status` and `attempts` are those of whole samples. `unsaved` holds the outcomes that are not
    yet in the arrays, by run number.

    The Latin design's groups lie at the store's root, and any other table's under its `source`.
    """

    def __init__(self, tree: Tree, source: str, first: int, cases: Sequence[Case]) -> None:
        self._tree, self.source, self.first = tree, source, first
        self._prefix = prefix = "" if source == "design" else f"{source}/"
        self.cases = list(cases)
        # The part of the stored `case` dimension that this object shows.
        self._columns = slice(0, len(cases))
        self.exists = tree.has(f"{prefix}runs")
        self.run_status: NDArray[Any] = np.zeros((0, len(cases)), np.int8)
        self.run_attempts = np.zeros((0, len(cases)), np.int32)
        if self.exists:
            self.run_status = self._read("runs/status", slice(None))
            self.run_attempts = self._read("runs/attempts", slice(None))
        self.unsaved: dict[int, Outcome] = {}

    def __len__(self) -> int:
        return len(self.run_status)

    def in_case(self, position: int) -> Self:
        """Return a view of one case's runs, which must not be used to add rows or outputs."""
        view, columns = copy(self), slice(position, position + 1)
        view.cases, start = self.cases[columns], self._columns.start + position
        view._columns = slice(start, start + 1)
        view.run_status = self.run_status[:, columns]
        view.run_attempts = self.run_attempts[:, columns]
        return view

    @property
    def _has_case_dimension(self) -> bool:
        return bool(self.cases[0].name)

    def _array(self, path: str) -> Any:
        return self._tree.array(self._prefix + path)

    def _read(self, path: str, rows: Ints | slice) -> Any:
        """Return some rows of an array of `runs` or `outputs`, with the cases as second axis."""
        values = self._array(path).oindex[rows]
        return values[:, self._columns] if self._has_case_dimension else values[:, None]

    def _write(self, path: str, rows: Ints, columns: Ints, values: Any) -> None:
        """Set the value of each run that a row and a column give."""
        array = self._array(path)
        if not self._has_case_dimension:
            array.oindex[rows] = values
            return
        distinct, places = np.unique(rows, return_inverse=True)
        block = array.oindex[distinct]
        block[places, self._columns.start + columns] = values
        array.oindex[distinct] = block

    @property
    def status(self) -> Ints:
        """Each sample's status. It is done only if its run is in every case."""
        if len(self.cases) == 1:
            return self.run_status[:, 0]
        found = [(self.run_status == status).any(axis=1) for status in _PRECEDENCE]
        return np.select(found, _PRECEDENCE)

    @property
    def attempts(self) -> Ints:
        return self.run_attempts.sum(axis=1)

    def rows(self, status: int) -> Ints:
        return np.flatnonzero(self.status == status)

    @property
    def released(self) -> int:
        """How many samples are pending or finished, rather than only planned."""
        return int(np.count_nonzero(self.status != PLANNED))

    def holds(self, samples: Ints) -> Bools:
        return (samples >= self.first) & (samples < self.first + len(self))

    def run_numbers(self, rows: Ints) -> Ints:
        """Return the numbers (rows, cases) of these samples' runs."""
        return run_number(self.first + rows[:, None], np.array([c.number for c in self.cases]))

    def place_of(self, run: int) -> tuple[int, int] | None:
        """Return a run's row and column, or None if the table has no such run."""
        row, number = sample_of(run) - self.first, case_number_of(run)
        columns = (k for k, case in enumerate(self.cases) if case.number == number)
        return next(((row, k) for k in columns if 0 <= row < len(self)), None)

    def design(self, name: str) -> Any:
        return self._array(f"design/{name}")[: len(self)]

    @cached_property
    def x(self) -> Floats:
        return self.design("x")

    def seeds(self, count: int) -> Ints:
        """Return the values (rows, count) of the study's seed inputs."""
        columns = [self.design(f"seed_{k + 1}") for k in range(count)]
        return np.array(columns, np.int64).T.reshape(len(self), count)

    def notes(self, name: str, rows: Ints) -> list[Any]:
        """Return the duration, message or version of these samples' runs, sample by sample."""
        saved = self._read(f"runs/{name}", rows).ravel().tolist() if len(rows) else []
        return [
            getattr(self.unsaved[run], name) if run in self.unsaved else value
            for run, value in zip(self.run_numbers(rows).ravel().tolist(), saved, strict=True)
        ]

    def values(self, name: str, layout: Layout, rows: Ints) -> Floats:
        """Return an output as (rows, cases, elements). `layout` is that of one run."""
        result = np.full((len(rows), len(self.cases), layout.size), np.nan)
        if len(rows) and self._tree.has(self._prefix + (path := f"outputs/{name}")):
            stored_shape = self._array(path).shape[1 + self._has_case_dimension :]
            if stored_shape == layout.shape:
                result = self._read(path, rows).reshape(result.shape)
        runs = self.run_numbers(rows)
        for row, column in np.argwhere(np.isin(runs, list(self.unsaved))):
            values = self.unsaved[runs[row, column]].values
            result[row, column] = values[name].ravel() if values and name in values else np.nan
        return result

    def append(
        self, design: dict[str, Any], seeds: Ints, inputs: list[str], outputs: dict[str, Layout]
    ) -> None:
        """Add planned rows. `design` has their variables, over sample or (sample, input)."""
        design = design | {f"seed_{k}": column for k, column in enumerate(seeds.T, start=1)}
        if not self.exists:
            self._create(design, inputs, outputs)
        start, end = len(self), len(self) + len(design["x"])
        fill = {f"design/{name}": values for name, values in design.items()}
        samples = self.first + np.arange(start, end)
        fill |= {f"{group}/sample": samples for group in ("design", "runs", "outputs")}
        for path in [*fill, *(f"runs/{n}" for n in _RUNS), *(f"outputs/{n}" for n in outputs)]:
            array = self._array(path)
            array.resize((end, *array.shape[1:]))
            if path in fill:
                array[start:] = fill[path]
        self.run_status = np.pad(self.run_status, ((0, end - start), (0, 0)))
        self.run_attempts = np.pad(self.run_attempts, ((0, end - start), (0, 0)))
        self.__dict__.pop("x", None)

    def _create(
        self, design: dict[str, Any], inputs: list[str], outputs: dict[str, Layout]
    ) -> None:
        tree, prefix = self._tree, self._prefix
        tree.put(f"{prefix}design/input", ["input"], inputs)
        for name, values in design.items():
            values = np.asarray(values)
            fill = {"f": np.nan, "i": 0}.get(values.dtype.kind, "")
            dims = ["sample", "input"][: values.ndim]
            tree.create(f"{prefix}design/{name}", dims, (0, *values.shape[1:]), fill, _ROWS)
        tree.create(f"{prefix}design/sample", ["sample"], [0], -1, _ROWS)
        self.exists = True
        self._define_runs()
        self.define_outputs(outputs)

    def _define_group(self, name: str) -> None:
        """Replace `runs` or `outputs` by a group that has only its coordinates."""
        tree, group, n = self._tree, self._prefix + name, len(self)
        tree.drop(group)
        tree.create(f"{group}/sample", ["sample"], [n], -1, _ROWS)[:] = self.first + np.arange(n)
        if self._has_case_dimension:
            tree.put(f"{group}/{CASE}", [CASE], np.array([c.name for c in self.cases], object))

    def _define_array(self, path: str, layout: Layout, fill: Any, attrs: dict[str, Any]) -> None:
        if self._has_case_dimension:
            layout = LayoutOverCases.of(layout, self.cases)
        rows = min(_ROWS, max(_CHUNK_VALUES // layout.size, 1))
        shape, dims = (len(self), *layout.shape), ["sample", *layout.dims]
        self._tree.drop(self._prefix + path)
        self._tree.create(self._prefix + path, dims, shape, fill, rows, attrs)

    def _define_runs(self) -> None:
        self._define_group("runs")
        for name, (fill, attrs) in _RUNS.items():
            self._define_array(f"runs/{name}", Layout(), fill, attrs)

    def define_outputs(self, outputs: dict[str, Layout]) -> None:
        """Replace the outputs group by an empty one."""
        self._define_group("outputs")
        for name, layout in outputs.items():
            self.define_output(name, layout)

    def define_output(self, name: str, layout: Layout) -> None:
        """Add an output with no values, in place of any of that name."""
        tree, group = self._tree, f"{self._prefix}outputs"
        attrs = {"units": layout.units} if layout.units else {}
        self._define_array(f"outputs/{name}", layout, np.nan, attrs)
        if layout.coordinates and not tree.has(f"{group}/{layout.dims[0]}"):
            path = f"{group}/{layout.dims[0]}"
            tree.put(path, layout.dims, layout.coordinates, layout.coordinate_attrs)

    def set_cases(self, cases: Sequence[Case], outputs: dict[str, Layout]) -> None:
        """Lay the table out for these cases. Each keeps the runs that its number had."""
        old = {case.number: k for k, case in enumerate(self.cases)}
        kept = [k for k, case in enumerate(cases) if case.number in old]

        def rearranged(values: Any, fill: Any) -> Any:
            result = np.full((len(values), len(cases), *values.shape[2:]), fill, values.dtype)
            result[:, kept] = values[:, [old[cases[k].number] for k in kept]]
            return result

        paths = [*(f"runs/{name}" for name in _RUNS), *(f"outputs/{name}" for name in outputs)]
        stored = {path: self._read(path, slice(None)) for path in paths if self.exists}
        self.cases, self._columns = list(cases), slice(0, len(cases))
        self.run_status = rearranged(self.run_status, PLANNED)
        self.run_attempts = rearranged(self.run_attempts, 0)
        self.unsaved = {run: one for run, one in self.unsaved.items() if self.place_of(run)}
        if self.exists:
            self._define_runs()
            self.define_outputs(outputs)
        for path, values in stored.items():
            values = rearranged(values, (array := self._array(path)).fill_value)
            array[:] = values if self._has_case_dimension else values[:, 0]

    def drop_outputs(self, names: list[str]) -> None:
        """Remove these outputs, or coordinates, from the arrays and from the unsaved outcomes."""
        for name in names:
            self._tree.drop(f"{self._prefix}outputs/{name}")
        for run, outcome in self.unsaved.items():
            kept = {k: v for k, v in (outcome.values or {}).items() if k not in names}
            self.unsaved[run] = replace(outcome, values=kept or None)

    def set_values(self, name: str, rows: Ints, values: Floats) -> None:
        """Set one output of some finished runs of one case, whether they are saved yet or not."""
        (runs,) = self.run_numbers(rows).T
        is_unsaved = np.isin(runs, list(self.unsaved))
        for run, value in zip(runs[is_unsaved].tolist(), values[is_unsaved], strict=True):
            outcome = self.unsaved[run]
            self.unsaved[run] = replace(outcome, values={**(outcome.values or {}), name: value})
        if len(saved := rows[~is_unsaved]):
            self._write(f"outputs/{name}", saved, np.zeros_like(saved), values[~is_unsaved])

    def set_ranks(self, rank: Ints) -> None:
        self._array("design/rank")[:] = rank

    @property
    def is_unstarted(self) -> Bools:
        """Tell for each run, as (rows, cases), whether it is queued and has never been tried."""
        return (self.run_status == PENDING) & (self.run_attempts == 0)

    def queue(self, rows: Ints) -> None:
        """Make these samples' planned runs pending."""
        self._set_status(rows, self.run_status[rows] == PLANNED, PENDING)

    def withdraw(self, rows: Ints) -> None:
        """Take these samples' unstarted runs off the queue."""
        self._set_status(rows, self.is_unstarted[rows], PLANNED)

    def _set_status(self, rows: Ints, chosen: Bools, status: int) -> None:
        if chosen.any():
            places, columns = np.nonzero(chosen)
            rows = rows[places]
            self.run_status[rows, columns] = status
            self._write("runs/status", rows, columns, self.run_status[rows, columns])

    def note(self, outcome: Outcome) -> None:
        """Take an outcome into memory. It reaches the arrays at the next `save`."""
        place = self.place_of(outcome.sample)
        assert place is not None
        self.run_status[place] = DONE if outcome.values else FAILED if outcome.final else PENDING
        self.run_attempts[place] = outcome.attempt
        self.unsaved[outcome.sample] = outcome

    def save(self, outputs: dict[str, Layout]) -> None:
        """Move the unsaved outcomes into the arrays."""
        if not self.unsaved:
            return
        outcomes = [self.unsaved[run] for run in sorted(self.unsaved)]
        rows, columns = np.array([self.place_of(outcome.sample) for outcome in outcomes]).T
        for name, layout in outputs.items():
            blank = np.full(layout.shape, np.nan)
            values = [(o.values or {}).get(name, blank) for o in outcomes]
            self._write(f"outputs/{name}", rows, columns, np.stack(values))
        for name in ("duration", "message", "version"):
            notes = np.array([getattr(o, name) for o in outcomes])
            self._write(f"runs/{name}", rows, columns, notes)
        self._write("runs/attempts", rows, columns, self.run_attempts[rows, columns])
        self._write("runs/status", rows, columns, self.run_status[rows, columns])
        self.unsaved.clear()
