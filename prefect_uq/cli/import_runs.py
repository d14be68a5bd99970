"""The import command."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import Folder, StudyFile, errors_about
from prefect_uq.errors import count


def import_(
    study: StudyFile,
    runs: Annotated[Path, Parameter(help="A CSV file or Dakota table of inputs and outputs.")],
    /,
    *,
    directory: Folder = None,
) -> None:
    """Add runs you already have. They train the surrogate, outside the Latin design."""
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.loop import locate
    from prefect_uq.campaign.run_files import read_runs

    parsed, folder = locate(study, directory)
    campaign, frame = Campaign(parsed, folder), read_runs(runs, parsed, folder)
    with errors_about(runs):
        added = campaign.import_runs(frame)
    rest = f" The other {len(frame) - added:,} have no result, or are stored already."
    print(f"Imported {count(added, 'run')}." + rest * (added < len(frame)))
