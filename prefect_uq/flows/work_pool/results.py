"""Reading what a completed flow run gave: its artifact of outputs, or its persisted result."""

import json
from typing import Any

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import ArtifactFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import ArtifactSort

from prefect_uq.flows.work_pool.calls import is_passing

# The key of the table artifact in which a flow can send its outputs through the server.
OUTPUTS_KEY = "outputs"


class ResultUnreadable(Exception):
    """The flow run has completed, but its result cannot be read from this machine."""


def read_result(client: SyncPrefectClient, run: FlowRun) -> Any:
    chosen = ArtifactFilter.model_validate(
        {
            "flow_run_id": {"any_": [run.id]},
            "key": {"any_": [OUTPUTS_KEY]},
            "type": {"any_": ["table"]},
        }
    )
    # If the flow was retried, its last artifact counts.
    for artifact in client.read_artifacts(
        artifact_filter=chosen, sort=ArtifactSort.CREATED_DESC, limit=1
    ):
        table = artifact.data
        return _by_name(json.loads(table) if isinstance(table, str) else table)
    assert run.state is not None
    try:
        return run.state.result(_sync=True)  # type: ignore[call-overload]
    except Exception as error:
        if is_passing(error):
            raise
        first_line = str(error).partition("\n")[0]
        raise ResultUnreadable(f"{type(error).__name__}: {first_line}") from None


def _by_name(table: Any) -> Any:
    """Turn a table of rows or of columns into outputs. A column of one cell is that cell."""
    if isinstance(table, list) and table and all(isinstance(row, dict) for row in table):
        table = {name: [row.get(name) for row in table] for name in table[0]}
    if not isinstance(table, dict):
        return table
    return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in table.items()}
