"""Restoring damaged files from the copies that the store keeps of them."""

import json
from contextlib import suppress
from typing import Any

from prefect_uq.errors import listing
from prefect_uq.repair.damage import Damage
from prefect_uq.store.checksums import CHECKSUMS, METADATA, ZARR
from prefect_uq.store.files import STRAY, DamagedStore, Files
from prefect_uq.store.remote import address
from prefect_uq.store.tree import consolidated_root


def restore_copies(files: Files, damage: Damage) -> None:
    """Remove stray chunks, and restore each file that has a sound twin, as in another revision."""
    twins = {digest: key for key, digest in files.checksums.items() if key not in files.damaged}
    for key, fault in list(files.damaged.items()):
        if fault == STRAY:
            files.replace(key, None, set_aside=True)
            damage.notes.append(f"{ZARR}/{key} {fault}. It is ignored.")
        elif twin := twins.get(files.checksums[key]):
            files.replace(key, files.read(twin))
            damage.note_rebuilt(key, fault, "an identical file")


def restore_metadata(files: Files, damage: Damage) -> None:
    """Rebuild the metadata of groups and arrays from the root's, or the root's from theirs."""
    nodes = {key: fault for key, fault in files.damaged.items() if key.endswith(f"/{METADATA}")}
    if fault := files.damaged.get(METADATA):
        if nodes or not files.last.inventory:
            raise beyond_repair(files, [METADATA, *nodes])
        attributes = files.last.inventory.attributes
        root = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
        files.replace(METADATA, consolidated_root(files, root))
        damage.note_rebuilt(METADATA, fault, f"{CHECKSUMS} and the arrays' own metadata")
    elif nodes:
        copies = copies_in_root(files)
        if lost := [key for key in nodes if key not in copies]:
            raise beyond_repair(files, lost)
        for key, fault in nodes.items():
            files.replace(key, json.dumps(copies[key], indent=2).encode())
            damage.note_rebuilt(key, fault, f"its copy in {ZARR}/{METADATA}")


def copies_in_root(files: Files) -> dict[str, Any]:
    """Return the root's copy of every other node's metadata, by the file that it stands for."""
    nodes = json.loads(files.read(METADATA) or b"")["consolidated_metadata"]["metadata"]
    return {f"{path}/{METADATA}": own_metadata(node) for path, node in nodes.items()}


def own_metadata(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "consolidated_metadata"}


def beyond_repair(files: Files, keys: list[str]) -> DamagedStore:
    names = listing((f"{ZARR}/{key}" for key in keys), most=5)
    return DamagedStore(
        f"{address(files.folder)}: is damaged in {names}, without which none of its runs can be "
        "read. If it was being copied, finish that copy. Restore the whole folder from "
        f"a copy if you have one, or start a new campaign with --dir. {_how_to_keep_runs(files)}"
    )


def _how_to_keep_runs(files: Files) -> str:
    """A new campaign has the same design, and so can use the run folders, only by the same seed."""
    attributes = files.last.inventory.attributes if files.last.inventory else {}
    with suppress(ValueError, KeyError, TypeError):
        attributes = attributes or dict(json.loads(files.last.read(METADATA) or b"")["attributes"])
    if attributes.get("series"):
        return "That cannot collect the runs made since the inputs were revised."
    if "seed" in attributes:
        first = f"put `seed = {attributes['seed']}` on the study's first line, unless it has a seed"
    else:
        first = "the study must name the seed that this campaign had"
    return (
        f"For that to collect the finished runs, {first}. Then start it with `prefect-uq ask`, "
        "move runs/ into it, and `run`."
    )
