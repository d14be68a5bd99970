"""The campaign as a Prefect flow."""

from pathlib import Path

from prefect_uq.campaign.session import open_session
from prefect_uq.flows.cancellation import watching_for_cancellation
from prefect_uq.flows.deployment import refuse_temporary_folder
from prefect_uq.flows.dispatch import open_dispatcher
from prefect_uq.flows.launch import campaign_flow
from prefect_uq.flows.outages import without_last_calls_in_an_outage
from prefect_uq.result import Result
from prefect_uq.store.metadata import State
from prefect_uq.study.model import Study
from prefect_uq.tasks.publish import Board
from prefect_uq.tasks.steps import analyse, check, design, enrich


@campaign_flow
def run_campaign(
    study: str | Path | Study,
    directory: str | Path | None = None,
    *,
    workers: int | None = None,
    accept_simulator_change: bool = False,
) -> Result:
    """Start a campaign or resume it, and run it until it stops.

    This is a Prefect flow. It also writes report.html in the campaign's folder.

    Args:
        study: A study, or the path of a study file.
        directory: A folder or an s3:// URL. By default ``<study stem>.uq`` beside the study.
        workers: How many runs to make at once, in place of the study's setting.
        accept_simulator_change: Go on although the simulator has changed since the stored runs.

    Returns:
        The `Result`, also if the campaign has not converged. Its summary has the state.

    Raises:
        InputError: If the study is invalid, or the stored campaign differs from it or is in use.
        CampaignError: If the campaign cannot go on. Every finished run is still stored.
    """
    refuse_temporary_folder(study, directory)
    with (
        without_last_calls_in_an_outage(),
        open_session(study, directory, workers, accept_simulator_change) as session,
        Board(session.folder) as board,
        watching_for_cancellation(session),
    ):
        # Start from a space-filling design, and add runs until every answer is as sure as asked.
        # Each step reads the store, so after a kill the same code goes on where it stopped.
        design(loop := session.loop)
        with open_dispatcher(session) as dispatcher:
            dispatcher.evaluate_wanted()
            while check(loop, board) == State.IN_PROGRESS or dispatcher.is_busy():
                enrich(loop)
                dispatcher.evaluate_wanted()
        session.result = analyse(loop, board)
        return session.result
