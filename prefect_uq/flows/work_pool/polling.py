"""One thread that asks the server for the states of all the campaign's unfinished flow runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun

from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.flows.work_pool.liveness import Liveness
from prefect_uq.flows.work_pool.target import Target

# Polls are at least this far apart...
_MIN_POLL_SECONDS = 1.0
# ...and at most this far.
_MAX_POLL_SECONDS = 15.0
# Within those bounds, the pause is this share of the time since any state last changed.
_PAUSE_SHARE = 0.1
# The server lists at most this many flow runs in one answer.
PAGE_SIZE = 200
# The work pool and silent flow runs are looked at this often.
_INSPECTION_SECONDS = 15.0


def all_flow_runs(client: SyncPrefectClient, **conditions: object) -> list[FlowRun]:
    """Return the flow runs that meet the conditions of a `FlowRunFilter`, from all pages."""
    chosen, runs = FlowRunFilter.model_validate(conditions), list[FlowRun]()
    while page := client.read_flow_runs(flow_run_filter=chosen, offset=len(runs), limit=PAGE_SIZE):
        runs += page
    return runs


class Poller:
    """`runs` has the latest record of each followed flow run, or None if it has been deleted."""

    def __init__(self, client: SyncPrefectClient, target: Target) -> None:
        self._client, self._target, self._liveness = client, target, Liveness(client, target)
        self.runs: dict[UUID, FlowRun | None] = {}
        self._lock, self._has_ended = threading.Lock(), threading.Event()
        self._last_change = time.monotonic()
        self._next_inspection = 0.0
        self._outage = self._waiting_for = ""

    @contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=copy_context().run, args=(self._work,), daemon=True).start()
        try:
            yield
        finally:
            self._has_ended.set()

    @contextmanager
    def following(self, run: FlowRun) -> Iterator[None]:
        with self._lock:
            self.runs[run.id], self._last_change = run, time.monotonic()
        try:
            yield
        finally:
            with self._lock:
                del self.runs[run.id]

    def backlog(self) -> Backlog:
        runs = self._unfinished()
        running = sum(bool(run.state and run.state.is_running()) for run in runs)
        return Backlog(len(runs) - running, running, self._outage or self._waiting_for)

    def _unfinished(self) -> list[FlowRun]:
        with self._lock:
            return [r for r in self.runs.values() if r and not (r.state and r.state.is_final())]

    def _work(self) -> None:
        last_poll = 0.0
        while not self._has_ended.wait(_MIN_POLL_SECONDS):
            now = time.monotonic()
            if now - last_poll < min(_PAUSE_SHARE * (now - self._last_change), _MAX_POLL_SECONDS):
                continue
            last_poll = now
            try:
                self._poll()
                self._inspect()
                self._outage = ""
            except Exception as error:
                # After a failed poll the states are unknown, so nothing is submitted again.
                self._outage = f"the Prefect server to answer ({type(error).__name__})"

    def _poll(self) -> None:
        runs = self._unfinished()
        for start in range(0, len(runs), PAGE_SIZE):
            page = runs[start : start + PAGE_SIZE]
            chosen = FlowRunFilter.model_validate({"id": {"any_": [run.id for run in page]}})
            found = {run.id: run for run in self._client.read_flow_runs(flow_run_filter=chosen)}
            with self._lock:
                for before in page:
                    after = found.get(before.id)
                    if before.id in self.runs:
                        self.runs[before.id] = after
                    if not after or after.state_id != before.state_id:
                        self._last_change = time.monotonic()

    def _inspect(self) -> None:
        """Find out what holds the flow runs up, and tell the user when that changes."""
        if time.monotonic() < self._next_inspection or not (runs := self._unfinished()):
            return
        self._next_inspection = time.monotonic() + _INSPECTION_SECONDS
        is_any_scheduled = any(run.state and run.state.is_scheduled() for run in runs)
        silent = self._liveness.settle_silent_runs(runs)
        waiting_for = (self._target.waiting_for() if is_any_scheduled else "") or silent
        if waiting_for not in ("", self._waiting_for):
            watcher().note(f"The runs are waiting for {waiting_for}.")
        self._waiting_for = waiting_for
