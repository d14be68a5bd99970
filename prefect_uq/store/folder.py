"""Recognising a campaign folder, without opening its arrays."""

import json
from pathlib import Path

from prefect_uq.errors import InputError, listing
from prefect_uq.store import commit
from prefect_uq.store.lock import LOCK
from prefect_uq.store.metadata import FORMAT_VERSION
from prefect_uq.store.tree import ZARR


def stored_format(folder: Path) -> int | None:
    """Return the campaign's format version, or None for an empty folder. Refuse any other."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a campaign folder. Choose another with --dir.")
    root = commit.read(folder, f"{ZARR}/zarr.json", commit.staged(folder))
    if root is None:
        if found := {path.name for path in folder.iterdir()} - {LOCK, commit.STAGING, ".DS_Store"}:
            raise InputError(
                f"{folder}: is not a campaign folder, and holds {listing(sorted(found), 3)}. "
                "Choose a new or empty folder with --dir."
            )
        return None
    try:
        stored = int(json.loads(root)["attributes"]["format_version"])
    except (ValueError, KeyError, TypeError):
        stored = 0
    if stored < 1:
        raise InputError(
            f"{folder}: its {ZARR} is damaged, or is not a campaign's. Restore it from a copy, "
            "or choose another folder with --dir."
        )
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{folder}: has format version {stored}, and this prefect-uq reads up to "
            f"{FORMAT_VERSION}. Upgrade prefect-uq to open it."
        )
    return stored


def holds_campaign(folder: Path) -> bool:
    """Tell whether `folder` holds a campaign; refuse one that holds anything else."""
    return stored_format(folder) is not None


def campaign_name(folder: Path) -> str:
    """Name a campaign by its folder, or by the one around it if that says more."""
    folder = folder.absolute()
    return (folder.parent.name or "study") if folder.stem == "study" else folder.stem
