"""Finding a local disk for the temporary server's database.

SQLite's locks and shared memory do not work across machines. On a network file system, which is
where a cluster keeps home folders, its database hangs or is corrupted.
"""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

# The prefix of Prefect's connection URL for a SQLite database.
SQLITE = "sqlite+aiosqlite:///"
# How the names of the types of network and parallel file systems begin. FUSE has many more.
_NETWORK_TYPES = (
    *("nfs", "lustre", "gpfs", "beegfs", "ceph", "panfs", "wekafs", "dvs", "pvfs", "glusterfs"),
    *("cifs", "smb", "afs", "afpfs", "webdav", "gfs2", "ocfs2", "virtiofs", "fuse"),
)
# The types that begin in the same way, but are local.
_LOCAL_TYPES = ("fuseblk", "fuse.fuse-overlayfs")
# The folders to try if the usual temporary folder is on a network file system too.
_OTHER_TEMPORARY_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")


def is_on_network(path: Path) -> bool:
    """Tell whether `path`, which need not exist yet, lies on a network file system."""
    # Resolving the path also makes an automounter mount it. Of two mounts at one place, the later
    # hides the earlier.
    path = path.resolve()
    types = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    kind = next((types[place] for place in (path, *path.parents) if place in types), "")
    return kind.startswith(_NETWORK_TYPES) and kind not in _LOCAL_TYPES


def private_local_folder() -> Path | None:
    """Return a folder on a local disk that only this user can open, or None if there is none.

    It is the same folder each time, so that Prefect's database is built only once on a machine.
    """
    for parent in map(Path, (tempfile.gettempdir(), *_OTHER_TEMPORARY_FOLDERS)):
        if is_on_network(parent):
            continue
        with suppress(OSError):
            folder = parent / f"prefect-uq-{os.getuid()}"
            folder.mkdir(mode=0o700, exist_ok=True)
            # Another user may have taken the name first.
            found = folder.lstat()
            is_private = found.st_uid == os.getuid() and not found.st_mode & 0o077
            if stat.S_ISDIR(found.st_mode) and is_private:
                return folder
    return None
