"""The log: numbered objects in `.log/`, through which every write to a bucket goes.

Object storage can neither append nor rename, but it can create an object only if there is none of
that name. So each write, whether of journal records or of a whole commit, is one new object with
the next number. It counts from that moment, and of two writers only one can make it. A commit's
files are then put in their places, and the entries up to it are cleared away.

Whoever takes over from a writer that may still be alive first creates an empty entry, a fence. That
is the very object that the former writer would create next. Fences are never deleted, so it fails
whenever it wakes.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Self
from uuid import uuid4

from prefect_uq.bucket.client import Bucket
from prefect_uq.errors import CampaignError
from prefect_uq.store.checksums import from_line, to_line
from prefect_uq.store.commit import stage_of

LOG = ".log"
_ENTRY_NAME = re.compile(r"\.log/(\d{12})")
# What is left of a commit's entry once its files are in place. It keeps the numbering going.
_PLACED = b"placed"

# Files by name, with None for one that is to be deleted.
Changes = dict[str, bytes | None]


@dataclass(frozen=True)
class Entry:
    """One write. It is stored as a line of JSON that gives the sizes, and then all the contents."""

    # The checksum of the journal's first line before this write, which identifies the last commit.
    # An entry that is left from another time, or another campaign, therefore does not apply.
    follows: str | None
    # A commit's files. There are none if the entry only adds records to the journal.
    files: Changes
    records: bytes = b""

    def to_bytes(self) -> bytes:
        sizes = {name: None if data is None else len(data) for name, data in self.files.items()}
        # The random part lets a writer tell its own entry from another's, after a lost reply.
        header = to_line({"follows": self.follows, "sizes": sizes, "id": uuid4().hex})
        return b"".join([header, b"\n", *filter(None, self.files.values()), self.records])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self | None:
        """Return None for a damaged header. Files and records have checksums of their own."""
        line, _, body = data.partition(b"\n")
        try:
            header, start = from_line(line), 0
            files: Changes = {}
            for name, size in header["sizes"].items():
                files[name] = None if size is None else body[start : start + size]
                start += size or 0
            return cls(str(header["follows"]), files, body[start:])
        except (ValueError, KeyError, TypeError, AttributeError):
            return None


def _name(number: int) -> str:
    return f"{LOG}/{number:012}"


def _sizes(bucket: Bucket) -> dict[int, int]:
    """Return the size of each entry, by its number, in order."""
    listed = sorted(bucket.listing(LOG).items())
    return {int(m[1]): item.size for name, item in listed if (m := _ENTRY_NAME.fullmatch(name))}


def fence(bucket: Bucket) -> None:
    """Make the next write of any former writer fail."""
    fenced = None
    # A former writer may get further, and clear entries away, between the listing and the fence.
    # So a fence only counts if it is then found to be the last entry.
    while (last := max(_sizes(bucket), default=0)) != fenced:
        fenced = last + 1 if bucket.replace(_name(last + 1), b"", None) else None


class Log:
    """The log as it was when this was made. Only the lease's holder may add to it."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        sizes = _sizes(bucket)
        self._last = max(sizes, default=0)
        # The entries that are to be cleared away in time, which is all but the fences.
        self._numbers = [number for number, size in sizes.items() if size]
        self._unread = [number for number in self._numbers if sizes[number] != len(_PLACED)]

    def read(self) -> dict[int, Entry] | None:
        """Return the entries by number, or None if a writer has cleared some away meanwhile."""
        entries, objects = {}, self._bucket.each(self._bucket.get, map(_name, self._unread))
        for number, found in zip(self._unread, objects, strict=True):
            if found is None or found.data == _PLACED:
                return None
            if entry := Entry.from_bytes(found.data):
                entries[number] = entry
            else:
                logging.getLogger("prefect_uq").warning(
                    f"Warning: {self._bucket.url}/{_name(number)}: is damaged, and is ignored. "
                    "Any run whose result it held is pending again."
                )
        return entries

    def add(self, entry: Entry, renew_lease: Callable[[], None]) -> int:
        """Make a write count, and return its number."""
        number = self._last + 1
        if not self._bucket.replace(_name(number), entry.to_bytes(), None):
            renew_lease()
            raise CampaignError(
                f"{self._bucket.url}: was written to by another process, so this one stops. Stored "
                "runs are safe, and the same command resumes."
            )
        self._last = number
        self._numbers.append(number)
        return number

    def clear_up_to(self, number: int) -> None:
        """Clear away a commit whose files are in place, and the entries before it."""
        self._bucket.put(_name(number), _PLACED)
        self._bucket.delete_all([_name(n) for n in self._numbers if n < number])
        self._numbers = [n for n in self._numbers if n >= number]


def put_in_place(
    bucket: Bucket, files: Changes, etags: dict[str, str], renew_lease: Callable[[], None]
) -> None:
    """Write a commit's files under their own names, and keep `etags` up to date.

    Each write is conditional on the object's ETag, so that one which a former writer has left on
    its way cannot undo a later commit.
    """

    def write(name: str) -> None:
        while not _write_if_unchanged(bucket, name, files[name], etags):
            # The object has changed. It may be overwritten only if no other writer came since.
            found = bucket.get(name)
            renew_lease()
            if (found.etag if found else None) == etags.get(name):
                raise CampaignError(f"{bucket.url}/{name}: the server refuses its own ETag.")
            etags.pop(name, None)
            etags.update({name: found.etag} if found else {})

    def stage(name: str) -> tuple[bool, ...]:
        return stage_of(name, is_deleted=files[name] is None)

    for _, names in groupby(sorted(files, key=stage), stage):
        bucket.each(write, names)


def _write_if_unchanged(
    bucket: Bucket, name: str, data: bytes | None, etags: dict[str, str]
) -> bool:
    if data is not None:
        if etag := bucket.replace(name, data, etags.get(name)):
            etags[name] = etag
        return bool(etag)
    if name in etags and not bucket.delete(name, etags[name]):
        return False
    etags.pop(name, None)
    return True
