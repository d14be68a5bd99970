"""Recognising a campaign folder, without opening its arrays."""

import json
from pathlib import Path

from prefect_uq.errors import InputError, listing
from prefect_uq.store import commit
from prefect_uq.store.checksums import METADATA, ZARR
from prefect_uq.store.last_commit import LastCommit
from prefect_uq.store.lock import FLOW_LOCK, LOCK
from prefect_uq.store.metadata import FORMAT_VERSION
from prefect_uq.store.remote import address


def stored_format(folder: Path) -> int | None:
    """Return the campaign's format version, or None for an empty folder. Refuse any other."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a campaign folder. Choose another with --dir.")
    # The folder is listed first, so that the files of a first commit under way are not strangers.
    harmless = {LOCK, FLOW_LOCK, commit.STAGING, ".DS_Store"}
    found = {path.name for path in folder.iterdir()} - harmless
    if (folder / "runs").is_symlink():
        # A new campaign may be given its link to scratch space before it starts.
        found -= {"runs"}
    last = LastCommit.of(folder)
    root = last.read(METADATA)
    if root is None and not last.inventory:
        if found >= {ZARR, commit.JOURNAL}:
            raise InputError(
                f"{address(folder)}/{ZARR}/{METADATA}: is missing. Restore the campaign from a "
                "copy, or choose another folder with --dir."
            )
        if found:
            raise InputError(
                f"{folder}: is not a campaign folder, and holds {listing(sorted(found), 3)}. "
                "Choose a new or empty folder with --dir."
            )
        return None
    try:
        stored = int(json.loads(root or b"")["attributes"]["format_version"])
    except (ValueError, KeyError, TypeError):
        stored = 0
    if last.inventory:
        stored = max(stored, last.inventory.attributes["format_version"])
    if stored < 1:
        raise InputError(
            f"{address(folder)}: its {ZARR}/{METADATA} is damaged, or is not a campaign's. "
            "Restore it from a copy, or choose another folder with --dir."
        )
    if stored > FORMAT_VERSION:
        is_in_doubt = last.inventory and last.inventory.attributes["format_version"] != stored
        doubt = f" If no newer one has used it, {ZARR}/{METADATA} is damaged: delete that file."
        raise InputError(
            f"{address(folder)}: has format version {stored}, and this prefect-uq reads up to "
            f"{FORMAT_VERSION}. Upgrade prefect-uq to open it.{doubt if is_in_doubt else ''}"
        )
    return stored


def holds_campaign(folder: Path) -> bool:
    """Tell whether `folder` holds a campaign; refuse one that holds anything else."""
    return stored_format(folder) is not None


def campaign_name(folder: Path) -> str:
    """Name a campaign by its folder, or by the one around it if that says more."""
    folder = Path(address(folder.absolute()))
    return (folder.parent.name or "study") if folder.stem == "study" else folder.stem
