"""Finding damage in a store that has no checksums, as in formats 1 and 2.

A file is damaged if it cannot be decoded, contradicts another, or is missing where a value must be.
A changed output or result that still decodes cannot be noticed.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from prefect_uq.arrays import Bools
from prefect_uq.repair import design_columns
from prefect_uq.repair.damage import Damage
from prefect_uq.repair.metadata import beyond_repair, copies_in_root, own_metadata, restore_metadata
from prefect_uq.repair.run_columns import reads_alike
from prefect_uq.repair.tables import Table, revisions_of
from prefect_uq.store.checksums import CHECKSUMS, CHUNK, METADATA, ZARR, checksum
from prefect_uq.store.commit import JOURNAL
from prefect_uq.store.files import MISSING, DamagedStore, Files
from prefect_uq.store.remote import address
from prefect_uq.store.runs import DONE, FAILED, PLANNED
from prefect_uq.store.tree import Tree

# The first format whose stores have checksums.
_FIRST_CHECKED_FORMAT = 3
_UNREADABLE = "cannot be read"
_CONTRADICTED = "contradicts the store's other files"
# Zarr omits a chunk that holds only the fill value. These never do, and nor does a coordinate.
_NEVER_EMPTY = {"unit", "x", "b", "from_b", "purpose", "runs", "settings", "definition"}
# Each of these columns of the convergence history has a value if a file of that pattern exists.
_IMPLIED_BY = {
    "cv_error": "convergence/surrogate/c/*",
    "surrogate": "convergence/cv_error/c/*",
    "index_error": "sensitivity/*/total_high/c/*",
}
# Digests of the stores that this process has found sound, since a command opens one several times.
_sound: set[str | None] = set()


def inspect(files: Files, damage: Damage) -> None:
    """Restore any damaged metadata, and add the damaged chunks to `files.damaged`."""
    if (digest := checksum(json.dumps(files.checksums).encode())) in _sound:
        return
    try:
        nodes = copies_in_root(files)
        _compare_metadata(files, nodes, damage)
        revisions, tree = revisions_of(files), Tree(files)
        arrays = {key: tree.array(key) for key in _array_paths(nodes)}
        tables = [table for revision in revisions for table in revision.tables.values()]
        tables = [table for table in tables if table.exists and table.revision.inputs]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise beyond_repair(files, [METADATA]) from None
    if revisions[-1].meta.format_version >= _FIRST_CHECKED_FORMAT:
        damage.losses.append(
            f"{CHECKSUMS} and {JOURNAL} are both missing or damaged, so no stored value can be "
            "checked. The arrays are taken as they are, unless they contradict each other."
        )
    for path, array in arrays.items():
        _decode(files, path, array)
    for table in tables:
        for column, is_wrong in _contradictions(table):
            _mark(files, table, column, is_wrong)
    if not (damage or files.damaged):
        _sound.add(digest)


def _array_paths(nodes: dict[str, Any]) -> list[str]:
    arrays = (key for key, node in nodes.items() if node["node_type"] == "array")
    return [key.removesuffix(f"/{METADATA}") for key in arrays]


def _compare_metadata(files: Files, copies: dict[str, Any], damage: Damage) -> None:
    for key, copy in copies.items():
        try:
            own = own_metadata(json.loads(files.read(key) or b""))
        except (ValueError, AttributeError):
            files.damaged[key] = _UNREADABLE if key in files else MISSING
            continue
        # As text, NaN equals itself.
        if json.dumps(own, sort_keys=True) != json.dumps(copy, sort_keys=True):
            raise DamagedStore(
                f"{address(files.folder)}/{ZARR}/{key}: differs from its copy in "
                f"{ZARR}/{METADATA}, so one of the two is damaged. Restore the whole folder from a "
                "copy. If the first is the wrong one, delete it, and it is rebuilt."
            )
    # Another program may have added a group. If a file is missing too, its copy may be misspelt.
    strangers = [key for key in files if key.endswith(f"/{METADATA}") and key not in copies]
    if strangers and files.damaged:
        raise beyond_repair(files, [METADATA, *strangers])
    restore_metadata(files, damage)


def _chunk_key(path: str, array: Any, position: int) -> str:
    """Name a chunk. The store's arrays are divided along their first dimension only."""
    return "/".join([path, "c", *map(str, [position, *[0] * array.ndim][: array.ndim])])


def _decode(files: Files, path: str, array: Any) -> None:
    for position in range(array.cdata_shape[0] if array.ndim else 1) if array.size else ():
        if (key := _chunk_key(path, array, position)) not in files:
            if _must_exist(files, key, array):
                files.damaged[key] = MISSING
            continue
        try:
            array.blocks[position] if array.ndim else array[...]
        except OSError:
            raise
        except Exception:
            # Each codec has its own errors.
            files.damaged[key] = _UNREADABLE


