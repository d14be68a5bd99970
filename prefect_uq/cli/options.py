"""Arguments, exit statuses and printing that the commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from prefect_uq.errors import InputError

# The exit status when a campaign or an analysis has failed.
FAILED = 1
# The exit status for bad input or usage, and for a campaign that is in use.
BAD_INPUT = 2
# The exit status when `run` has stopped without converging.
NOT_CONVERGED = 3
# The exit status after Ctrl-C or SIGTERM, as shells report it for Ctrl-C.
INTERRUPTED = 130

StudyFile = Annotated[Path, Parameter(help="The study file.")]
StudyOrCampaign = Annotated[
    Path, Parameter(help="The study file, or the campaign's folder or s3:// URL.")
]
Folder = Annotated[
    str | None,
    Parameter(
        name="--dir",
        help="The campaign's folder or s3:// URL, if not <study stem>.uq beside the study.",
    ),
]
Json = Annotated[
    bool, Parameter(name="--json", help="Print the results as one JSON object.", show_default=False)
]
Destination = Annotated[
    Path | None,
    Parameter(name=["--output", "-o"], help="The CSV file to write, if not standard output."),
]
Encoding = Annotated[
    str | None, Parameter(help="The table's encoding, such as cp1251, if it is not Unicode.")
]
KeepRows = Annotated[
    list[int] | None,
    Parameter(help="Lines that are runs, though they look like statistics.", consume_multiple=True),
]


def warn(text: str) -> None:
    """Write to standard error. A closed terminal must not end a campaign."""
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def campaign_folder(study: Path, directory: str | None) -> Path:
    """Return a study's campaign folder without reading the study, which may be half edited."""
    from prefect_uq.bucket.locating import folder_at

    if not study.is_file() and directory is None:
        raise InputError(f"{study}: there is no such study file.")
    return study.with_suffix(".uq") if directory is None else folder_at(directory)


def folder_to_read(study: Path, directory: str | None) -> Path:
    """Like `campaign_folder`, but a campaign's folder or URL may stand in the study's place."""
    from prefect_uq.bucket.locating import folder_at
    from prefect_uq.bucket.urls import is_url
    from prefect_uq.store.checksums import ZARR

    if directory is None and (is_url(study) or (study / ZARR).is_dir()):
        return folder_at(study)
    return campaign_folder(study, directory)


def refuse_urls(arguments: dict[str, Any], takes_campaign: bool) -> None:
    """Refuse a URL in the place of a file. If a command `takes_campaign`, its study may be one."""
    from prefect_uq.bucket.urls import is_url, shown

    for name, value in arguments.items():
        if not (isinstance(value, Path) and is_url(value)):
            continue
        if name != "study":
            raise InputError(
                f"{shown(value)}: only a campaign can be at a URL. Name a file on this machine, "
                "and copy it from or to there yourself."
            )
        if not takes_campaign or arguments.get("directory"):
            raise InputError(
                f"{shown(value)}: the study must be a file on this machine. Give the campaign's "
                "URL after it, as in `STUDY --dir URL`."
            )


def refuse_overwriting(study: Path, destination: Path | None) -> None:
    if destination and destination.resolve() == study.resolve():
        raise InputError(f"{destination}: is the study itself. Name another file to write.")


@contextmanager
def errors_about(path: Path | str) -> Iterator[None]:
    """Put a file's name before any complaint about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def print_table(rows: list[list[Any]]) -> None:
    """Print rows in aligned columns, with a dash for None."""
    cells = [
        ["-" if v is None else f"{v:.6g}" if isinstance(v, float) else str(v) for v in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
