"""The analyse command."""

import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import FAILED, Json, errors_about, warn
from prefect_uq.cli.results import show


def analyse(
    table: Annotated[Path, Parameter(help="A CSV file, workbook or Dakota table of runs.")],
    /,
    *,
    output: Annotated[list[str], Parameter(help="The outputs' columns.", consume_multiple=True)],
    ignore: Annotated[
        list[str] | None, Parameter(help="Columns that are no inputs.", consume_multiple=True)
    ] = None,
    failure_value: Annotated[
        list[float] | None,
        Parameter(help="An output's value that marks a failed run.", allow_leading_hyphen=True),
    ] = None,
    study: Annotated[
        Path | None, Parameter(help="The study file to write, if not beside the table.")
    ] = None,
    as_json: Json = False,
) -> int:
    """Find which inputs matter from a table of runs alone, with no study file."""
    from prefect_uq.campaign.run_files import read_bare_table
    from prefect_uq.campaign.table_analysis import analyse_frame
    from prefect_uq.files.workbooks import split_sheet
    from prefect_uq.report.page import write_report

    frame = read_bare_table(table, output, ignore or [])
    with errors_about(table):
        path = study or split_sheet(table)[0].with_suffix(".toml")
        found = analyse_frame(frame, output, ignore or [], failure_value or [], path)
    say = warn if as_json else print
    say(
        "\n  ".join([f"From the {len(frame):,} rows of {table}, this assumes:", *found.assumptions])
        + "\n"
    )
    report = write_report(found.snapshot)
    show(found.snapshot, as_json, f"To correct an assumption or add runs, edit {found.study_file}.")
    say(f"Report: {os.path.relpath(report)}")
    has_indices = any(
        o["index_error"] is not None for o in found.snapshot.summary["outputs"].values()
    )
    return 0 if has_indices else FAILED
