"""Telling whether the Prefect server is up, and sending it what is queued without waiting long."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pkgutil import resolve_name

import httpx
from prefect.settings import get_current_settings

# The server counts as down if it does not answer a health check within this time.
_HEALTH_SECONDS = 4.0
# How long to wait for queued logs and events to be sent before dropping them.
_DRAIN_SECONDS = 10.0
# Prefect's background senders of logs and events. They are internal to Prefect, so any that cannot
# be found is skipped.
_SENDERS = ("prefect.logging.handlers:APILogWorker", "prefect.events.worker:EventsWorker")


def server_answers() -> bool:
    """Return whether the Prefect server responds to a health check.

    The request bypasses Prefect's client, whose long timeout and retries would make this slow.
    """
    try:
        httpx.get(f"{get_current_settings().api.url}/health", timeout=_HEALTH_SECONDS)
    except httpx.TimeoutException:
        return False
    except httpx.TransportError as error:
        # A TLS error, such as one from a private certificate, still shows that the server is up.
        return "SSL" in str(error)
    return True


def drain_logs_and_events(seconds: float = _DRAIN_SECONDS) -> None:
    """Give Prefect `seconds` to send its queued logs and events, and drop those that remain.

    Each unsent event would otherwise delay the exit of the process.
    """

    def drain(name: str) -> None:
        with suppress(ImportError, AttributeError, TypeError):
            sender = resolve_name(name)
            running = [(instance, instance._task) for instance in sender._instances.values()]
            sender.drain_all(timeout=seconds)
            for instance, task in running:
                if task and not task.done():
                    instance._loop.call_soon_threadsafe(task.cancel)
                    # Python's exit waits for this event. Set it now, because the cancelled task
                    # would first try to close its connection to the server.
                    instance._loop.call_soon_threadsafe(instance._done_event.set)

    # Inside a running event loop, as in a notebook, `drain_all` returns without waiting. Calling it
    # from other threads makes it wait.
    with ThreadPoolExecutor(len(_SENDERS)) as threads:
        list(threads.map(drain, _SENDERS))
