"""Refusing a deployment whose campaign folder would be deleted when the flow run ends."""

import tempfile
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.runtime import deployment

from prefect_uq.bucket.urls import is_url
from prefect_uq.campaign.locating import FolderLike, StudyLike, locate
from prefect_uq.errors import InputError

# Prefect's pull steps whose names contain one of these replace the working folder's contents with a
# fresh copy of the code for each flow run.
_FETCHING_STEPS = ("git_clone", "pull_from", "pull_with_block")


def refuse_temporary_folder(study: StudyLike, directory: FolderLike) -> None:
    """In a deployment, raise `InputError` if Prefect would not keep the campaign folder."""
    if not deployment.id or is_url(directory):
        return
    folder = locate(study, directory)[1].resolve()
    if _is_in_prefects_scratch(folder) or (folder.is_relative_to(Path.cwd()) and _fetches_code()):
        raise InputError(
            f"{folder}: lies in a working copy that Prefect deletes or replaces after this flow "
            "run, with every result in it. Give the deployment the parameter `directory`: a "
            "URL such as s3://bucket/beam.uq, or an absolute path on a disk that lasts."
        )


def _is_in_prefects_scratch(folder: Path) -> bool:
    """Return whether `folder` lies in one of Prefect's own folders in the temporary directory.

    A process worker's folder is named "tmp...prefect", and a runner's is "runner_storage".
    """
    scratch = Path(tempfile.gettempdir()).resolve()
    if not folder.is_relative_to(scratch) or folder == scratch:
        return False
    top = folder.relative_to(scratch).parts[0]
    return top == "runner_storage" or (top.startswith("tmp") and top.endswith("prefect"))


def _fetches_code() -> bool:
    """Return whether the current deployment fetches a fresh copy of its code for each flow run."""
    with get_client(sync_client=True) as client:
        steps = client.read_deployment(deployment.id).pull_steps or []
    return any(word in name for step in steps for name in step for word in _FETCHING_STEPS)
