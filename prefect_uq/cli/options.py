"""Arguments, exit statuses and printing that the commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from prefect_uq.errors import InputError

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

StudyFile = Annotated[Path, Parameter(help="The study file.")]
Folder = Annotated[
    Path | None,
    Parameter(name="--dir", help="The campaign folder, if not <study stem>.uq beside the study."),
]
Json = Annotated[
    bool, Parameter(name="--json", help="Print the results as one JSON object.", show_default=False)
]
Destination = Annotated[
    Path | None,
    Parameter(name=["--output", "-o"], help="The CSV file to write, if not standard output."),
]


def warn(text: str) -> None:
    """Write to standard error. A closed terminal must not end a campaign."""
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def campaign_folder(study: Path, directory: Path | None) -> Path:
    """The campaign carries its own study, so one that is being edited need not be valid."""
    if not study.is_file() and directory is None:
        raise InputError(f"{study}: there is no such study file.")
    return directory or study.with_suffix(".uq")


def refuse_overwriting(study: Path, destination: Path | None) -> None:
    if destination and destination.resolve() == study.resolve():
        raise InputError(f"{destination}: is the study itself. Name another file to write.")


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Put a file's name before any complaint about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def print_table(rows: list[list[Any]]) -> None:
    cells = [
        ["-" if v is None else f"{v:.6g}" if isinstance(v, float) else str(v) for v in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
