"""The import command."""

from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import Encoding, Folder, KeepRows, StudyFile, errors_about
from prefect_uq.errors import InputError, count


def import_(
    study: StudyFile,
    runs: Annotated[
        str, Parameter(help="A table of inputs and outputs, or another campaign's folder or URL.")
    ],
    /,
    *,
    keep_rows: KeepRows = None,
    encoding: Encoding = None,
    directory: Folder = None,
) -> None:
    """Add runs you already have. They train the surrogate, outside the Latin design."""
    from prefect_uq.bucket.locating import folder_at
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.imports import as_checked, runs_of_campaign, without_incomplete_rows
    from prefect_uq.campaign.locating import locate
    from prefect_uq.campaign.progress import watched_by
    from prefect_uq.campaign.tables.reading import read_runs
    from prefect_uq.cli.display import display
    from prefect_uq.store.folder import holds_campaign
    from prefect_uq.store.remote import address, remotes
    from prefect_uq.study.frames import input_values
    from prefect_uq.study.model import inputs_of

    parsed, folder = locate(study, directory)
    campaign = Campaign(parsed, folder)
    inputs = inputs_of(parsed)
    source = folder_at(runs)
    if source in remotes and not holds_campaign(source):
        raise InputError(
            f"{address(source)}: holds no campaign. If it is a table, copy it to this machine."
        )
    frame, notes = (
        (runs_of_campaign(source, parsed), [])
        if source.is_dir()
        else read_runs(source, parsed, folder, encoding, keep_rows or [])
    )
    with errors_about(address(source)), display() as watcher, watched_by(watcher):
        frame, on_missing = without_incomplete_rows(frame, inputs)
        added = campaign.import_runs(as_checked(frame))
    for note in (*notes, *on_missing):
        print(note)
    rest = f" The other {len(frame) - added:,} have no result, or are stored already."
    print(f"Imported {count(added, 'run')}." + rest * (added < len(frame)))
    if outside := int((~inputs.can_give(input_values(frame, inputs))).sum()):
        print(
            f"{outside:,} of the rows lie outside the inputs' distributions. They are kept, and "
            "train the surrogate where that helps."
        )
