"""Working out again how a table's runs ended, from their kept folders and from other arrays.

Estimates and guesses mean what they do in `design_columns.py`. These never raise `DamagedStore`.
Every table here is that of one case; see `Table.each_case`.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.repair.tables import Revision, Table
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import attempt_in_folder, run_folder
from prefect_uq.simulators.kept_folders import has_inputs, inputs_by_run
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.store.files import DamagedStore
from prefect_uq.store.outcome import RunFailed
from prefect_uq.store.runs import DONE, FAILED, PENDING, PLANNED
from prefect_uq.study.derived_outputs import with_outputs

_LOST_MESSAGE = "the reason was in a file that has been damaged"


def estimate(table: Table, name: str, rows: slice) -> Any:
    """Return the values of a variable of the `runs` group, or None if nothing tells them."""
    status = table.if_sound("runs/status", rows)
    status = _status(table, rows) if status is None else status
    match name:
        case "attempts":
            return np.where(status >= DONE, np.maximum(_last_folders(table, rows), 1), 0)
        case "duration":
            ended = zip(_folders(table, rows), status >= DONE, strict=True)
            records = (run_record.read(folder) if is_over else None for folder, is_over in ended)
            return np.array([r.duration if r and r.ran_to_its_end else np.nan for r in records])
        case "message":
            return np.where(status == FAILED, _LOST_MESSAGE, "").astype(object)
        case "version":
            version = table.revision.meta.simulator_version if table.source != "imported" else ""
            return np.where(status >= DONE, version or "", "").astype(object)
    return status if name == "status" else None


def guesses(table: Table, name: str, rows: slice) -> Iterator[Any]:
    """Yield other values that a variable of the `runs` group may have had."""
    if name == "status":
        # Nothing tells how many of the unfinished runs were queued, so each number is tried.
        status, step = _status(table, rows), table.revision.meta.step
        places = _places_in_queue(table, rows)
        first, last = places.min(), places[np.isfinite(places)].max(initial=0)
        for end in range(int(min(first, last)) // step * step, int(last) + step + 1, step):
            yield np.where(status >= DONE, status, np.where(places < end, PENDING, PLANNED))


def _status(table: Table, rows: slice) -> Ints:
    """A run with a value is done, and one with a message has failed."""
    size, outputs = len(table.samples(rows)), table.revision.meta.outputs
    columns = [table.if_sound(f"outputs/{name}", rows) for name in outputs]
    sound = [np.isfinite(v).reshape(size, -1).any(axis=1) for v in columns if v is not None]
    messages, attempts = (table.if_sound(f"runs/{name}", rows) for name in ("message", "attempts"))
    is_tried = _last_folders(table, rows) > 0 if attempts is None else attempts > 0
    is_done: Bools = np.any(sound, axis=0) if sound else is_tried
    if messages is None:
        has_failed = is_tried & ~is_done
    else:
        has_failed = messages != ""
        is_done = is_done if sound else is_done & ~has_failed
    waiting = np.full(size, PENDING if table.is_paid else PLANNED)
    if table.source == "design":
        # The design is queued in order, and in whole steps.
        step = table.revision.meta.step
        places = _places_in_queue(table, rows)
        reached = places[(is_tried | is_done | has_failed) & np.isfinite(places)].max(initial=-1)
        waiting[places >= np.ceil((reached + 1) / step) * step] = PLANNED
    return np.where(is_done, DONE, np.where(has_failed, FAILED, waiting))


def _places_in_queue(table: Table, rows: slice) -> Floats:
    """Number the rows in the order of their queueing. One that must never run gets infinity."""
    inputs = table.revision.inputs
    if table.source != "design" or not inputs.constraints:
        return np.arange(float(rows.start), rows.stop)
    x = table.if_sound("design/x", slice(rows.stop))
    is_allowed = np.zeros(rows.stop, bool) if x is None else inputs.allows(x)
    return np.where(is_allowed, np.cumsum(is_allowed) - 1, np.inf)[rows]


def known_values(table: Table, name: str, rows: slice, *, from_folders: bool) -> Floats:
    """Return an output as other revisions and kept folders have it, with NaN where they do not."""
    layout, status = table.revision.meta.outputs[name], table.if_sound("runs/status", rows)
    values = np.full((len(table.samples(rows)), *layout.shape), np.nan)
    wanted = np.full(len(values), True) if status is None else status == DONE
    with suppress(DamagedStore):
        if layout.formula:
            values[wanted] = _derived(table, name, rows)[wanted]
            return values
        numbers = table.runs(table.origins(rows)).tolist()
        runs = zip(numbers, _attempts(table, rows).tolist(), strict=True)
        places = {run: k for k, run in enumerate(runs) if wanted[k]}
        for run, value in _in_other_revisions(table, name):
            if run in places:
                values[places.pop(run)] = value
        if not (from_folders and places and table.revision.study.simulator.commands):
            return values
        folders, inputs = _folders(table, rows), _inputs(table, rows)
        for k in (k for k in places.values() if has_inputs(folders[k], inputs[k])):
            found = _read_folder(table.revision, folders[k], name)
            if found is not None and found.size == layout.size:
                values[k] = found.reshape(layout.shape)
    return values


def _points(table: Table, rows: slice) -> Floats:
    """Return the runs' x, followed by any inputs that varied in them and are now constants."""
    held = len(table.revision.inputs.held) if table.source == "carried" else 0
    columns = ["design/x", *(f"design/held_{k + 1}" for k in range(held))]
    return np.column_stack([table.read(column, rows) for column in columns])


