"""Results that are safe on disk but not yet in the Zarr arrays.

The first line names the store's revision. Every record starts a new line and carries a
checksum, so a torn one is skipped and spoils no other.
"""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from uuid import uuid4
from zlib import crc32

import numpy as np

from prefect_uq.outcome import Outcome
from prefect_uq.store.commit import write_all

JOURNAL = "journal"


def fresh(outcomes: Iterable[Outcome]) -> bytes:
    """Return the journal of a new revision."""
    return uuid4().hex.encode() + _encode(outcomes)


def append(folder: Path, outcomes: Iterable[Outcome]) -> None:
    descriptor = os.open(folder / JOURNAL, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    try:
        write_all(descriptor, _encode(outcomes))
    finally:
        os.close(descriptor)


def replay(data: bytes) -> list[Outcome]:
    outcomes = []
    for line in data.split(b"\n")[1:]:
        if line[:8] == b"%08x" % crc32(line[9:]) and line[9:]:
            record = json.loads(line[9:])
            if record["values"] is not None:
                record["values"] = {k: np.array(v, float) for k, v in record["values"].items()}
            outcomes.append(Outcome(**record))
    return outcomes


def _encode(outcomes: Iterable[Outcome]) -> bytes:
    fields = ({k: v for k, v in vars(outcome).items() if k != "log"} for outcome in outcomes)
    records = (json.dumps(item, default=lambda array: array.tolist()).encode() for item in fields)
    return b"".join(b"\n%08x %s" % (crc32(record), record) for record in records)
