"""Reading one consistent state of a campaign from its bucket, while a writer may be changing it.

That state is the objects in their places, with the log's entries laid over them. Only the objects
that differ from the working copy's files are downloaded.
"""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import md5
from pathlib import Path

from prefect_uq.bucket.client import Bucket, Object
from prefect_uq.bucket.log import LOG, Changes, Entry, Log
from prefect_uq.errors import CampaignError, InputError, listing
from prefect_uq.store.checksums import CHECKSUMS, CHUNK, METADATA, ZARR, Inventory, checksum
from prefect_uq.store.commit import JOURNAL, SET_ASIDE, is_own_name, parents, read_file
from prefect_uq.store.journal import first_line
from prefect_uq.store.lock import FLOW_LOCK, LOCK

# A reader gives up after this many attempts that a commit has disturbed.
_MAX_ATTEMPTS = 20
# The most bytes that S3 allows in an object's name.
_MAX_NAME_BYTES = 1024
# The most bytes that file systems allow in the name of one file or folder.
_MAX_PART_BYTES = 255
# What may lie at a URL that has no campaign yet. The empty name is how consoles mark a folder.
_HARMLESS = {"", LOCK, FLOW_LOCK, f"{LOG}/", ".DS_Store"}


@dataclass
class Fetched:
    """The bucket's state, as what it takes to make the working copy equal to it."""

    log: Log
    # The ETag of each of the store's objects.
    etags: dict[str, str]
    # The working copy's files that differ.
    changes: Changes
    # The files that a writer must still put in their places in the bucket.
    unplaced: Changes = field(default_factory=dict)
    # The number of the log's last commit, if its files are among those.
    unplaced_commit: int | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.etags or self.unplaced)


def fetch(bucket: Bucket, folder: Path) -> Fetched:
    """Compare the bucket with the working copy in `folder`. Neither is changed."""
    reader, faults_before = _Reader(bucket, folder), None
    for _ in range(_MAX_ATTEMPTS):
        if not (fetched := reader.read()):
            continue
        # A file also differs from its checksum if a writer has just committed. Only what is found
        # twice at the same commit is damage, which opening the working copy then deals with.
        commit, faults = reader.faults(fetched)
        if not faults or (commit, faults) == faults_before:
            reader.keep_sound_copies(fetched, faults)
            return fetched
        faults_before = commit, faults
    raise CampaignError(f"{bucket.url}: kept changing while it was read. Try again.")


def _usable(names: Iterable[str]) -> set[str]:
    """Return the names that can be the store's files. A bucket may also hold "../x"."""

    def is_usable(name: str) -> bool:
        encoded = name.encode(errors="replace")
        fits = max(map(len, encoded.split(b"/"))) <= _MAX_PART_BYTES
        if not (fits and len(encoded) <= _MAX_NAME_BYTES and encoded.decode() == name):
            return False
        is_zarr = CHUNK.fullmatch(name) or name.endswith(f"/{METADATA}")
        is_stored = name in (JOURNAL, CHECKSUMS) or (name.startswith(f"{ZARR}/") and is_zarr)
        return bool(is_stored and is_own_name(name))

    usable = set(filter(is_usable, names))
    # Unlike an object, a file cannot also be a folder.
    return {name for name in usable if usable.isdisjoint(parents([name]))}


