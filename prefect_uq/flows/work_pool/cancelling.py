"""Cancelling a campaign's unfinished flow runs."""

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.states import Cancelled, Cancelling

from prefect_uq.flows.work_pool.polling import PAGE_SIZE

_UNFINISHED = ["SCHEDULED", "PENDING", "RUNNING", "PAUSED"]


def cancel_flow_run(client: SyncPrefectClient, run: FlowRun) -> None:
    """Ask for a flow run to end. The server refuses that if it has finished meanwhile."""
    is_waiting = run.state and run.state.is_scheduled()
    client.set_flow_run_state(run.id, Cancelled() if is_waiting else Cancelling())


def cancel_flow_runs(client: SyncPrefectClient, tag: str) -> int:
    """Cancel the unfinished flow runs that have this tag, and return their number."""
    chosen = FlowRunFilter.model_validate(
        {"tags": {"all_": [tag]}, "state": {"type": {"any_": _UNFINISHED}}}
    )
    runs: list[FlowRun] = []
    while page := client.read_flow_runs(flow_run_filter=chosen, offset=len(runs), limit=PAGE_SIZE):
        runs += page
    # Those that wait go first, or they would take the places that the others set free.
    for run in sorted(runs, key=lambda run: not (run.state and run.state.is_scheduled())):
        cancel_flow_run(client, run)
    return len(runs)
