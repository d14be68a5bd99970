"""Writing files whole or not at all, and tables that a spreadsheet will not execute."""

import csv
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any, TextIO

from prefect_uq.errors import InputError
from prefect_uq.files.numbers import is_number


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Make any error of the system in this block name `path`.

    A write to an open file names none, and a temporary file's name means nothing to the user.
    """
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, cause, str(path)) from None


def write_file(path: Path, contents: str | bytes) -> None:
    """Write a new file, and name it if that fails."""
    with naming(path):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)


@contextmanager
def replacing(path: Path, *, follow_link: bool = True) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` if all goes well.

    A link is only to be followed if the user has named it. Otherwise the link itself is replaced.
    """
    if follow_link:
        if path.is_dir() or not path.parent.is_dir():
            cause = "is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"{path}: {cause}. Name a file in an existing folder.")
        if path.exists() and not path.is_file():
            # A pipe or a device, such as /dev/stdout, is written to directly.
            with naming(path):
                yield path
            return
    target = path.resolve() if follow_link else path
    # Nobody can have put a link under a random name.
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(8)}.tmp")
    try:
        with naming(path):
            yield draft
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def make_own_folder(path: Path) -> None:
    """Create a folder unless it exists. A link of that name is removed, and not followed."""
    if path.is_symlink():
        path.unlink(missing_ok=True)
    path.mkdir(exist_ok=True)


def open_to_append(path: Path | str) -> int:
    """Open or create a file, such that no other name for it sees what is appended.

    A link, whether symbolic or hard, is first replaced by a file of its own. That keeps what a
    reader of `path` would have found.
    """
    with suppress(FileNotFoundError):
        found = os.lstat(path)
        if not stat.S_ISREG(found.st_mode) or found.st_nlink > 1:
            with replacing(Path(path), follow_link=False) as draft, draft.open("xb") as file:
                if os.path.isfile(path):
                    with open(path, "rb") as original:
                        shutil.copyfileobj(original, file)
                file.flush()
                os.fsync(file.fileno())
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW, 0o666)


def element_names(output: str, shape: tuple[int, ...]) -> list[str]:
    """Name an output's columns: y for a number, y[0], y[1]... or y[0][0]... for an array."""
    indices = product(*map(range, shape))
    return [output + "".join(f"[{i}]" for i in index) for index in indices]


def write_csv(path: Path | None, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write every digit of each number, to standard output if there is no path."""
    if path is None:
        with naming("standard output"):
            _write_rows(sys.stdout, columns)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        _write_rows(file, columns)


def _write_rows(file: TextIO, columns: Mapping[str, Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> Any:
    """Leave NaN empty, and put an apostrophe before text that would be taken for a formula."""
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@")) and not is_number(value)
        return f"'{value}" if is_formula else value
    return "" if value != value else value