def _must_exist(files: Files, key: str, array: Any) -> bool:
    found = CHUNK.fullmatch(key)
    assert found is not None
    group, _, name = found["array"].rpartition("/")
    if array.metadata.dimension_names == (name,):
        return True
    if group.endswith("outputs") and array.metadata.dimension_names[:1] == ("sample",):
        return False
    if group.endswith("convergence") and name in _IMPLIED_BY:
        pattern = group.removesuffix("convergence") + _IMPLIED_BY[name]
        return any(fnmatchcase(other, pattern) for other in files)
    # A result has its value and both ends of its interval, or the value alone, or none of them.
    stem = name.removesuffix("_low").removesuffix("_high")
    trio = ("value", "low", "high") if name in ("value", "low", "high") else None
    ends = trio[1:] if trio else (f"{stem}_low", f"{stem}_high")
    has_end = any(f"{group}/{end}/c{found['position']}" in files for end in ends)
    return has_end or name in _NEVER_EMPTY or name.startswith(("seed_", "next_"))


def _contradictions(table: Table) -> Iterator[tuple[str, Bools]]:
    """Yield columns with the rows in which they must be wrong. Each is marked before the next."""
    if not table.size:
        return
    for column in ("design/sample", "runs/sample", "outputs/sample"):
        with suppress(DamagedStore):
            yield column, table.read(column) != table.samples()
    with suppress(DamagedStore):
        yield from _contradictions_in_design(table)
    for in_one_case in table.each_case():
        with suppress(DamagedStore):
            yield from _contradictions_in_runs(in_one_case)


def _contradictions_in_design(table: Table) -> Iterator[tuple[str, Any]]:
    inputs, everywhere = table.revision.inputs, slice(0, table.size)
    unit, x = table.read("design/unit"), table.read("design/x")
    if table.source in ("design", "saltelli"):
        with np.errstate(all="ignore"):
            differs = ~design_columns.agreeing(inputs.x(unit), x)
        # If most of one input's values differ, an earlier release has computed them otherwise.
        is_systematic = differs.mean(axis=0) > 1 / 2
        is_wrong = (differs if is_systematic.all() else differs[:, ~is_systematic]).any(axis=1)
        if is_wrong.any():
            # The seed, or the rows that were mixed, tell which of the two is still as it was.
            if table.source == "design":
                true = list(design_columns.designs_from_seed(table.revision))
            else:
                true = [design_columns.estimate(table, "unit", everywhere)]
            if not any(np.array_equal(one, unit) for one in true):
                yield "design/unit", is_wrong
            if not any(design_columns.agreeing(inputs.x(one), x).all() for one in true):
                yield "design/x", is_wrong
    exact = {"design": ["rank", "group"]}.get(table.source, [])
    for name in exact + [f"seed_{k + 1}" for k in range(len(inputs.seeds)) if table.is_paid]:
        with suppress(DamagedStore):
            differs = design_columns.estimate(table, name, everywhere) != table.read(
                f"design/{name}"
            )
            yield f"design/{name}", differs.reshape(table.size, -1).any(axis=1)


def _contradictions_in_runs(table: Table) -> Iterator[tuple[str, Bools]]:
    revision, status = table.revision, table.read("runs/status")
    has_value = {
        name: np.isfinite(values).reshape(table.size, -1).all(axis=1)
        for name in revision.meta.outputs
        if (values := table.if_sound(f"outputs/{name}")) is not None
    }
    attempts = table.if_sound("runs/attempts")
    is_wrong = (status < PLANNED) | (status > FAILED)
    is_wrong |= (status != DONE) & np.any(list(has_value.values()), axis=0)
    yield "runs/status", is_wrong | (attempts is not None and (status == PLANNED) & (attempts > 0))
    status = table.read("runs/status")
    if attempts is not None:
        yield "runs/attempts", (attempts < 0) | (status >= DONE) & (attempts == 0)
    with suppress(DamagedStore):
        yield "runs/message", (status == FAILED) & (table.read("runs/message") == "")
    # A run lacks an output only if it was made in a revision that did not read that output alike.
    earlier = revision.campaign[: revision.meta.revision]
    if table.source != "carried":
        earlier = [other for other in earlier if other.meta.series == revision.meta.series]
    for name, is_known in has_value.items():
        may_lack = np.full(table.size, bool(revision.meta.outputs[name].formula))
        for other in (other for other in earlier if not reads_alike(other, revision, name)):
            then = other.tables[table.source]
            if table.source == "carried":
                may_lack[:] = True
            elif then.exists:
                is_begun = np.any([t.read("runs/status") != PLANNED for t in then.each_case()], 0)
                may_lack[: then.size] |= is_begun[: table.size]
        yield f"outputs/{name}", (status == DONE) & ~is_known & ~may_lack


def _mark(files: Files, table: Table, column: str, is_wrong: Bools) -> None:
    array = table.array(column)
    for position in np.unique(np.flatnonzero(is_wrong) // array.chunks[0]).tolist():
        key = _chunk_key(table.prefix + column, array, position)
        files.damaged.setdefault(key, _CONTRADICTED if key in files else MISSING)
