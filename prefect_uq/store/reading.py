"""Reading a campaign without its lock, while another process may be committing to it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from prefect_uq.errors import CampaignError
from prefect_uq.store import commit, journal
from prefect_uq.store.checksums import METADATA, ZARR
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.remote import address
from prefect_uq.store.results import FINGERPRINT

T = TypeVar("T")

# A reader gives up after this many attempts that a commit has disturbed.
_MAX_ATTEMPTS = 5


def read_between_checks(folder: Path, read: Callable[[], T]) -> T:
    """Call `read`, which opens the store, and again if new results were committed meanwhile.

    The store's files are read one by one, so a commit can leave a reader with parts of two
    different analyses. Commits that only add runs do no such harm, and are too frequent to start
    again for.
    """
    if not holds_campaign(folder):
        return read()
    for _ in range(_MAX_ATTEMPTS):
        last_commit, checks = _last_commit(folder), _stored_checks(folder)
        try:
            result = read()
        except (KeyError, ValueError, IndexError, OSError):
            # Arrays from two commits may not fit together. Without a commit, the error is real.
            if _last_commit(folder) == last_commit:
                raise
            continue
        if _stored_checks(folder) == checks:
            return result
    raise CampaignError(f"{address(folder)}: kept changing while it was read. Try again.")


def _last_commit(folder: Path) -> bytes:
    return journal.first_line(journal.read(folder))


def _stored_checks(folder: Path) -> tuple[Any, ...]:
    """Identify the stored study, and the runs and settings behind every stored result.

    The root's metadata has a copy of every group's attributes, so one read gives them all.
    """
    data = commit.read(folder, f"{ZARR}/{METADATA}", commit.staged(folder))
    try:
        root = json.loads(data or b"")
        nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
        attributes = {path: node.get("attributes", {}) for path, node in nodes.items()}
        fingerprints = {path: a[FINGERPRINT] for path, a in attributes.items() if FINGERPRINT in a}
        return root["attributes"].get("revision"), root["attributes"].get("study"), fingerprints
    except (ValueError, KeyError, AttributeError):
        # Opening the store deals with a damaged root. Any new results would replace it.
        return (data,)
