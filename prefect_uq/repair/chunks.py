"""Rebuilding damaged chunks, and working out how to go on without those that cannot be rebuilt."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools, Ints
from prefect_uq.repair import design_columns, run_columns
from prefect_uq.repair.damage import Damage, samples_in_words
from prefect_uq.repair.metadata import beyond_repair
from prefect_uq.repair.tables import (
    Chunk,
    Revision,
    Table,
    chunk_of,
    revision_holding,
    revisions_of,
)
from prefect_uq.store.cases import CASE
from prefect_uq.store.checksums import ZARR, checksum
from prefect_uq.store.files import DamagedStore, Files
from prefect_uq.store.results import FINGERPRINT, SURROGATES, checked_groups
from prefect_uq.store.runs import DONE, PENDING, PLANNED
from prefect_uq.store.tables import SOURCES

# Lost columns are settled in this order, since each can be estimated from those before it.
_ORDER = ("design/unit", "design/x", "design/parent", "design/", "runs/status", "runs/", "outputs/")
# The columns that hold a table's points.
_POINTS = ("design/unit", "design/x")
# No result depends on these columns.
_NOTES = ("runs/duration", "runs/message", "runs/version")
# What becomes of a table's runs if it cannot be kept, where they are not simply chosen again.
_AFTER_DROPPING = {"imported": "Import them again", "carried": "Earlier revisions still have them"}


def repair_chunks(files: Files, damage: Damage) -> None:
    """Replace every damaged chunk in memory, and note in `damage` what that has cost."""
    revisions = revisions_of(files)
    found = {key: chunk_of(revisions, key) for key in files.damaged}
    for key in [key for key, chunk in found.items() if chunk is None]:
        _drop_results(revision_holding(revisions, key), key, damage)
    chunks = sorted(filter(None, found.values()), key=_place_in_order)
    # A chunk that has been rebuilt may be what another one needs.
    while len(left := [chunk for chunk in chunks if not _rebuild(chunk, damage)]) < len(chunks):
        chunks = left
    lost_runs: dict[Table, list[Bools]] = defaultdict(list)
    for chunk in chunks:
        if chunk.key in files.damaged and not _rebuild(chunk, damage):
            lost_runs[chunk.table].append(_do_without(chunk, damage))
    for table, lost in lost_runs.items():
        for own in table.each_case() if table.exists else ():
            _forget_runs(own, np.flatnonzero(np.any(lost, axis=0)[:, own.case]), damage)


def _place_in_order(chunk: Chunk) -> tuple[int, int]:
    stage = next(k for k, start in enumerate(_ORDER) if chunk.column.startswith(start))
    return SOURCES.index(chunk.table.source), stage + _is_derived(chunk)


def _is_derived(chunk: Chunk) -> bool:
    layout = chunk.table.revision.meta.outputs.get(chunk.column.removeprefix("outputs/"))
    return bool(layout and layout.formula)


def _estimate(chunk: Chunk) -> Any:
    """Return values that may stand in for the chunk's even without a checksum, or None."""
    table, rows, (group, name) = chunk.table, chunk.rows, chunk.column.split("/")
    if name == "sample":
        return table.samples(rows)
    if name == CASE and table.revision.has_cases:
        return np.array([case.name for case in table.revision.meta.cases], object)
    if group == "runs":
        each = [run_columns.estimate(own, name, rows) for own in table.each_case()]
        return None if each[0] is None else table.over_cases(each)
    if group == "design":
        with suppress(DamagedStore):
            return design_columns.estimate(table, name, rows)
        return None
    if chunk.is_over_samples:
        return _known_values(chunk, from_folders=True)
    layouts = table.revision.meta.outputs.values()
    known = (np.array(x.coordinates) for x in layouts if x.coordinates and x.dims[0] == name)
    return next(known, None)


def _known_values(chunk: Chunk, *, from_folders: bool) -> Any:
    name, each = chunk.column.split("/")[1], chunk.table.each_case()
    return chunk.table.over_cases(
        [run_columns.known_values(own, name, chunk.rows, from_folders=from_folders) for own in each]
    )


def _candidates(chunk: Chunk) -> Iterator[Any]:
    group, name = chunk.column.split("/")
    if (estimate := _estimate(chunk)) is not None:
        yield estimate
    with suppress(DamagedStore):
        if group == "design":
            yield from design_columns.guesses(chunk.table, name, chunk.rows)
        elif group == "runs":
            each = (run_columns.guesses(own, name, chunk.rows) for own in chunk.table.each_case())
            yield from map(chunk.table.over_cases, zip(*each, strict=True))


def _rebuild(chunk: Chunk, damage: Damage) -> bool:
    """Restore a chunk if any candidate for its values gives the very file that was stored."""
    files = chunk.table.revision.files
    if not files.last.inventory:
        return False
    for values in _candidates(chunk):
        if checksum(data := chunk.encode(values)) == files.checksums[chunk.key]:
            source = "the seed and other arrays" if "design/" in chunk.column else "other files"
            damage.note_rebuilt(chunk.key, files.damaged[chunk.key], source)
            files.replace(chunk.key, data)
            return True
    return False


