"""Changing many files at once, so that a kill or a full disk leaves all or none changed.

New contents are fsynced in a staging folder first. Renaming the manifest into place is the
commit. Moving the files to their homes needs no more space, and whoever comes next can finish it.
"""

import errno
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from prefect_uq.store.lock import confirm_lock

STAGING = ".staging"
_MANIFEST = "manifest.json"


def commit(folder: Path, files: dict[str, bytes | None]) -> None:
    """Write each file, or delete it if None. They reach their places in the order given."""
    staging = folder / STAGING
    confirm_lock(folder)
    staging.mkdir()
    prefix = uuid4().hex
    manifest = {}
    for k, (name, data) in enumerate(files.items()):
        manifest[name] = None if data is None else f"{prefix}-{k}"
        if data is not None:
            _write(staging / f"{prefix}-{k}", data)
    _write(staging / prefix, json.dumps(manifest).encode())
    sync_folder(staging)
    confirm_lock(folder)
    os.replace(staging / prefix, staging / _MANIFEST)
    sync_folder(staging)
    sync_folder(folder)
    recover(folder)


def staged(folder: Path) -> dict[str, Path | None]:
    """Return the files of a commit that may not have reached their places yet."""
    try:
        manifest = json.loads((folder / STAGING / _MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    return {name: source and folder / STAGING / source for name, source in manifest.items()}


def read(folder: Path, name: str, pending: dict[str, Path | None]) -> bytes | None:
    """Read a file as it will be once the `pending` commit is finished."""
    if (source := pending.get(name, folder / name)) is None:
        return None
    for path in (source, folder / name):
        with suppress(FileNotFoundError, NotADirectoryError):
            return path.read_bytes()
    return None


def recover(folder: Path) -> None:
    """Finish a commit that passed its commit point, and drop one that did not."""
    if not os.path.lexists(folder / STAGING):
        return
    confirm_lock(folder)
    touched: set[Path] = set()
    for name, source in staged(folder).items():
        target = folder / name
        if source is None:
            confirm_lock(folder)
            target.unlink(missing_ok=True)
            with suppress(OSError):
                os.removedirs(target.parent)
        elif source.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, target)
        touched.update(folder / parent for parent in Path(name).parents)
    for parent in touched:
        with suppress(FileNotFoundError):
            sync_folder(parent)
    confirm_lock(folder)
    if (folder / STAGING).exists():
        shutil.rmtree(folder / STAGING)


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]
    os.fsync(descriptor)


def _write(path: Path, data: bytes) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        write_all(descriptor, data)
    finally:
        os.close(descriptor)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
