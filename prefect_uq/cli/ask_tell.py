"""The commands for runs that the user makes: ask and tell."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    import pandas as pd

    from prefect_uq.study.model import Study


def ask(study: StudyFile, /, *, output: Destination = None, directory: Folder = None) -> None:
    """Write the runs now wanted as CSV: sample, then one column per input."""
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.locating import locate
    from prefect_uq.files.writing import write_csv
    from prefect_uq.questions.answers import Answers
    from prefect_uq.report import state_words

    refuse_overwriting(study, output)
    parsed, folder = locate(study, directory)
    points = Campaign(parsed, folder).ask()
    if output and output.is_file() and _has_untold_results(output, parsed, folder, points):
        raise InputError(
            f"{output}: holds results that are not recorded yet. Use `tell` on it first."
        )
    write_csv(output, points.reset_index().to_dict("list"))
    if len(points):
        warn(f"{count(len(points), 'run')} wanted. Record the results with `prefect-uq tell`.")
    else:
        outcome = state_words.outcome(Answers.read(folder))
        warn(f"No run is wanted. {outcome} `status` has the results.")


def _has_untold_results(path: Path, study: "Study", folder: Path, wanted: "pd.DataFrame") -> bool:
    """Tell whether a table has a result for any run that is still wanted."""
    from prefect_uq.campaign.tables.reading import read_results
    from prefect_uq.study.frames import case_positions
    from prefect_uq.study.model import inputs_of

    try:
        results, inputs = read_results(path, study, folder)[0], inputs_of(study)
    except InputError:
        return False
    has_result = results.drop(columns=list(wanted), errors="ignore").notna().any(axis=1)
    results = results[has_result.to_numpy() & results.index.isin(wanted.index)]
    try:
        told = set(zip(results.index, case_positions(results, inputs), strict=True))
    except InputError:
        # A result whose case is in doubt must not be overwritten either.
        return True
    return not told.isdisjoint(zip(wanted.index, case_positions(wanted, inputs), strict=True))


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