def _do_without(chunk: Chunk, damage: Damage) -> Bools:
    """Put the best known values in a chunk's place, and tell which runs (rows, cases) are lost."""
    table, revision = chunk.table, chunk.table.revision
    fault, values = revision.files.damaged[chunk.key], _estimate(chunk)
    rows = np.arange(chunk.rows.start, chunk.rows.stop)
    held, name = rows, chunk.column.split("/")[1]
    lost = np.zeros((table.size, len(revision.meta.cases)), bool)
    outcome = "It is replaced as far as other files allow, with no checksum to confirm it"
    if chunk.column in _NOTES:
        outcome = "No result depends on that"
    elif values is None and table.source != "design":
        outcome = _drop_table(table)
    elif values is None and chunk.column not in _POINTS:
        raise beyond_repair(revision.files, [chunk.key])
    elif values is None:
        unit, lost[rows] = next(design_columns.designs_from_seed(revision))[chunk.rows], True
        values = unit if name == "unit" else revision.inputs.x(unit)
        outcome = "The points are drawn again, and may not be the same"
        for derived in (revision.tables[source] for source in ("saltelli", "extra")):
            outcome += f". {_drop_table(derived)}" if derived.exists else ""
    elif _is_derived(chunk):
        outcome = "That is worked out again by its formula"
    elif chunk.column.startswith("outputs/") and name in revision.meta.outputs:
        is_done = table.read("runs/status", chunk.rows).reshape(len(rows), -1) == DONE
        is_known = np.isfinite(values).reshape(*is_done.shape, -1).all(axis=2)
        if is_known[is_done].all() and revision.files.last.inventory:
            # Every value was found, yet the checksum differs. So some folder has changed.
            values = _known_values(chunk, from_folders=False)
            is_known = np.isfinite(values).reshape(*is_done.shape, -1).all(axis=2)
        held, lost[rows] = rows[is_done.any(axis=1)], is_done & ~is_known
        found = rows[(is_done & is_known).any(axis=1)]
        outcome = _what_is_left(table, found, np.flatnonzero(lost.any(axis=1)))
    if table.exists:
        revision.files.replace(chunk.key, chunk.encode(values), set_aside=True)
    if chunk.column not in _NOTES:
        _make_checks_due(revision)
    is_over_samples = not table.exists or chunk.is_over_samples
    whose = f" for {samples_in_words(table.first + held)}" if is_over_samples else ""
    damage.losses.append(f"{ZARR}/{chunk.key} {fault}. It held `{name}`{whose}. {outcome}.")
    return lost


def _what_is_left(table: Table, known: Ints, lost: Ints) -> str:
    found, missing = (samples_in_words(table.first + rows) for rows in (known, lost))
    parts = []
    if len(known):
        parts.append(
            f"Run folders or other revisions give it for {found}, with no checksum to confirm it"
        )
    if len(lost) and not table.revision.is_current:
        parts.append(f"That earlier revision loses {missing}")
    elif len(lost):
        advice = _AFTER_DROPPING.get(table.source)
        verb = f"cannot be kept. {advice}" if advice else "must be run again"
        parts.append(f"{missing.capitalize()} {verb}")
    return ". ".join(parts) or "No run had finished"


def _drop_table(table: Table) -> str:
    """Drop a table beside the design, whose runs can no longer be placed. Say what that means."""
    revision, samples = table.revision, samples_in_words(table.samples())
    revision.files.discard(table.prefix)
    if table.source == "carried":
        revision.tree.set_attrs(revision.prefix.rstrip("/"), {"held": {}, "earlier_inputs": []})
    advice = _AFTER_DROPPING.get(table.source, "The campaign chooses such runs again as needed")
    return f"The {table.source} runs, {samples}, cannot be kept. {advice}"


def _forget_runs(table: Table, rows: Ints, damage: Damage) -> None:
    """Remove one case's results in these rows, and queue the runs if the campaign makes them."""
    rows = rows[table.read("runs/status")[rows] >= DONE]
    if not len(rows):
        return
    is_queued = table.is_paid and table.revision.is_current
    place = table.selection("runs/status", rows)
    table.array("runs/status").oindex[place] = np.int8(PENDING if is_queued else PLANNED)
    for name in table.revision.meta.outputs:
        table.array(f"outputs/{name}").oindex[place] = np.nan
    damage.lost_runs.update(table.runs(table.first + rows).tolist() if is_queued else ())


def _drop_results(revision: Revision, key: str, damage: Damage) -> None:
    """Drop the group of results that has a damaged file, so that its check is made again."""
    if not (fault := revision.files.damaged.get(key)):
        return
    name = key.removeprefix(revision.prefix).split("/")[0]
    group = revision.prefix + name
    if FINGERPRINT not in revision.tree.attrs(group):
        _make_checks_due(revision)
    revision.files.discard(f"{group}/")
    if name == SURROGATES:
        revision.tree.set_attrs(group, {})
    found = f"{ZARR}/{key} {fault}. It held results of"
    if revision.is_current:
        damage.lost_results.append(
            f"{found} the last check. A new check replaces them, and its numbers may differ "
            "within their intervals."
        )
    else:
        damage.notes.append(f"{found} an earlier revision, which a return to it works out again.")


def _make_checks_due(revision: Revision) -> None:
    """Spoil the fingerprints, by which the stored results would count as those of these runs."""
    for group in checked_groups(revision.tree, revision.prefix):
        revision.tree.set_attrs(group, {FINGERPRINT: "damaged"})
