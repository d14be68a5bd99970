"""Provides a Prefect server while a campaign runs: the user's own, or else a temporary one.

Prefect has a temporary server of its own, but it times out on a slow first start, writes to the
terminal, accepts requests from any local user, and outlives a campaign that is killed. The one
started here runs the same application without those faults.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from prefect_uq.campaign.progress import watcher
from prefect_uq.errors import CampaignError
from prefect_uq.flows.outages import dropping_what_cannot_be_sent
from prefect_uq.flows.server_launch import TemporaryServer, temporary_server
from prefect_uq.tasks.server_health import drain_logs_and_events

# How long the temporary server may take to start. A first start builds Prefect's database, which
# can take minutes on a busy login node.
_START_SECONDS = 600
# The time between health checks while the temporary server starts.
_START_POLL_SECONDS = 0.1
# The server records finished task runs from a queue, so it is kept up this much longer at the end.
_RECORDING_SECONDS = 0.3
# The host names that mean this machine.
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
# The addresses of the temporary servers that this process has running.
_temporary_urls: set[str] = set()


def is_server_temporary() -> bool:
    return get_current_settings().api.url in _temporary_urls


@contextmanager
def prefect_api(logs: Path, meanwhile: Callable[[], Any] = lambda: None) -> Iterator[None]:
    """Make sure that Prefect has a server during the block, or raise `CampaignError`.

    The server is the one in the user's settings, if they name one. Otherwise a temporary server is
    started, with its log in the folder `logs`, and `meanwhile` is called while it starts up.
    """
    settings = get_current_settings()
    ephemeral = settings.server.ephemeral
    if url := settings.api.url:
        watcher().waiting(f"Connecting to Prefect at {url}")
        with _without_proxy(url), dropping_what_cannot_be_sent():
            _check_reachable(url)
            yield
        return
    if not ephemeral.enabled and "enabled" in ephemeral.model_fields_set:
        raise CampaignError(
            "Your Prefect settings name no server and forbid a temporary one. "
            "Set PREFECT_API_URL, or PREFECT_SERVER_EPHEMERAL_ENABLED=true."
        )
    timeout = _START_SECONDS
    if "startup_timeout_seconds" in ephemeral.model_fields_set:
        timeout = ephemeral.startup_timeout_seconds
    with temporary_server(settings.to_environment_variables(exclude_unset=True)) as server:
        server.serve(logs)
        meanwhile()
        watcher().waiting("Starting a temporary Prefect server (the first time takes longest)")
        _wait_until_up(server, timeout)
        own: Any = {PREFECT_API_URL: server.url, PREFECT_API_AUTH_STRING: server.password}
        with _without_proxy(server.url), temporary_settings(own):
            try:
                _temporary_urls.add(server.url)
                yield
            finally:
                _temporary_urls.discard(server.url)
                # Send these now. At the end of the process, the server would already be gone.
                drain_logs_and_events()
        time.sleep(_RECORDING_SECONDS)


@contextmanager
def _without_proxy(url: str) -> Iterator[None]:
    """During the block, exempt `url` from the environment's HTTP proxy if it is on this machine.

    Prefect's client would otherwise send even loopback requests to the proxy.
    """
    host = urlsplit(url).hostname
    proxied = any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ)
    before = {name: os.environ.get(name) for name in ("no_proxy", "NO_PROXY")}
    if host not in _LOOPBACK or not proxied or "*" in before.values():
        yield
        return
    hosts = ",".join([*filter(None, [before["no_proxy"] or before["NO_PROXY"]]), host])
    os.environ.update(dict.fromkeys(before, hosts))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _check_reachable(url: str) -> None:
    """Raise `CampaignError` if no connection can be made to the user's Prefect server."""
    with get_client(sync_client=True) as client:
        if isinstance(error := client.api_healthcheck(), httpx.TransportError):
            raise CampaignError(
                f"The Prefect server at {url} does not answer ({error}). Start it, or unset "
                "PREFECT_API_URL to use a temporary one."
            )


def _wait_until_up(server: TemporaryServer, timeout: float) -> None:
    """Wait until the temporary server answers.

    If it exits or `timeout` seconds pass, raise `CampaignError` with the last error in its log.
    """
    deadline = time.monotonic() + timeout
    with httpx.Client(trust_env=False) as client:
        while not server.has_exited and (left := deadline - time.monotonic()) > 0:
            with suppress(httpx.TransportError):
                client.get(f"{server.url}/health", timeout=left)
                return
            time.sleep(_START_POLL_SECONDS)
    assert server.log is not None
    lines = server.log.read_text(errors="replace").strip().splitlines() or ["no answer"]
    last = next((line for line in reversed(lines) if "Error: " in line), lines[-1])
    raise CampaignError(f"The temporary Prefect server did not start: {last}\nSee {server.log}.")
