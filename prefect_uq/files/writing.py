"""Writing files whole or not at all, and tables that a spreadsheet will not execute."""

import csv
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from prefect_uq.errors import InputError
from prefect_uq.files.numbers import is_number


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` if all goes well."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "is a folder" if path.is_dir() else "its folder does not exist"
        raise InputError(f"{path}: {cause}. Name a file in an existing folder.")
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, is written to directly.
        yield path
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def element_names(output: str, shape: tuple[int, ...]) -> list[str]:
    """Name an output's columns: y for a number, y[0], y[1]... or y[0][0]... for an array."""
    return [output + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def write_csv(path: Path | None, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write every digit of each number, to standard output if there is no path."""
    if path is None:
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
