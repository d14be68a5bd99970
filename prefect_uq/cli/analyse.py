"""The analyse command."""

import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import FAILED, Encoding, Json, KeepRows, errors_about, warn
from prefect_uq.cli.results import show


def analyse(
    table: Annotated[Path, Parameter(help="A CSV file, workbook or Dakota table of runs.")],
    /,
    *,
    output: Annotated[list[str], Parameter(help="The outputs' columns.", consume_multiple=True)],
    inputs: Annotated[
        list[str] | None,
        Parameter(
            name="--input",
            help="The inputs' columns. By default they are guessed.",
            consume_multiple=True,
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, Parameter(help="Columns that are no inputs.", consume_multiple=True)
    ] = None,
    failure_value: Annotated[
        list[float] | None,
        Parameter(help="An output's value that marks a failed run.", allow_leading_hyphen=True),
    ] = None,
    keep_rows: KeepRows = None,
    encoding: Encoding = None,
    study: Annotated[
        Path | None, Parameter(help="The study file to write, if not beside the table.")
    ] = None,
    as_json: Json = False,
) -> int:
    """Find which inputs matter from a table of runs alone, with no study file."""
    from prefect_uq.campaign.tables.analysis import analyse_cells
    from prefect_uq.campaign.tables.interpretation import Instructions
    from prefect_uq.campaign.tables.reading import read_cells
    from prefect_uq.files.workbooks import split_sheet
    from prefect_uq.report.page import write_report

    given = Instructions(output, inputs or [], ignore or [], failure_value or [], keep_rows or [])
    cells, notes = read_cells(table, output, encoding)
    with errors_about(table):
        path = study or split_sheet(table)[0].with_suffix(".toml")
        found = analyse_cells(cells, given, path)
    say = warn if as_json else print
    heading = f"From the {len(cells):,} rows of {table}, this assumes:"
    say("\n  ".join([heading, *notes, *found.assumptions]) + "\n")
    report = write_report(found.answers)
    show(found.answers, as_json, f"To correct an assumption or add runs, edit {found.study_file}.")
    say(f"Report: {os.path.relpath(report)}")
    has_indices = any(
        o["index_error"] is not None for o in found.answers.summary["outputs"].values()
    )
    return 0 if has_indices else FAILED
