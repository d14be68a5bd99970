"""Changing many files at once, so that a kill or a full disk leaves all or none changed.

New contents are fsynced in a staging folder first. Renaming the manifest into place is the
commit. Moving the files to their homes needs no more space, and whoever comes next can finish it.

A folder may come from someone else. So a manifest can only name the store's own files, and nothing
is moved or deleted through a link.
"""

import errno
import json
import os
import re
import shutil
import stat
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from pathlib import Path
from uuid import uuid4

from prefect_uq.errors import InputError
from prefect_uq.files.writing import naming
from prefect_uq.store.checksums import (
    CHECKSUMS,
    METADATA,
    ZARR,
    Inventory,
    from_line,
    stays_inside,
    to_line,
)
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.remote import remotes

STAGING = ".staging"
MANIFEST = f"{STAGING}/manifest.json"
JOURNAL = "journal"
# The folder that keeps damaged files which could not be rebuilt.
SET_ASIDE = "damaged"
# The name of a file in the staging folder: a random prefix, and the file's place in the commit.
_STAGED_NAME = re.compile(r"[0-9a-f]{32}-\d+")

# For each file of a commit, its name in the staging folder, or None if it is to be deleted.
Moves = dict[str, str | None]


def commit(folder: Path, number: int, files: dict[str, bytes | None]) -> None:
    """Write each file, or delete it if None. They reach their places in the order given."""
    _refuse_other_places(folder, files)
    confirm_lock(folder)
    with remotes[folder].committing(number, files) if folder in remotes else nullcontext():
        _commit(folder, number, files)


def commit_here(folder: Path, number: int, files: dict[str, bytes | None]) -> None:
    """Like `commit`, but change only a working copy, to what its remote has already."""
    _refuse_other_places(folder, files)
    _commit(folder, number, files)


def stage_of(name: str, *, is_deleted: bool) -> tuple[bool, ...]:
    """Return a key that sorts a commit's files. Those with equal keys may go in any order.

    Values come first, then `status`, then the metadata, the root's last. So plain xarray can open
    the store at any instant, and never finds a run marked as done before its values are there.
    """
    is_root, is_metadata = name == f"{ZARR}/{METADATA}", name.endswith(".json")
    in_zarr = (is_deleted, is_root, is_metadata, "/status/" in name)
    return name == JOURNAL, name == CHECKSUMS, name.startswith(f"{ZARR}/"), *in_zarr


def _commit(folder: Path, number: int, files: dict[str, bytes | None]) -> None:
    staging = folder / STAGING
    staging.mkdir()
    prefix = uuid4().hex
    moves: Moves = {}
    for k, (name, data) in enumerate(files.items()):
        moves[name] = None if data is None else f"{prefix}-{k}"
        if data is not None:
            _write(staging / f"{prefix}-{k}", data, folder / name)
    _write(staging / prefix, to_line({"commit": number, "moves": moves}), folder / MANIFEST)
    sync_folder(staging)
    confirm_lock(folder)
    with naming(folder / MANIFEST):
        os.replace(staging / prefix, folder / MANIFEST)
    sync_folder(staging)
    sync_folder(folder)
    _finish(folder, moves)


def read_manifest(folder: Path) -> bytes | None:
    return None if os.path.islink(folder / STAGING) else read_file(folder / MANIFEST)


def staged(folder: Path) -> Moves:
    """Return the files of a commit that may not have reached their places yet."""
    return moves_of(folder, read_manifest(folder))[0]


def moves_of(folder: Path, manifest: bytes | None) -> tuple[Moves, bool]:
    """Return the moves that a manifest stands for, and whether the manifest itself is sound.

    An unsound one stands for no moves. If some were made already, the checksums show that.
    """
    if manifest is None:
        return {}, True
    try:
        # Before format 3, a manifest held only the moves, and had no checksum.
        is_old = manifest.startswith(b"{")
        stated = {"commit": 0, "moves": json.loads(manifest)} if is_old else from_line(manifest)
        moves = dict(stated["moves"])
        sources = (source for source in moves.values() if source is not None)
        if all(map(is_own_name, moves)) and all(_is_staged(folder, name) for name in sources):
            # One that was copied in from an earlier time would undo the commits since.
            return (moves if stated["commit"] >= last_number(folder) else {}), True
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return {}, False


