"""What a simulator that is a flow, a task or a deployment needs from the campaign's server."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.settings import get_current_settings

from prefect_uq.campaign.progress import watcher
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.flows.server import is_server_temporary, prefect_api
from prefect_uq.simulators.base import Job, Simulator, place_of, run_name
from prefect_uq.store.cases import run_label
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study
from prefect_uq.tasks.children import ParentRun, mark_crashed
from prefect_uq.tasks.server_health import server_answers

# What to do if a deployment's server is not named.
_NAME_THE_SERVER = "Set PREFECT_API_URL, or use a Prefect profile that names it."


def adopt_simulator(study: Study, simulator: Simulator) -> None:
    """Give the current Prefect context to a simulator whose code uses Prefect."""
    if not simulator.imports_prefect:
        return
    if not (study.execution.is_remote and is_server_temporary()):
        simulator.parent = ParentRun.current()
    elif simulator.is_flow_or_task:
        watcher().note(
            "Other machines cannot reach the campaign's temporary Prefect server, so the "
            "simulator starts its own on each. Set PREFECT_API_URL to a server that they can reach."
        )


def account_for_failed_children(simulator: Simulator, outcomes: list[Outcome]) -> None:
    """Raise `CampaignError` if a flow has failed for lack of a server, which is not its fault.

    Otherwise make sure that a flow run whose process has died is not left as running.
    """
    if not (simulator.is_flow_or_task and simulator.parent):
        return
    for outcome in (outcome for outcome in outcomes if not outcome.values):
        if not server_answers():
            raise CampaignError(
                f"The Prefect server does not answer, and run {run_label(outcome.sample)} needs "
                "it, as the simulator is a flow or a task. Stored runs are safe, and the same "
                "command resumes."
            )
        name = run_name([Job(outcome.sample, outcome.attempt, {})])
        mark_crashed(name, outcome.message.partition("\n")[0])


def refuse_deployment_without_server(study: Study) -> None:
    if study.simulator.deployment and not get_current_settings().api.url:
        raise InputError(
            f"{place_of(study)}.deployment: needs the Prefect server that has the deployment. "
            + _NAME_THE_SERVER
        )


@contextmanager
def with_server(study: Study, simulator: Simulator, logs: Path) -> Iterator[None]:
    """Give the simulator a server for a trial run, which is part of no flow run."""
    refuse_deployment_without_server(study)
    with prefect_api(logs):
        adopt_simulator(study, simulator)
        yield


@contextmanager
def deployments_client(logs: Path) -> Iterator[SyncPrefectClient]:
    """Connect to the server that has a campaign's flow runs, or raise `CampaignError`."""
    if not get_current_settings().api.url:
        raise CampaignError(f"its flow runs are on a Prefect server. {_NAME_THE_SERVER}")
    try:
        with prefect_api(logs), get_client(sync_client=True) as client:
            yield client
    except httpx.HTTPError as error:
        raise CampaignError(f"the Prefect server refused: {error}") from None
