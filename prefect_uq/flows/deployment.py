"""Refusing a deployment whose campaign folder would be deleted when the flow run ends."""

import tempfile
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.runtime import deployment

from prefect_uq.campaign.locating import FolderLike, StudyLike, locate
from prefect_uq.errors import InputError

# Pull steps with these names fetch the code anew for each flow run, over what was there.
_FETCHING_STEPS = ("git_clone", "pull_from", "pull_with_block")


def refuse_passing_folder(study: StudyLike, directory: FolderLike) -> None:
    if not deployment.id:
        return
    folder = locate(study, directory)[1].resolve()
    if _is_in_prefects_scratch(folder) or (folder.is_relative_to(Path.cwd()) and _fetches_code()):
        raise InputError(
            f"{folder}: lies in a working copy that Prefect deletes or replaces after this flow "
            "run, with every result in it. Give the deployment the parameter `directory`: an "
            "absolute path on a disk that lasts."
        )


def _is_in_prefects_scratch(folder: Path) -> bool:
    """A process worker's temporary folder ends in "prefect", and a runner has one of its own."""
    scratch = Path(tempfile.gettempdir()).resolve()
    if not folder.is_relative_to(scratch) or folder == scratch:
        return False
    top = folder.relative_to(scratch).parts[0]
    return top == "runner_storage" or (top.startswith("tmp") and top.endswith("prefect"))


def _fetches_code() -> bool:
    with get_client(sync_client=True) as client:
        steps = client.read_deployment(deployment.id).pull_steps or []
    return any(word in name for step in steps for name in step for word in _FETCHING_STEPS)
