"""Noticing that the flow run has been cancelled on the server.

Prefect leaves that to the worker or runner that started a flow, and the command has neither.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.runtime import flow_run
from prefect.states import Cancelled

from prefect_uq.campaign.session import Session

_POLL_SECONDS = 5.0


@contextmanager
def watching_for_cancellation(session: Session) -> Iterator[None]:
    ended, run = threading.Event(), UUID(flow_run.id)

    def watch() -> None:
        while not ended.wait(_POLL_SECONDS):
            # A server that does not answer has cancelled nothing.
            with suppress(Exception), get_client(sync_client=True) as client:
                state = client.read_flow_run(run).state
                if state and (state.is_cancelling() or state.is_cancelled()):
                    session.cancelled_run = run
                    return

    threading.Thread(target=copy_context().run, args=(watch,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def mark_cancelled(run: UUID) -> None:
    """Prefect has filed the run as failed, since it ended in an error."""
    with suppress(Exception), get_client(sync_client=True) as client:
        client.set_flow_run_state(run, Cancelled(), force=True)
