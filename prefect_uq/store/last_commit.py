"""What a campaign folder says of its last commit: the manifest, the journal and the checksums."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from prefect_uq.store import commit, journal
from prefect_uq.store.checksums import CHECKSUMS, ZARR, Inventory
from prefect_uq.store.commit import JOURNAL, Moves


@dataclass(frozen=True)
class LastCommit:
    """One reading of those three files, which a writer may be changing meanwhile."""

    folder: Path
    journal: bytes
    # The two copies of the inventory, by their file, with None for one that is missing or damaged.
    copies: dict[str, Inventory | None]
    # If two readings have the same identity, no commit was made between them. Whatever was read in
    # between then belongs to that commit, and any difference from its inventory is damage.
    identity: tuple[bytes | None, ...]
    # The files that may still be in the staging folder.
    pending: Moves
    has_sound_manifest: bool = True

    @classmethod
    def of(cls, folder: Path) -> Self:
        manifest = commit.read_manifest(folder)
        pending, is_sound = commit.moves_of(folder, manifest)
        # The journal is read before any array, so that a result is either in it or in the arrays.
        data = commit.read(folder, JOURNAL, pending) or b""
        lines = {
            CHECKSUMS: commit.read(folder, CHECKSUMS, pending),
            JOURNAL: journal.first_line(data),
        }
        parsed = {line: Inventory.from_line(line) for line in set(lines.values())}
        copies = {name: parsed[line] for name, line in lines.items()}
        return cls(folder, data, copies, (manifest, *lines.values()), pending, is_sound)

    @classmethod
    def to_be(cls, folder: Path, inventory: Inventory, records: bytes) -> Self:
        """Return what `of` will find after a commit of this inventory and these journal records."""
        line, copies = inventory.to_line(), (CHECKSUMS, JOURNAL)
        return cls(folder, line + records, dict.fromkeys(copies, inventory), (None, line, line), {})

    @property
    def inventory(self) -> Inventory | None:
        """The newer copy. There is none in a new folder, before format 3, or if both are lost."""
        copies = filter(None, self.copies.values())
        return max(copies, key=lambda copy: copy.commit, default=None)

    @property
    def is_sound(self) -> bool:
        return self.has_sound_manifest and self.copies[JOURNAL] == self.copies[CHECKSUMS]

    @property
    def has_stale_journal(self) -> bool:
        """Whether the journal belongs to another commit, so that its records must not be used."""
        return self.copies[JOURNAL] not in (None, self.inventory)

    def read(self, key: str) -> bytes | None:
        """Read a file of the Zarr hierarchy, without checking it."""
        return commit.read(self.folder, f"{ZARR}/{key}", self.pending)
