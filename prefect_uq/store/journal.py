"""Results that are safe on disk but not yet in the Zarr arrays.

The first line is the last commit's inventory. Every record starts a new line and carries a
checksum, so a torn one is skipped and spoils no other.
"""

import os
import re
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.files.writing import naming, open_to_append
from prefect_uq.store import commit
from prefect_uq.store.checksums import from_line, to_line
from prefect_uq.store.commit import JOURNAL
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.remote import remotes

# What a kill or a full disk can leave of a record, and what a reader sees of one being written...
_START_OF_RECORD = re.compile(rb"[0-9a-f]{0,8}|[0-9a-f]{8} (\{[ -~]*)?")
# ...unless it ends as a whole record does, give or take one changed byte.
_END_OF_RECORD = re.compile(rb'((true|false)\}|"final": (true|false).)\Z', re.DOTALL)
_SAMPLE = re.compile(rb'\{"sample": (\d{1,18}),')


def read(folder: Path) -> bytes:
    """Return the journal, which changes with every write to the store."""
    return commit.read(folder, JOURNAL, commit.staged(folder)) or b""


def first_line(data: bytes) -> bytes:
    """Return the line that identifies the last commit. Before format 3, it was a random number."""
    return data.partition(b"\n")[0]


def append(folder: Path, outcomes: Iterable[Outcome]) -> None:
    confirm_lock(folder)
    records, path = encode(outcomes), f"{folder}/{JOURNAL}"
    with remotes[folder].appending(records) if folder in remotes else nullcontext(), naming(path):
        descriptor = open_to_append(path)
        try:
            commit.write_all(descriptor, records)
        finally:
            os.close(descriptor)


def encode(outcomes: Iterable[Outcome]) -> bytes:
    return b"".join(b"\n" + to_line(_record(outcome)) for outcome in outcomes)


def _record(outcome: Outcome) -> dict[str, Any]:
    """Put `sample` first and `final` last, since a damaged record is recognised by those."""
    fields = {k: v for k, v in vars(outcome).items() if k not in ("log", "final")}
    return {"sample": outcome.sample} | fields | {"final": outcome.final}


def replay(data: bytes) -> tuple[list[Outcome], dict[int, list[int]]]:
    """Return the recorded outcomes, and by number each damaged line with the samples it shows.

    A record that was only cut short is no damage, since it never counted as stored.
    """
    outcomes, damaged = [], {}
    first, *lines = data.split(b"\n")
    if _SAMPLE.search(first) and not _is_sound(first):
        # The line break before the first record is lost.
        damaged[1] = _samples_in(first)
    for number, line in enumerate(lines, start=2):
        try:
            record = from_line(line)
            if record["values"] is not None:
                record["values"] = {k: np.array(v, float) for k, v in record["values"].items()}
            outcomes.append(Outcome(**record | {k: int(record[k]) for k in ("sample", "attempt")}))
        except (ValueError, KeyError, TypeError, AttributeError):
            if not _START_OF_RECORD.fullmatch(line) or _END_OF_RECORD.search(line):
                damaged[number] = _samples_in(line)
    return outcomes, damaged


def _is_sound(line: bytes) -> bool:
    try:
        from_line(line)
    except ValueError:
        return False
    return True


def _samples_in(line: bytes) -> list[int]:
    return [int(number) for number in _SAMPLE.findall(line)]
