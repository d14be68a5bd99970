"""Limits the delay that an outage of the Prefect server causes to a few seconds.

A campaign's results go to its store, so it can finish without the server.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prefect.context import FlowRunContext

from prefect_uq.tasks.server_health import drain_logs_and_events, server_answers


@contextmanager
def dropping_what_cannot_be_sent() -> Iterator[None]:
    """On leaving the block, drop Prefect's queued logs and events if the server is down."""
    try:
        yield
    finally:
        if not server_answers():
            drain_logs_and_events(seconds=0)


@contextmanager
def without_last_calls_in_an_outage() -> Iterator[None]:
    """Close Prefect's client on leaving the block if the server is down.

    This wraps a flow's body. Prefect calls the server several times afterwards, with retries. With
    the client closed, they fail at once.
    """
    try:
        yield
    finally:
        context = FlowRunContext.get()
        run = context and context.flow_run
        # The client stays open in a subflow, whose parent also uses it, and in a deployment, whose
        # worker handles a lost server itself.
        if context and run and not (run.parent_task_run_id or run.deployment_id):
            with suppress(AttributeError):
                if not server_answers():
                    context.client._client.close()  # type: ignore[union-attr]
