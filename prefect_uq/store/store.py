"""A campaign's stored state."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.arrays import Floats, Ints
from prefect_uq.errors import InputError, listing
from prefect_uq.outcome import Outcome, RunFailed, collect
from prefect_uq.store import commit, journal
from prefect_uq.store.layouts import agreed_shapes, declared_shape, name_dimensions
from prefect_uq.store.lock import LOCK
from prefect_uq.store.table import DONE, PENDING, Layout, Table
from prefect_uq.store.tree import ZARR, Tree

FORMAT_VERSION = 1
_SAMPLES_PER_TABLE = 10_000_000
_PACKAGES = ("prefect-uq", "numpy", "scipy", "zarr", "xarray", "prefect")


def check_folder(folder: Path) -> bool:
    """Tell whether `folder` holds a campaign; refuse one that holds anything else."""
    if not folder.exists():
        return False
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a campaign folder. Choose another with --dir.")
    root = commit.read(folder, f"{ZARR}/zarr.json", commit.staged(folder))
    if root is None:
        if found := {path.name for path in folder.iterdir()} - {LOCK, commit.STAGING, ".DS_Store"}:
            raise InputError(
                f"{folder}: is not a campaign folder, and holds {listing(sorted(found), 3)}. "
                "Choose a new or empty folder with --dir."
            )
        return False
    try:
        stored = int(json.loads(root)["attributes"]["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: its {ZARR} is damaged, or is not a campaign's. Restore it from a copy, "
            "or choose another folder with --dir."
        ) from None
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{folder}: has format version {stored}, and this prefect-uq reads up to "
            f"{FORMAT_VERSION}. Upgrade prefect-uq to open it."
        )
    return True


def campaign_name(folder: Path) -> str:
    """Name a campaign by its folder, or by the one around it if that says more."""
    folder = folder.absolute()
    return (folder.parent.name or "study") if folder.stem == "study" else folder.stem


def revision(folder: Path) -> bytes:
    """Return something that changes with every write to the store."""
    return commit.read(folder, journal.JOURNAL, commit.staged(folder)) or b""


class Store:
    """Anyone may read. Only the lock's holder may record or save."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # The journal is read first: a result is then in it, or already in the arrays.
        self.revision = revision(folder)
        self._tree = Tree(folder)
        self.attrs: dict[str, Any] = self._tree.attrs() if self._tree.has("") else {}
        self._saved_attrs = dict(self.attrs)
        self.tables = [
            Table(self._tree, prefix, k * _SAMPLES_PER_TABLE)
            for k, prefix in enumerate(("", "saltelli/", "imported/"))
        ]
        self.latin, self.saltelli, self.imported = self.tables
        self.outputs = {
            name: Layout(
                tuple(item["dims"]), tuple(item["shape"]), item["coordinates"], item["units"]
            )
            for name, item in self.attrs.get("outputs", {}).items()
        }
        self.settled = self.count(DONE) > 0
        self._datasets: dict[str, xr.Dataset | None] = {}
        for outcome in journal.replay(self.revision):
            self.table_of(outcome.sample).note(outcome)

    @property
    def study(self) -> dict[str, Any]:
        return self.attrs["study"]

    def set_study(self, study: dict[str, Any]) -> None:
        if not self.attrs:
            packages = {name: version(name) for name in _PACKAGES}
            self.attrs = {"format_version": FORMAT_VERSION, "package_versions": packages}
            for group in ("convergence", "sensitivity"):
                self._tree.set_attrs(group, {})
        specs = study["simulator"]["outputs"]
        changed = "study" not in self.attrs or self.study["simulator"]["outputs"] != specs
        if (
            "study" in self.attrs
            and self.study["sensitivity"]["groups"] != study["sensitivity"]["groups"]
        ):
            self._clear_sensitivity()
        self.attrs |= {"study": study, "seed": study["seed"]}
        if changed and not self.settled:
            shapes = {name: shape or () for name, shape in self.shapes.items()}
            self._define(name_dimensions(shapes, specs))

    def _define(self, outputs: dict[str, Layout]) -> None:
        if outputs == self.outputs and list(outputs) == list(self.outputs):
            return
        self.outputs = outputs
        self.attrs["outputs"] = json.loads(json.dumps({k: asdict(v) for k, v in outputs.items()}))
        for table in self.tables:
            if table.exists:
                table.define_outputs(outputs)

    def table_of(self, sample: int) -> Table:
        return self.tables[sample // _SAMPLES_PER_TABLE]

    def status_of(self, sample: int) -> int | None:
        k, row = divmod(sample, _SAMPLES_PER_TABLE)
        known = 0 <= k < len(self.tables) and row < len(self.tables[k])
        return int(self.tables[k].status[row]) if known else None

    def count(self, status: int) -> int:
        return sum(int(np.count_nonzero(table.status == status)) for table in self.tables)

    def samples(self, status: int) -> list[int]:
        return [int(table.first + row) for table in self.tables for row in table.rows(status)]

    def x(self, samples: Ints) -> Floats:
        """Return the input values of samples given in rising order."""
        tables = [table for table in self.tables if table.exists]
        return np.vstack([table.x[samples[table.holds(samples)] - table.first] for table in tables])

    def attempts(self, sample: int) -> int:
        table = self.table_of(sample)
        return int(table.attempts[sample - table.first]) if self.status_of(sample) else 0

    @property
    def shapes(self) -> dict[str, tuple[int, ...] | None]:
        """The shapes that results must have: as settled, or until then as the study declares."""
        if self.settled:
            return {name: layout.shape for name, layout in self.outputs.items()}
        specs = self.study["simulator"]["outputs"]
        return {name: declared_shape(spec) for name, spec in specs.items()}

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
        specs = self.study["simulator"]["outputs"]
        if self.settled:
            return
        # Imported runs come whole, and have no journal to wait in.
        last_call = last_call or not self.count(PENDING) or self.imported.exists
        if not (shapes := agreed_shapes(self.unsaved, specs, last_call)):
            return
        self._define(name_dimensions(shapes, specs))
        self.settled = True
        for outcome in self.unsaved:
            self.table_of(outcome.sample).note(self.conform(outcome))

    def dataset(self, path: str) -> xr.Dataset | None:
        if path not in self._datasets:
            self._datasets[path] = self._tree.dataset(path) if self._tree.has(path) else None
        return self._datasets[path]

    def _clear_sensitivity(self) -> None:
        self._tree.drop("sensitivity")
        self._tree.set_attrs("sensitivity", {})
        self._datasets = {}

    def put_results(self, convergence: xr.Dataset, sensitivity: dict[str, xr.Dataset]) -> None:
        self._clear_sensitivity()
        self._datasets = {"convergence": convergence}
        self._datasets |= {f"sensitivity/{name}": dataset for name, dataset in sensitivity.items()}
        for path, dataset in self._datasets.items():
            if dataset is not None:
                self._tree.put_dataset(path, dataset)

    def save(self) -> None:
        """Commit every change, and empty the journal in the same step."""
        self.settle()
        if self.settled or not self.count(DONE):
            for table in self.tables:
                table.save(self.outputs)
        if self.attrs != self._saved_attrs:
            self._tree.set_attrs("", self.attrs)
            self._saved_attrs = dict(self.attrs)
        if self._tree.edited:
            self.revision = journal.fresh(self.unsaved)
            self._tree.commit({journal.JOURNAL: self.revision})


def open_to_read(folder: Path) -> Store:
    """Open a campaign without its lock. The result must never be saved."""
    if not check_folder(folder):
        raise InputError(f"{folder}: there is no campaign yet. Start it with `prefect-uq run`.")
    store = Store(folder)
    store.settle(last_call=True)
    return store
