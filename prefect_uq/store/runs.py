"""A table of runs: the groups design, runs and outputs, over one `sample` dimension."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.tree import Tree

PLANNED, PENDING, DONE, FAILED = range(4)
_FLAGS = {"flag_values": [0, 1, 2, 3], "flag_meanings": "planned pending done failed"}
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


class RunTable:
    """Row k is sample ``first + k``. `unsaved` holds outcomes not yet in the arrays.

    The Latin design's groups lie at the store's root, and any other table's under its `source`.
    """

    def __init__(self, tree: Tree, source: str, first: int) -> None:
        self._tree, self.source, self.first = tree, source, first
        self._prefix = prefix = "" if source == "design" else f"{source}/"
        self.exists = tree.has(f"{prefix}runs")
        self.status = self._array("runs/status")[:] if self.exists else np.zeros(0, np.int8)
        self.attempts = self._array("runs/attempts")[:] if self.exists else np.zeros(0, np.int32)
        self.unsaved: dict[int, Outcome] = {}

    def __len__(self) -> int:
        return len(self.status)

    def _array(self, path: str) -> Any:
        return self._tree.array(self._prefix + path)

    def rows(self, status: int) -> Ints:
        return np.flatnonzero(self.status == status)

    @property
    def released(self) -> int:
        """How many runs are pending or finished, rather than only planned."""
        return int(np.count_nonzero(self.status != PLANNED))

    def holds(self, samples: Ints) -> Bools:
        return (samples >= self.first) & (samples < self.first + len(self))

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
        """Return the duration, message or version of some rows."""
        saved = self._array(f"runs/{name}").oindex[rows].tolist() if len(rows) else []
        return [
            getattr(self.unsaved[row], name) if row in self.unsaved else value
            for row, value in zip(rows.tolist(), saved, strict=True)
        ]

    def values(self, name: str, layout: Layout, rows: Ints) -> Floats:
        """Return an output at some rows, flattened to (rows, elements)."""
        result = np.full((len(rows), layout.size), np.nan)
        if len(rows) and self._tree.has(f"{self._prefix}outputs/{name}"):
            array = self._array(f"outputs/{name}")
            if array.shape[1:] == layout.shape:
                result = array.oindex[rows].reshape(result.shape)
        for k in np.flatnonzero(np.isin(rows, list(self.unsaved))):
            values = self.unsaved[rows[k]].values
            result[k] = values[name].ravel() if values and name in values else np.nan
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
        self.status = np.pad(self.status, (0, end - start))
        self.attempts = np.pad(self.attempts, (0, end - start))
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
        for name, (fill, attrs) in _RUNS.items():
            tree.create(f"{prefix}runs/{name}", ["sample"], [0], fill, _ROWS, attrs)
        for group in ("design", "runs"):
            tree.create(f"{prefix}{group}/sample", ["sample"], [0], -1, _ROWS)
        self.exists = True
        self.define_outputs(outputs)

    def define_outputs(self, outputs: dict[str, Layout]) -> None:
        """Replace the outputs group by an empty one."""
        tree, group, n = self._tree, f"{self._prefix}outputs", len(self)
        tree.drop(group)
        tree.create(f"{group}/sample", ["sample"], [n], -1, _ROWS)[:] = self.first + np.arange(n)
        for name, layout in outputs.items():
            self.define_output(name, layout)

    def define_output(self, name: str, layout: Layout) -> None:
        """Add an output with no values, in place of any of that name."""
        tree, group = self._tree, f"{self._prefix}outputs"
        rows = min(_ROWS, _CHUNK_VALUES // layout.size)
        attrs = {"units": layout.units} if layout.units else {}
        shape, dims = (len(self), *layout.shape), ["sample", *layout.dims]
        tree.drop(f"{group}/{name}")
        tree.create(f"{group}/{name}", dims, shape, np.nan, rows, attrs)
        if layout.coordinates and not tree.has(f"{group}/{layout.dims[0]}"):
            path = f"{group}/{layout.dims[0]}"
            tree.put(path, layout.dims, layout.coordinates, layout.coordinate_attrs)

    def drop_outputs(self, names: list[str]) -> None:
        """Remove these outputs, or coordinates, from the arrays and from the unsaved outcomes."""
        for name in names:
            self._tree.drop(f"{self._prefix}outputs/{name}")
        for row, outcome in self.unsaved.items():
            kept = {k: v for k, v in (outcome.values or {}).items() if k not in names}
            self.unsaved[row] = replace(outcome, values=kept or None)

    def set_values(self, name: str, rows: Ints, values: Floats) -> None:
        """Set one output of some finished runs, whether they are saved yet or not."""
        is_unsaved = np.isin(rows, list(self.unsaved))
        for row, value in zip(rows[is_unsaved].tolist(), values[is_unsaved], strict=True):
            outcome = self.unsaved[row]
            self.unsaved[row] = replace(outcome, values={**(outcome.values or {}), name: value})
        if not is_unsaved.all():
            self._array(f"outputs/{name}").oindex[rows[~is_unsaved]] = values[~is_unsaved]

    def set_ranks(self, rank: Ints) -> None:
        self._array("design/rank")[:] = rank

    def set_status(self, rows: Ints, status: int) -> None:
        if len(rows):
            self.status[rows] = status
            self._array("runs/status").oindex[rows] = self.status[rows]

    def note(self, outcome: Outcome) -> None:
        """Take an outcome into memory. It reaches the arrays at the next `save`."""
        row = outcome.sample - self.first
        self.status[row] = DONE if outcome.values else FAILED if outcome.final else PENDING
        self.attempts[row] = outcome.attempt
        self.unsaved[row] = outcome

    def save(self, outputs: dict[str, Layout]) -> None:
        """Move the unsaved outcomes into the arrays."""
        if not self.unsaved:
            return
        rows = np.array(sorted(self.unsaved))
        outcomes = [self.unsaved[row] for row in rows]
        for name, layout in outputs.items():
            blank = np.full(layout.shape, np.nan)
            values = [(o.values or {}).get(name, blank) for o in outcomes]
            self._array(f"outputs/{name}").oindex[rows] = np.stack(values)
        for name in ("duration", "message", "version"):
            self._array(f"runs/{name}").oindex[rows] = np.array(
                [getattr(o, name) for o in outcomes]
            )
        self._array("runs/attempts").oindex[rows] = self.attempts[rows]
        self._array("runs/status").oindex[rows] = self.status[rows]
        self.unsaved.clear()
