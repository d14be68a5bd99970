"""The Prefect server for the length of a run: the user's own, or else a temporary one.

Prefect's own temporary server times out on a slow first start, writes to the terminal, takes
requests from anyone, and survives ``kill -9``. Ours is the same application without that.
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
from prefect_uq.flows.outages import drain_logs_and_events, dropping_what_cannot_be_sent
from prefect_uq.flows.server_launch import TemporaryServer, temporary_server

# Generous, since a first start builds Prefect's database, perhaps on a busy login node.
_START_SECONDS, _START_POLL_SECONDS = 600, 0.1
# The server files task runs from a queue, this long after they end.
_FILING_SECONDS = 0.3
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


@contextmanager
def prefect_api(logs: Path, meanwhile: Callable[[], Any] = lambda: None) -> Iterator[None]:
    """`meanwhile` is work that need not wait for a temporary server's start."""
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
    patience = _START_SECONDS
    if "startup_timeout_seconds" in ephemeral.model_fields_set:
        patience = ephemeral.startup_timeout_seconds
    with temporary_server(settings.to_environment_variables(exclude_unset=True)) as server:
        server.serve(logs)
        meanwhile()
        watcher().waiting("Starting a temporary Prefect server (the first time takes longest)")
        _wait_until_up(server, patience)
        own: Any = {PREFECT_API_URL: server.url, PREFECT_API_AUTH_STRING: server.password}
        with _without_proxy(server.url), temporary_settings(own):
            try:
                yield
            finally:
                # Left to the end of the process, these would be sent to a server that is gone.
                drain_logs_and_events()
        time.sleep(_FILING_SECONDS)


@contextmanager
def _without_proxy(url: str) -> Iterator[None]:
    """Prefect's client would send even loopback traffic to the environment's proxy."""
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
    with get_client(sync_client=True) as client:
        if isinstance(error := client.api_healthcheck(), httpx.TransportError):
            raise CampaignError(
                f"The Prefect server at {url} does not answer ({error}). Start it, or unset "
                "PREFECT_API_URL to use a temporary one."
            )


def _wait_until_up(server: TemporaryServer, patience: float) -> None:
    deadline = time.monotonic() + patience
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
