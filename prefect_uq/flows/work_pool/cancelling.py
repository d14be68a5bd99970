"""Cancelling a campaign's unfinished flow runs."""

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import FlowRun
from prefect.states import Cancelled, Cancelling

from prefect_uq.flows.work_pool.polling import all_flow_runs

_UNFINISHED = ["SCHEDULED", "PENDING", "RUNNING", "PAUSED"]


def cancel_flow_run(client: SyncPrefectClient, run: FlowRun) -> None:
    """Ask for a flow run to end. The server refuses that if it has finished meanwhile."""
    is_waiting = run.state and run.state.is_scheduled()
    client.set_flow_run_state(run.id, Cancelled() if is_waiting else Cancelling())


def unfinished_flow_runs(client: SyncPrefectClient, tag: str) -> list[FlowRun]:
    return all_flow_runs(client, tags={"all_": [tag]}, state={"type": {"any_": _UNFINISHED}})


def cancel_flow_runs(client: SyncPrefectClient, tag: str) -> int:
    """Cancel the unfinished flow runs that have this tag, and return their number."""
    runs = unfinished_flow_runs(client, tag)
    # Those that wait go first, or they would take the places that the others set free.
    for run in sorted(runs, key=lambda run: not (run.state and run.state.is_scheduled())):
        cancel_flow_run(client, run)
    return len(runs)
