"""The commands that read a campaign: status, report and export."""

import json
import shutil
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from prefect_uq.cli.edits import mention_edits
from prefect_uq.cli.options import Folder, Json, StudyOrCampaign, folder_to_read, refuse_overwriting
from prefect_uq.errors import InputError, count, listing

if TYPE_CHECKING:
    from prefect_uq.questions.answers import Answers


def show(answers: "Answers", as_json: bool, closing: str | None = None) -> None:
    from prefect_uq.analysis.failures import common_reasons
    from prefect_uq.report import state_words, terminal

    if as_json:
        print(json.dumps(answers.summary, indent=2, allow_nan=False))
        return
    if answers.snapshot.failures:
        print(common_reasons(answers.snapshot.failures), end="\n\n")
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for line in [
        *terminal.plain_text(answers).split("\n"),
        closing or state_words.next_step(answers),
    ]:
        print(line if line.startswith(" ") else textwrap.fill(line, width, break_on_hyphens=False))


def status(study: StudyOrCampaign, /, *, directory: Folder = None, as_json: Json = False) -> None:
    """Show the state and the results so far. Safe while the campaign runs."""
    from prefect_uq.questions.answers import Answers
    from prefect_uq.store.lock import running_holder

    folder = folder_to_read(study, directory)
    holder = running_holder(folder)
    answers = Answers.read(folder)
    show(answers, as_json, holder and f"It is being run by {holder}.")
    mention_edits(study, folder)


def report(study: StudyOrCampaign, /, *, directory: Folder = None) -> None:
    """Write report.html in the campaign folder."""
    from prefect_uq.questions.answers import Answers
    from prefect_uq.report.page import write_report
    from prefect_uq.store.remote import address

    path = write_report(Answers.read(folder := folder_to_read(study, directory)))
    print(f"Wrote {address(path.parent)}/{path.name}")
    mention_edits(study, folder)


def export(
    study: StudyOrCampaign,
    /,
    *,
    output: Annotated[
        Path,
        Parameter(name=["--output", "-o"], help="The file to write: .csv, .nc, .dat or .onnx."),
    ],
    kind: Annotated[
        Literal["csv", "netcdf", "dakota", "onnx"] | None,
        Parameter(name="--format", help="The format, if the file's suffix does not tell."),
    ] = None,
    every: Annotated[
        bool,
        Parameter(name="--all", help="Write every revision's runs, as CSV.", show_default=False),
    ] = False,
    revision: Annotated[
        int | None, Parameter(help="Write the runs as this earlier revision had them.")
    ] = None,
    directory: Folder = None,
) -> None:
    """Write the runs as CSV, NetCDF or a Dakota table, or the surrogate as ONNX."""
    from prefect_uq.repair.opening import open_to_read
    from prefect_uq.report import export as formats
    from prefect_uq.store.store import Store

    refuse_overwriting(study, output)
    if not (chosen := kind or formats.SUFFIXES.get(output.suffix.lower())):
        raise InputError(
            f"{output}: its suffix names no format. Use .csv, .nc, .dat or .onnx, or --format."
        )
    if chosen == "onnx":
        if every or revision is not None:
            raise InputError("Only the latest surrogate is exported. Remove --all and --revision.")
        _export_surrogates(folder := folder_to_read(study, directory), output)
        mention_edits(study, folder)
        return
    store = open_to_read(folder := folder_to_read(study, directory))
    if revision not in (None, *range(store.meta.revision + 1)):
        raise InputError(f"--revision must be from 0 to {store.meta.revision}, but is {revision}.")
    if every and (chosen != "csv" or revision is not None):
        raise InputError("--all writes CSV. For another format, export each --revision by itself.")
    if revision not in (None, store.meta.revision):
        store = Store(store.files, revision)
    written = formats.export_all(store, output) if every else formats.export(store, output, chosen)
    print(f"Wrote {count(written, 'run')} to {output}")
    mention_edits(study, folder)


def _export_surrogates(folder: Path, output: Path) -> None:
    from prefect_uq.questions.answers import Answers
    from prefect_uq.report.surrogate_file.inputs import category_codes
    from prefect_uq.report.surrogate_file.writing import require_onnx, write_surrogates

    require_onnx(output)
    write_surrogates(answers := Answers.read(folder), output)
    print(f"Wrote the surrogate of {listing(answers.snapshot.outputs)} to {output}")
    for name, item in answers.snapshot.inputs.sampled.items():
        if item.categories:
            pairs = zip(category_codes(item), item.categories, strict=True)
            print(f"Give {name} as {listing(f'{code:.15g} for {value}' for code, value in pairs)}.")
    print("The file gives no warning outside the ranges that the runs cover. See its metadata.")
