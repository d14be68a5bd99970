"""Telling a full disk or quota from a failure of the simulator."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

# The errors that mean a full disk and a full quota, by the words in which programs report them.
_FULL = {"no space left on device": errno.ENOSPC, "disk quota exceeded": errno.EDQUOT}
# If a run fails while there is no room for this many bytes, that is taken to be the cause.
ROOM_FOR_A_RUN = 2**20
# A file of this many bytes needs a block of its own, so it shows whether there is any room at all.
ANY_ROOM = 8192


class DiskFull(OSError):
    """A run was spoilt by a lack of room. It stays pending, and counts no attempt."""


def lack_of_room(folder: Path, size: int = ROOM_FOR_A_RUN) -> DiskFull | None:
    """Return the error that writing `size` bytes in `folder` meets, if it is a lack of room.

    A quota does not show in the free space that the system reports, so this writes a file.
    """
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # Random bytes take up room even on a file system that compresses.
            file.write(os.urandom(size))
    except OSError as error:
        return as_disk_full(error, folder)
    return None


def as_disk_full(error: OSError, folder: Path) -> DiskFull | None:
    """Return a write's error with its place named, or None if it is not about a lack of room."""
    number = error.errno
    # `copytree` gathers its errors as text.
    if isinstance(error, shutil.Error) and (found := complaint(str(error), folder)):
        number = found.errno
    if number is None or number not in _FULL.values():
        return None
    return DiskFull(number, os.strerror(number), str(folder))


def complaint(message: str, place: Path | str) -> DiskFull | None:
    """Return an error that quotes a failed run's message, if that tells of a lack of room.

    The disk need not be one that this machine can see, and the run may have freed the room since.
    """
    for line in message.splitlines():
        for words, number in _FULL.items():
            if words in line.lower():
                return DiskFull(number, f'ran out of disk space: "{line.strip()}"', str(place))
    return None
