"""Keeping a Prefect server's outage from costing more than seconds. The store needs no server."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pkgutil import resolve_name

import httpx
from prefect.context import FlowRunContext
from prefect.settings import (
    get_current_settings,
)

_HEALTH_SECONDS = 4.0
_DRAIN_SECONDS = 10.0
# The background senders of logs and events. They are internals, so their absence is no error.
_SENDERS = ("prefect.logging.handlers:APILogWorker", "prefect.events.worker:EventsWorker")


@contextmanager
def dropping_what_cannot_be_sent() -> Iterator[None]:
    try:
        yield
    finally:
        if not server_answers():
            drain_logs_and_events(seconds=0)


def server_answers() -> bool:
    """This goes around Prefect's client, whose timeout and retries are what make an outage slow."""
    try:
        httpx.get(f"{get_current_settings().api.url}/health", timeout=_HEALTH_SECONDS)
    except httpx.TimeoutException:
        return False
    except httpx.TransportError as error:
        # A server with a private certificate has answered, if not to our liking.
        return "SSL" in str(error)
    return True


@contextmanager
def without_last_calls_in_an_outage() -> Iterator[None]:
    """Around the flow's body. Prefect then makes several calls, each of which would be retried."""
    try:
        yield
    finally:
        context = FlowRunContext.get()
        run = context and context.flow_run
        # A parent flow shares the client, and a worker has its own way with a lost server.
        if context and run and not (run.parent_task_run_id or run.deployment_id):
            with suppress(AttributeError):
                if not server_answers():
                    context.client._client.close()  # type: ignore[union-attr]


def drain_logs_and_events(seconds: float = _DRAIN_SECONDS) -> None:
    """Send what is waiting, and drop the rest: each event would hold up the process's exit."""

    def drain(name: str) -> None:
        with suppress(ImportError, AttributeError, TypeError):
            sender = resolve_name(name)
            running = [(instance, instance._task) for instance in sender._instances.values()]
            sender.drain_all(timeout=seconds)
            for instance, task in running:
                if task and not task.done():
                    instance._loop.call_soon_threadsafe(task.cancel)
                    # The exit waits for this, while the task would still say goodbye to the server.
                    instance._loop.call_soon_threadsafe(instance._done_event.set)

    # In a notebook's event loop the calls would not wait, so they get threads.
    with ThreadPoolExecutor(len(_SENDERS)) as threads:
        list(threads.map(drain, _SENDERS))
