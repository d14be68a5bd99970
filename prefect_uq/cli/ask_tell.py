"""The commands for runs that the user makes: ask and tell."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import (
    Destination,
    Encoding,
    Folder,
    StudyFile,
    errors_about,
    refuse_overwriting,
    warn,
)
from prefect_uq.errors import InputError, count


def ask(study: StudyFile, /, *, output: Destination = None, directory: Folder = None) -> None:
    """Write the runs now wanted as CSV: sample, then one column per input."""
    import pandas as pd

    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.locating import locate
    from prefect_uq.campaign.tables.reading import read_results
    from prefect_uq.files.writing import write_csv
    from prefect_uq.questions.answers import Answers
    from prefect_uq.report import state_words
    from prefect_uq.study.frames import case_positions
    from prefect_uq.study.model import inputs_of

    refuse_overwriting(study, output)
    parsed, folder = locate(study, directory)
    points = Campaign(parsed, folder).ask()
    if output and output.is_file():
        untold = False
        with suppress(InputError):
            results, inputs = read_results(output, parsed, folder)[0], inputs_of(parsed)
            told, asked = (
                pd.MultiIndex.from_arrays([frame.index, case_positions(frame, inputs)])
                for frame in (results, points)
            )
            outputs = results.drop(columns=list(points), errors="ignore")
            untold = outputs[told.isin(asked)].notna().any(axis=None)
        if untold:
            raise InputError(
                f"{output}: holds results that are not recorded yet. Use `tell` on it first."
            )
    write_csv(output, points.reset_index().to_dict("list"))
    if len(points):
        warn(f"{count(len(points), 'run')} wanted. Record the results with `prefect-uq tell`.")
    else:
        outcome = state_words.outcome(Answers.read(folder))
        warn(f"No run is wanted. {outcome} `status` has the results.")


def tell(
    study: StudyFile,
    results: Annotated[
        Path, Parameter(help="A table or workbook: sample, then one column per output.")
    ],
    /,
    *,
    encoding: Encoding = None,
    directory: Folder = None,
) -> None:
    """Record results. An empty cell or NaN marks a failed run."""
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.locating import locate
    from prefect_uq.campaign.tables.reading import read_results
    from prefect_uq.questions.answers import Answers
    from prefect_uq.repair.opening import open_overview, require_campaign
    from prefect_uq.report import state_words
    from prefect_uq.store.runs import DONE

    parsed, folder = locate(study, directory)
    require_campaign(folder)
    before = open_overview(folder).run_count(DONE)
    campaign = Campaign(parsed, folder)
    frame, notes = read_results(results, parsed, folder, encoding)
    with errors_about(results):
        campaign.tell(frame)
    new = campaign.result().summary()["runs"]["done"] - before
    for note in notes:
        print(note)
    print(f"Read {count(len(frame), 'row')}, with {count(new, 'new result')}.")
    print(state_words.outcome(Answers.read(folder)))
