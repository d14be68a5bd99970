"""Finding flow runs that died together with their worker, and so stay "Running" on the server.

A living worker reports a crash itself. Missing heartbeats alone prove nothing, since a solver that
holds Python's interpreter lock also stops them. So a flow run counts as crashed only if it is
silent and the worker that started it is offline.
"""

from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import WorkerFilter
from prefect.client.schemas.objects import FlowRun
from prefect.events.filters import EventFilter
from prefect.states import Crashed

from prefect_uq.flows.work_pool.target import HEARTBEAT_SECONDS, Target

# The time between a flow run's heartbeats, unless its settings say otherwise.
_PREFECTS_HEARTBEAT_SECONDS = 180
# A flow run is silent once it has missed this many heartbeats.
_MISSED_HEARTBEATS = 3
# A flow run that is still pending after this long counts as silent. Its container may be starting.
_MAX_PENDING = timedelta(minutes=5)
# The label with which a worker marks the flow runs that it starts.
_WORKER_LABEL = "prefect.worker.name"


class Liveness:
    def __init__(self, client: SyncPrefectClient, target: Target) -> None:
        self._client, self._pool = client, target.pool
        is_asked_for = "PREFECT_FLOWS_HEARTBEAT_FREQUENCY" in target.job_variables().get("env", {})
        seconds = HEARTBEAT_SECONDS if is_asked_for else _PREFECTS_HEARTBEAT_SECONDS
        self._usual_period = timedelta(seconds=seconds)
        # The time until which each flow run is known not to count as silent.
        self._alive_until: dict[UUID, datetime] = {}

    def settle_silent_runs(self, runs: list[FlowRun]) -> str:
        """Mark the dead flow runs as crashed. Describe one that may be dead, if there is one."""
        online, doubtful = self._online_workers(), ""
        for run in runs:
            worker = run.labels.get(_WORKER_LABEL)
            if worker in online or not self._is_silent(run):
                continue
            if worker:
                message = f"It has stopped sending heartbeats, and its worker {worker} is offline."
                self._client.set_flow_run_state(run.id, Crashed(message=message), force=True)
            else:
                doubtful = f"a sign of life from {run.name}. If it is dead, cancel that flow run"
        return doubtful

    def _online_workers(self) -> set[str]:
        if not self._pool:
            return set()
        online = WorkerFilter.model_validate({"status": {"any_": ["ONLINE"]}})
        return {w.name for w in self._client.read_workers_for_work_pool(self._pool.name, online)}

    def _is_silent(self, run: FlowRun) -> bool:
        if not (state := run.state):
            return False
        now = datetime.now(UTC)
        if state.is_pending():
            return now - state.timestamp > _MAX_PENDING
        earliest = state.timestamp + _MISSED_HEARTBEATS * self._usual_period
        if not state.is_running() or now < max(earliest, self._alive_until.get(run.id, earliest)):
            return False
        # A flow run that has never sent a heartbeat has them turned off.
        if not (beats := self._last_heartbeats(run)):
            return False
        period = max(beats[0] - beats[-1], self._usual_period)
        self._alive_until[run.id] = beats[0] + _MISSED_HEARTBEATS * period
        return now > self._alive_until[run.id]

    def _last_heartbeats(self, run: FlowRun) -> list[datetime]:
        """Return the times of the last two heartbeats, the latest first."""
        chosen = EventFilter.model_validate(
            {
                "event": {"name": ["prefect.flow-run.heartbeat"]},
                "resource": {"id": [f"prefect.flow-run.{run.id}"]},
                "occurred": {"since": run.created},
            }
        )
        return [event.occurred for event in self._client.read_events(chosen, limit=2).events]
