"""Results that are safe on disk but not yet in the Zarr arrays.

The first line names the last commit. Every record starts a new line and carries a
checksum, so a torn one is skipped and spoils no other.
"""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from uuid import uuid4
from zlib import crc32

import numpy as np

from prefect_uq.store import commit
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.outcome import Outcome

JOURNAL = "journal"


def read(folder: Path) -> bytes:
    """Return the journal, which changes with every write to the store."""
    return commit.read(folder, JOURNAL, commit.staged(folder)) or b""


def commit_id(data: bytes) -> bytes:
    return data.partition(b"\n")[0]


def fresh(outcomes: Iterable[Outcome]) -> bytes:
    """Return the journal that a new commit starts with."""
    return uuid4().hex.encode() + _encode(outcomes)


def append(folder: Path, outcomes: Iterable[Outcome]) -> None:
    confirm_lock(folder)
    descriptor = os.open(folder / JOURNAL, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    try:
        commit.write_all(descriptor, _encode(outcomes))
    finally:
        os.close(descriptor)


def replay(data: bytes) -> list[Outcome]:
    outcomes = []
    for line in data.split(b"\n")[1:]:
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % crc32(text):
            record = json.loads(text)
            if record["values"] is not None:
                record["values"] = {k: np.array(v, float) for k, v in record["values"].items()}
            outcomes.append(Outcome(**record))
    return outcomes


def _encode(outcomes: Iterable[Outcome]) -> bytes:
    fields = ({k: v for k, v in vars(outcome).items() if k != "log"} for outcome in outcomes)
    records = (json.dumps(item, default=lambda array: array.tolist()).encode() for item in fields)
    return b"".join(b"\n%08x %s" % (crc32(record), record) for record in records)