def _is_staged(folder: Path, name: str) -> bool:
    """Tell whether a name is that of a staged file, which may have been moved home already.

    A link or a folder is not one. Once in its place, it could lead a later move anywhere.
    """
    if not _STAGED_NAME.fullmatch(name):
        return False
    try:
        return stat.S_ISREG(os.lstat(folder / STAGING / name).st_mode)
    except FileNotFoundError:
        return True


def last_number(folder: Path) -> int:
    """Return the number of the last commit whose inventory has reached its place."""
    lines = ((read_file(folder / name) or b"").partition(b"\n")[0] for name in (JOURNAL, CHECKSUMS))
    return max((found.commit for found in map(Inventory.from_line, lines) if found), default=0)


def read(folder: Path, name: str, pending: Moves) -> bytes | None:
    """Read a file as it will be once the `pending` commit is finished."""
    if name in pending:
        if (source := pending[name]) is None:
            return None
        if (data := read_file(folder / STAGING / source)) is not None:
            return data
    return read_file(f"{folder}/{name}")


def read_file(path: Path | str) -> bytes | None:
    """Return a file's contents, or None if there is no ordinary file, such as for a pipe."""
    try:
        with naming(path), open(path, "rb", buffering=0, opener=_open_without_waiting) as file:
            return file.read() if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else None
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP):
            return None
        raise


def _open_without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)


def recover(folder: Path) -> None:
    """Finish a commit that passed its commit point, and drop one that did not."""
    if os.path.lexists(f"{folder}/{STAGING}"):
        _refuse_other_places(folder, moves := staged(folder))
        _finish(folder, moves)


def _finish(folder: Path, moves: Moves) -> None:
    confirm_lock(folder)
    staging = folder / STAGING
    in_the_way = _in_the_way(moves)
    for name, source in (dict.fromkeys(in_the_way) | moves).items():
        target = folder / name
        with naming(target):
            if source is None:
                confirm_lock(folder)
                # An interrupted attempt may have deleted it, and made what takes its place.
                with suppress(FileNotFoundError, NotADirectoryError):
                    if not (name in in_the_way and target.is_dir()):
                        target.unlink()
                with suppress(OSError):
                    os.removedirs(target.parent)
            elif (staging / source).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                os.replace(staging / source, target)
    for parent in parents(moves):
        with suppress(FileNotFoundError, NotADirectoryError):
            sync_folder(folder / parent)
    confirm_lock(folder)
    if staging.is_symlink() or not staging.is_dir():
        staging.unlink()
    else:
        shutil.rmtree(staging)


def _in_the_way(moves: Moves) -> list[str]:
    """Return the deleted files that must go first, since a new file or folder needs their path.

    That happens when an array gains or loses a dimension, as its chunk c/0 becomes c/0/0.
    """
    written = {name for name, source in moves.items() if source is not None}
    folders = parents(written)
    deleted = (name for name in moves if name not in written)
    return [name for name in deleted if name in folders or parents([name]) & written]


def is_own_name(name: str) -> bool:
    is_nested = name.startswith((f"{ZARR}/", f"{SET_ASIDE}/")) and stays_inside(name)
    return is_nested or name in (JOURNAL, CHECKSUMS)


def parents(names: Iterable[str]) -> set[str]:
    """Return every folder above these files, with "" for the campaign folder."""
    paths = [name.split("/") for name in names]
    return {"/".join(parts[:depth]) for parts in paths for depth in range(len(parts))}


def _refuse_other_places(folder: Path, names: Iterable[str]) -> None:
    """Refuse to change files that lie, by their name or through a link, outside the folder."""
    for name in names:
        if not is_own_name(name):
            raise InputError(f"{folder}: {name!r} is not a name that its store can hold.")
    for parent in sorted(parents(names) - {""}):
        if os.path.islink(f"{folder}/{parent}"):
            raise InputError(
                f"{folder / parent}: is a link, and the store writes through none. Put the folder "
                "itself in its place. Only the whole campaign folder, or its runs/, may be a link."
            )


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]
    os.fsync(descriptor)


def _write(path: Path, data: bytes, destination: Path) -> None:
    """Write a new file in the staging folder. A failure names the file that it was to become."""
    with naming(destination):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            write_all(descriptor, data)
        finally:
            os.close(descriptor)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with naming(path):
            os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
