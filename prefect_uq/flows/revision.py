"""Revising a campaign, once the runs that a dead coordinator left have been collected."""

from collections.abc import Callable

from prefect_uq.campaign.locating import FolderLike, StudyLike
from prefect_uq.campaign.revision.notes import Revision
from prefect_uq.campaign.revision.reviser import revise_campaign
from prefect_uq.errors import CampaignError
from prefect_uq.flows.uncollected import Uncollected
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.remote import address
from prefect_uq.store.store import Store


def revise(study: StudyLike, directory: FolderLike = None, *, dry_run: bool = False) -> Revision:
    """Carry a stored campaign over to the edited study, keeping every run.

    It makes no run. Run the campaign afterwards, with the edited study.

    Args:
        study: The edited `Study`, or the path of the edited study file.
        directory: A folder or an s3:// URL. By default ``<study stem>.uq`` beside the study.
        dry_run: Only say what would happen, and write nothing.

    Returns:
        An account to print. It has the `changes` and further `notes` as lists of sentences, the
        number of `runs_kept`, and the fewest `new_runs` that the edited study needs.
    """
    return revise_announcing(study, directory, dry_run, lambda revision: None)


def revise_announcing(
    study: StudyLike, directory: FolderLike, dry_run: bool, announce: Callable[[Revision], None]
) -> Revision:
    """Do what `revise` does, but call `announce` with the revision before committing it."""
    return revise_campaign(study, directory, dry_run, _left_behind, announce)


def _left_behind(store: Store) -> list[Outcome]:
    left = Uncollected(store)
    try:
        left.refuse_runs_under_way()
        # A run that the stored study cannot read stays pending, and the revision reads its folder.
        return [outcome for outcome in left.outcomes() if outcome.values]
    except CampaignError as error:
        raise CampaignError(
            f"{address(store.folder)}: is not revised, since it may have finished runs to collect "
            f"first: {error}"
        ) from None
