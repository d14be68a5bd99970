"""Detects that the flow run has been cancelled on the Prefect server.

Prefect leaves that to the worker or runner that started the flow. A flow that is started from the
command line has neither, so it polls the server itself.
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

# The time between requests for the flow run's state.
_POLL_SECONDS = 5.0


@contextmanager
def watching_for_cancellation(session: Session) -> Iterator[None]:
    """Poll the flow run's state during the block, and set `session.cancelled_run` if cancelled."""
    ended, run = threading.Event(), UUID(flow_run.id)

    def watch() -> None:
        while not ended.wait(_POLL_SECONDS):
            if _is_cancelled(run):
                session.cancelled_run = run
                return

    threading.Thread(target=copy_context().run, args=(watch,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def is_being_cancelled() -> bool:
    """Ask the server now whether the current flow run is cancelled, without waiting for long."""
    if not flow_run.id:
        return False
    run, answer = UUID(flow_run.id), list[bool]()
    asking = threading.Thread(
        target=copy_context().run, args=(lambda: answer.append(_is_cancelled(run)),), daemon=True
    )
    asking.start()
    asking.join(_POLL_SECONDS)
    return any(answer)


def _is_cancelled(run: UUID) -> bool:
    # If the server does not answer, the campaign goes on, and the next poll tries again.
    with suppress(Exception), get_client(sync_client=True) as client:
        state = client.read_flow_run(run).state
        return bool(state and (state.is_cancelling() or state.is_cancelled()))
    return False


def mark_cancelled(run: UUID) -> None:
    """Set the flow run's state to Cancelled on the server, if it can be reached.

    The campaign stops by raising an exception, so Prefect has recorded the run as failed.
    """
    with suppress(Exception), get_client(sync_client=True) as client:
        client.set_flow_run_state(run, Cancelled(), force=True)