class _Reader:
    def __init__(self, bucket: Bucket, folder: Path) -> None:
        self._bucket, self._folder = bucket, folder
        self._downloads: dict[str, Object | None] = {}
        # The checksum of each of the working copy's files, and the ETag that it would have. That is
        # its MD5 digest, unless the bucket encrypts with a key service. Then all are downloaded.
        self._local_sums: dict[str, str | None] = {}
        self._local_etags: dict[str, str] = {}
        walked = (Path(top, name) for top, _, names in os.walk(folder / ZARR) for name in names)
        for name in [JOURNAL, CHECKSUMS, *(str(path.relative_to(folder)) for path in walked)]:
            data = read_file(folder / name)
            if data is not None:
                self._local_sums[name] = checksum(data)
                self._local_etags[name] = f'"{md5(data, usedforsecurity=False).hexdigest()}"'

    def read(self) -> Fetched | None:
        """Return the bucket's state, or None if a writer was seen to change it meanwhile."""
        bucket = self._bucket
        # The log is read first, so that a result is either in it or in the objects read later.
        if (entries := (log := Log(bucket)).read()) is None:
            return None
        top = bucket.listing()
        listed = top | (bucket.listing(ZARR) if f"{ZARR}/" in top else {})
        etags = {name: listed[name].etag for name in _usable(listed)}
        if not (etags or entries) and (others := sorted(set(top) - _HARMLESS)):
            raise InputError(
                f"{bucket.url}: is not a campaign, and holds {listing(map(repr, others), 3)}. "
                "Choose a URL under which there is nothing yet."
            )
        changes: Changes = dict.fromkeys(self._local_sums.keys() - etags.keys())
        differing = [name for name in etags if etags[name] != self._local_etags.get(name)]
        wanted = [n for n in differing if not (d := self._downloads.get(n)) or d.etag != etags[n]]
        self._downloads |= zip(wanted, bucket.each(bucket.get, wanted), strict=True)
        for name in differing:
            if not (found := self._downloads[name]):
                return None
            changes[name], etags[name] = found.data, found.etag
        fetched = Fetched(log, etags, changes)
        for number, entry in entries.items():
            self._lay_over(fetched, number, entry)
        return self._without_needless_changes(fetched)

    def _lay_over(self, fetched: Fetched, number: int, entry: Entry) -> None:
        journal = self._contents(fetched, JOURNAL)
        lines = first_line(journal), self._contents(fetched, CHECKSUMS)
        if entry.follows not in map(checksum, lines):
            return
        if not entry.files:
            fetched.changes[JOURNAL] = journal + entry.records
            return
        files = {name: entry.files[name] for name in _usable(entry.files)}
        fetched.changes |= files
        kept = (name for name in entry.files if name.startswith(f"{SET_ASIDE}/"))
        fetched.unplaced |= files | {name: entry.files[name] for name in kept if is_own_name(name)}
        fetched.unplaced_commit = number

    def _without_needless_changes(self, fetched: Fetched) -> Fetched:
        # A name from the log may clash with an object's, so they are vetted together once more.
        names = self._local_sums.keys() | fetched.changes.keys()
        usable = _usable(name for name in names if fetched.changes.get(name, b"") is not None)
        changes = {name: data if name in usable else None for name, data in fetched.changes.items()}
        changes |= dict.fromkeys(names - usable)
        fetched.changes = {
            name: data
            for name, data in changes.items()
            if checksum(data) != self._local_sums.get(name)
        }
        return fetched

    def _contents(self, fetched: Fetched, name: str) -> bytes:
        if name in fetched.changes:
            return fetched.changes[name] or b""
        return read_file(self._folder / name) or b""

    def faults(self, fetched: Fetched) -> tuple[bytes, dict[str, str | None]]:
        """Return the last commit's inventory, and the right checksum of each file that differs."""
        lines = [first_line(self._contents(fetched, name)) for name in (JOURNAL, CHECKSUMS)]
        copies = [found for found in map(Inventory.from_line, lines) if found]
        sums = self._local_sums | {name: checksum(d) for name, d in fetched.changes.items()}
        in_zarr = {name: digest for name, digest in sums.items() if name.startswith(f"{ZARR}/")}
        # Without an inventory, any file may belong to a first commit that has just begun.
        files = max(copies, key=lambda copy: copy.commit).files if copies else {}
        expected = {f"{ZARR}/{key}": digest for key, digest in files.items()}
        names = expected.keys() | in_zarr.keys()
        faults = {n: expected.get(n) for n in names if in_zarr.get(n) != expected.get(n)}
        return b"".join(lines), faults | ({CHECKSUMS: None} if lines[0] != lines[1] else {})

    def keep_sound_copies(self, fetched: Fetched, faults: dict[str, str | None]) -> None:
        """Keep each local file that is damaged only in the bucket, for a writer to put back."""
        sound = sorted(
            n for n, right in faults.items() if right and self._local_sums.get(n) == right
        )
        for name in sound:
            del fetched.changes[name]
            fetched.unplaced[name] = read_file(self._folder / name)
        if sound:
            logging.getLogger("prefect_uq").warning(
                f"Warning: {self._bucket.url}: is damaged in {listing(sound, 3)}. This machine has "
                "a sound copy, which the next command that writes from here puts back."
            )
