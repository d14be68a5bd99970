"""Making sure that the folder which a run is about to use is this campaign's to clear.

A link from `runs/` to scratch space looks just like one that came with someone else's campaign
and leads to the user's own files. So what lies behind it is judged by its contents.
"""

import json
import os
from pathlib import Path

from prefect_uq.errors import InputError
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.simulators.single_call import CALL_FILE
from prefect_uq.simulators.staging import INPUTS_FILE
from prefect_uq.store.commit import read_file


def refuse_foreign_folders(simulator: Simulator, jobs: list[Job]) -> None:
    """Raise `InputError` if a job's folder is a link, or lies behind one and is not that job's."""
    runs = simulator.runs
    is_linked = runs.is_symlink()
    if is_linked and not runs.is_dir():
        raise InputError(
            f"{runs}: is a link to {os.readlink(runs)}, where there is no folder. Create that "
            "folder, or delete the link."
        )
    for job in jobs if runs.exists() else ():
        folder = simulator.folder(job.sample, job.attempt)
        if folder.is_symlink():
            raise InputError(
                f"{folder}: is a link, and no run is made through one. Delete the link. Only the "
                "whole campaign folder, or its runs/, may be a link."
            )
        if is_linked and folder.exists() and not _was_made_for(folder, job, simulator):
            raise InputError(
                f"{runs}: is a link to {runs.resolve()}, where {folder.name} was not made for this "
                "campaign. It is left as it is. Move it away, or link runs/ to a folder of its own."
            )


def _was_made_for(folder: Path, job: Job, simulator: Simulator) -> bool:
    if not folder.is_dir():
        return False
    if run_record.read(folder).identity == simulator.identity(job) or (folder / CALL_FILE).exists():
        return True
    # The simulator may have changed since, or a kill may have come while the folder was filled.
    if not (text := read_file(folder / INPUTS_FILE)):
        return set(os.listdir(folder)) <= {INPUTS_FILE}
    try:
        return json.loads(text) == job.inputs
    except ValueError:
        return False
