"""The Zarr hierarchy's files: checked when they are read, and edited in memory until a commit."""

import json
import os
from collections.abc import Iterable, Iterator, MutableMapping
from copy import copy
from pathlib import Path
from typing import Self

from zarr.core.buffer import Buffer, default_buffer_prototype

from prefect_uq.errors import CampaignError
from prefect_uq.store import commit, journal
from prefect_uq.store.checksums import CHECKSUMS, CHUNK, METADATA, ZARR, Inventory, checksum
from prefect_uq.store.last_commit import LastCommit
from prefect_uq.store.remote import address

MISSING = "is missing"
CHANGED = "has changed since it was stored"
STRAY = "does not belong to the store"


class DamagedStore(CampaignError):
    """A file of the store is not as it was written."""


class Files(MutableMapping[str, Buffer]):
    """A mapping from paths in the hierarchy to contents, with uncommitted edits laid over it.

    A file is checked whenever it is read. With `check_all`, every file is also checked on opening.
    A store without an inventory is taken as it is found, and gets one with its next commit.
    """

    def __init__(self, folder: Path, *, check_all: bool = True) -> None:
        self.folder = folder
        self.last = LastCommit.of(folder)
        self.edits: dict[str, bytes | None] = {}
        # What is wrong with each damaged file that has not been replaced. Reading one raises.
        self.damaged: dict[str, str] = {}
        # The checksum that each file should have.
        self.checksums: dict[str, str] = {}
        # Whether the next commit is needed even without edits, because it clears up some damage.
        self.needs_commit = False
        # The damaged files that the next commit moves out of the hierarchy, and keeps.
        self._set_aside: dict[str, bytes] = {}
        self._replaced: set[str] = set()
        self._prefix = ""
        if not (inventory := self.last.inventory):
            sums = {key: checksum(self.last.read(key)) for key in sorted(self._on_disk())}
            self.checksums = {key: digest for key, digest in sums.items() if digest}
            return
        self.checksums = inventory.files
        if check_all:
            strays = filter(self._is_chunk, self._on_disk() - set(self.checksums))
            self.damaged = self._confirmed([*self.checksums, *strays])

    def _on_disk(self) -> set[str]:
        root = f"{self.folder}/{ZARR}"
        paths = (f"{parent}/{name}" for parent, _, names in os.walk(root) for name in names)
        keys = {path.removeprefix(f"{root}/") for path in paths}
        # A reader may come while a commit's files are still being moved into place.
        staged = (name for name in self.last.pending if name.startswith(f"{ZARR}/"))
        keys |= {name.removeprefix(f"{ZARR}/") for name in staged}
        return {key for key in keys if CHUNK.fullmatch(key) or key.split("/")[-1] == METADATA}

    def _is_chunk(self, key: str) -> bool:
        found = CHUNK.fullmatch(key)
        return bool(found and f"{found['array']}/{METADATA}" in self.checksums)

    def _confirmed(self, suspects: Iterable[str]) -> dict[str, str]:
        """Return what is wrong with those of the files that are damaged.

        A file also differs from its checksum if a writer has just committed. So this moves on to
        the newest commit and looks again, until the differences are gone or no commit has come.
        """
        while True:
            faults = {key: fault for key in suspects if (fault := self._fault(key))}
            if not faults and self.last.is_sound:
                return {}
            newest = LastCommit.of(self.folder)
            before, after = self.last.inventory, newest.inventory
            is_newer = before and after and after.commit >= before.commit
            if newest.identity == self.last.identity or not (after and is_newer):
                return faults
            self.last, self.checksums, suspects = newest, after.files, faults

    def _fault(self, key: str) -> str | None:
        found, expected = checksum(self.last.read(key)), self.checksums.get(key)
        if found == expected:
            return None
        return MISSING if found is None else STRAY if expected is None else CHANGED

    def read(self, key: str) -> bytes | None:
        """Return a file's contents, or None if the store has no such file."""
        if key in self.edits:
            return self.edits[key]
        while not (fault := self.damaged.get(key)):
            if not self.last.inventory:
                return self.last.read(key)
            data = self.last.read(key) if key in self.checksums else None
            if checksum(data) == self.checksums.get(key):
                return data
            if fault := self._confirmed([key]).get(key):
                break
        raise DamagedStore(
            f"{address(self.folder)}/{ZARR}/{key}: {fault}. Repeat the command, which rebuilds "
            "the file or says which runs it held."
        )

    def replace(self, key: str, data: bytes | None, *, set_aside: bool = False) -> None:
        """Put `data` in a damaged file's place. With `set_aside`, keep what is left of the file."""
        if set_aside and (remains := self.last.read(key)):
            self._set_aside[key] = remains
        self.edits[key] = data
        self.damaged.pop(key, None)
        self._replaced.add(key)

    def discard(self, prefix: str) -> None:
        """Delete every file under `prefix`, damaged or not, but keep what is left of them."""
        for key in [key for key in self if key.startswith(prefix)]:
            self.replace(key, None, set_aside=True)

    def within(self, group: str) -> Self:
        """Return one group's files as a hierarchy of its own, which must not be committed."""
        part = copy(self)
        part._prefix, part.edits = f"{group}/" if group else "", dict(self.edits)
        return part

    def __getitem__(self, key: str) -> Buffer:
        if (data := self.read(self._prefix + key)) is None:
            raise KeyError(key)
        return default_buffer_prototype().buffer.from_bytes(data)

    def __setitem__(self, key: str, value: Buffer) -> None:
        self.edits[self._prefix + key] = value.to_bytes()

    def __delitem__(self, key: str) -> None:
        if key not in self:
            raise KeyError(key)
        self.edits[self._prefix + key] = None

    def __contains__(self, key: object) -> bool:
        path = f"{self._prefix}{key}"
        if path in self.edits:
            return self.edits[path] is not None
        return path in self.checksums or path in self.damaged

    def __iter__(self) -> Iterator[str]:
        paths = self.checksums | self.damaged | self.edits
        kept = (path for path, entry in paths.items() if entry is not None)
        return iter([p.removeprefix(self._prefix) for p in kept if p.startswith(self._prefix)])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def forget_unchanged(self) -> None:
        """Drop the edits that leave a file as it is, since each write costs an fsync."""
        for key, data in list(self.edits.items()):
            if key not in self._replaced and checksum(data) == self.checksums.get(key):
                del self.edits[key]

    def commit(self, records: bytes) -> None:
        """Make the edits durable, with their inventory and a new journal that has `records`."""
        assert not (self.damaged or self._prefix)
        edits, before = self.edits, self.last.inventory
        sums = self.checksums | {key: checksum(data) for key, data in edits.items()}
        if before and METADATA not in edits:
            attributes = before.attributes
        else:
            attributes = json.loads(self.read(METADATA) or b"")["attributes"]
        number = before.commit + 1 if before else 1
        present = {key: digest for key, digest in sums.items() if digest}
        inventory = Inventory(number, present, attributes)
        files: dict[str, bytes | None] = {
            f"{commit.SET_ASIDE}/{number}/{key}": data for key, data in self._set_aside.items()
        }
        files |= {f"{ZARR}/{key}": data for key, data in edits.items()}
        after = LastCommit.to_be(self.folder, inventory, records)
        files |= {CHECKSUMS: journal.first_line(after.journal), commit.JOURNAL: after.journal}
        order = sorted(
            files, key=lambda name: commit.stage_of(name, is_deleted=files[name] is None)
        )
        commit.commit(self.folder, number, {name: files[name] for name in order})
        self.last, self.checksums, self.needs_commit = after, inventory.files, False
        for done in (edits, self._set_aside, self._replaced):
            done.clear()
