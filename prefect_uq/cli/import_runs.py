"""The import command."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import Folder, StudyFile, errors_about
from prefect_uq.errors import count


def import_(
    study: StudyFile,
    runs: Annotated[
        Path, Parameter(help="A table of inputs and outputs, or another campaign's folder.")
    ],
    /,
    *,
    directory: Folder = None,
) -> None:
    """Add runs you already have. They train the surrogate, outside the Latin design."""
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.imports import runs_of_campaign
    from prefect_uq.campaign.locating import locate
    from prefect_uq.campaign.run_files import read_runs
    from prefect_uq.study.frames import input_values
    from prefect_uq.study.model import inputs_of

    parsed, folder = locate(study, directory)
    campaign = Campaign(parsed, folder)
    frame = runs_of_campaign(runs, parsed) if runs.is_dir() else read_runs(runs, parsed, folder)
    with errors_about(runs):
        added = campaign.import_runs(frame)
    rest = f" The other {len(frame) - added:,} have no result, or are stored already."
    print(f"Imported {count(added, 'run')}." + rest * (added < len(frame)))
    inputs = inputs_of(parsed)
    if outside := int((~inputs.can_give(input_values(frame, inputs))).sum()):
        print(
            f"{outside:,} of the rows lie outside the inputs' distributions. They are kept, and "
            "train the surrogate where that helps."
        )
