"""Checksums of the store's files, and lines of JSON that carry a checksum of their own."""

import json
import re
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, Self
from zlib import crc32

# The Zarr hierarchy's name in the campaign folder.
ZARR = "samples.zarr"
# The file that holds the last commit's inventory. The journal's first line is a second copy.
CHECKSUMS = "checksums"
# The name of the file that describes a Zarr group or array.
METADATA = "zarr.json"
# How many hexadecimal digits of a file's SHA-256 digest are kept.
_DIGITS = 16
# A chunk's path: that of its array, then "c", then its position along each dimension.
CHUNK = re.compile(r"(?P<array>.+)/c(?P<position>(/\d+)*)")
# It writes NumPy's arrays and numbers too.
_ENCODER = json.JSONEncoder(default=lambda array: array.tolist())


def checksum(data: bytes | None) -> str | None:
    """Return a file's checksum. None stands for a file that does not exist."""
    return None if data is None else sha256(data).hexdigest()[:_DIGITS]


def to_line(value: Any) -> bytes:
    """Return a value as one line of JSON after its CRC-32."""
    text = _ENCODER.encode(value).encode()
    return b"%08x %s" % (crc32(text), text)


def from_line(line: bytes) -> Any:
    """Return the value in a line that `to_line` wrote. Raise ValueError if it has changed."""
    stated, _, text = line.partition(b" ")
    if stated != b"%08x" % crc32(text):
        raise ValueError("the line does not match its checksum")
    return json.loads(text)


def stays_inside(name: str) -> bool:
    """Tell whether a stored name is a relative path that cannot lead out of its folder."""
    return "\0" not in name and {"", ".", ".."}.isdisjoint(name.split("/"))


@dataclass(frozen=True)
class Inventory:
    """What the Zarr hierarchy holds after one commit."""

    # Commits are numbered from 1, which tells a file from an older copy of the campaign.
    commit: int
    # The checksum of every file, by its path in the hierarchy.
    files: dict[str, str]
    # The root's attributes. No other file repeats them, so a lost root is rebuilt from here.
    attributes: dict[str, Any]

    def to_line(self) -> bytes:
        return to_line(vars(self))

    @classmethod
    def from_line(cls, line: bytes | None) -> Self | None:
        """Return the inventory in a line, or None if the line is missing or damaged."""
        try:
            found = from_line(line or b"")
            inventory = cls(int(found["commit"]), dict(found["files"]), dict(found["attributes"]))
            is_valid = inventory.attributes["format_version"] > 0 and METADATA in inventory.files
            return inventory if is_valid and all(map(stays_inside, inventory.files)) else None
        except (ValueError, KeyError, TypeError):
            return None