def _inputs(table: Table, rows: slice) -> list[dict[str, Any]]:
    inputs, x = table.inputs, _points(table, rows)
    seeds = [table.read(f"design/seed_{k + 1}", rows) for k in range(len(inputs.seeds))]
    return inputs_by_run(inputs, x, np.array(seeds, np.int64).T.reshape(len(x), len(seeds)))


def _derived(table: Table, name: str, rows: slice) -> Floats:
    """Work a derived output out again, from the inputs and the simulator's outputs."""
    inputs, layouts = table.inputs.variables(_points(table, rows)), table.revision.meta.outputs
    return with_outputs(inputs, layouts, lambda key: table.read(f"outputs/{key}", rows))[
        name
    ].values


def _in_other_revisions(table: Table, name: str) -> Iterator[tuple[tuple[int, int], Floats]]:
    """Yield each (run, attempt) that another revision has read alike, with its value."""
    for revision in table.revision.campaign:
        if revision is table.revision or not reads_alike(revision, table.revision, name):
            continue
        tables = (whole for whole in revision.tables.values() if whole.exists)
        for other in (other for whole in tables for other in whole.each_case()):
            with suppress(DamagedStore):
                origins = other.runs(other.origins()).tolist()
                attempts = other.read("runs/attempts").tolist()
                stored = other.read(f"outputs/{name}")
                for origin, attempt, value in zip(origins, attempts, stored, strict=True):
                    if np.isfinite(value).all():
                        yield (origin, attempt), value


def reads_alike(one: Revision, other: Revision, name: str) -> bool:
    """Tell whether two revisions have an output with the same reader and the same shape."""
    if one.study.simulator.protocol == "dakota" and list(one.meta.output_specs) != list(
        other.meta.output_specs
    ):
        return False
    first, second = (
        (r.meta.outputs.get(name), r.meta.output_specs.get(name)) for r in (one, other)
    )
    return first == second


def _read_folder(revision: Revision, folder: Path, name: str) -> Floats | None:
    settings, record = revision.study.simulator, run_record.read(folder)
    if record.exit != 0 or not record.ran_to_its_end or record.timeout:
        return None
    # A Dakota results file can only be read whole.
    specs = settings.outputs if settings.protocol == "dakota" else {name: settings.outputs[name]}
    try:
        return read_outputs(folder, settings, specs)[name]
    except RunFailed:
        return None


def _attempts(table: Table, rows: slice) -> Ints:
    stored = table.if_sound("runs/attempts", rows)
    return np.maximum(_last_folders(table, rows), 1) if stored is None else stored


def _origins(table: Table, rows: slice) -> list[int]:
    try:
        return table.runs(table.origins(rows)).tolist()
    except DamagedStore:
        return table.runs(table.samples(rows)).tolist()


def _folders(table: Table, rows: slice) -> list[Path]:
    runs = table.revision.files.folder / "runs"
    attempts = zip(_origins(table, rows), _attempts(table, rows).tolist(), strict=True)
    return [run_folder(runs, run, attempt) for run, attempt in attempts]


def _last_folders(table: Table, rows: slice) -> Ints:
    """Return each run's last attempt that has a folder, or 0 if none has."""
    last: dict[int, int] = {}
    with suppress(OSError):
        names = os.listdir(table.revision.files.folder / "runs")
        for run, attempt in filter(None, map(attempt_in_folder, names)):
            last[run] = max(last.get(run, 0), attempt)
    return np.array([last.get(run, 0) for run in _origins(table, rows)], np.int64)
