"""A Prefect server for the length of a run, when the user has none.

Prefect's own temporary server times out on a slow first start, writes to the terminal, and
survives ``kill -9``. This one, in server_process.py, is the same application without that.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from prefect_uq.campaign.progress import watcher
from prefect_uq.errors import CampaignError
from prefect_uq.simulators.processes import Tethered

# Generous, since a first start builds Prefect's database, perhaps on a busy login node.
_START_SECONDS = 600
# At the end: for logs and events to be sent, for the server to file them, and for it to exit.
_DRAIN_SECONDS, _FILING_SECONDS, _EXIT_SECONDS = 10, 0.3, 5


@contextmanager
def prefect_api(logs: Path) -> Iterator[None]:
    settings = get_current_settings()
    ephemeral = settings.server.ephemeral
    if settings.api.url:
        watcher().waiting(f"Connecting to Prefect at {settings.api.url}")
        _check_reachable(settings.api.url)
        yield
        return
    if not ephemeral.enabled and "enabled" in ephemeral.model_fields_set:
        raise CampaignError(
            "Your Prefect settings name no server and forbid a temporary one. "
            "Set PREFECT_API_URL, or PREFECT_SERVER_EPHEMERAL_ENABLED=true."
        )
    watcher().waiting("Starting a temporary Prefect server (the first time takes longest)")
    patience = _START_SECONDS
    if "startup_timeout_seconds" in ephemeral.model_fields_set:
        patience = ephemeral.startup_timeout_seconds
    with _temporary_server(logs, patience) as url, temporary_settings({PREFECT_API_URL: url}):
        try:
            yield
        finally:
            # Left to the end of the process, these would be sent to a server that is gone.
            # In a notebook's event loop the calls would not wait, so they get a thread.
            with ThreadPoolExecutor(1) as thread:
                for worker in (APILogWorker, EventsWorker):
                    thread.submit(worker.drain_all, timeout=_DRAIN_SECONDS)


def _check_reachable(url: str) -> None:
    with get_client(sync_client=True) as client:
        if isinstance(error := client.api_healthcheck(), httpx.TransportError):
            raise CampaignError(
                f"The Prefect server at {url} does not answer ({error}). Start it, or unset "
                "PREFECT_API_URL to use a temporary one."
            )


@contextmanager
def _temporary_server(logs: Path, patience: float) -> Iterator[str]:
    logs.mkdir(exist_ok=True)
    log = logs / "prefect-server.log"
    environment = (
        {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
        | dict(os.environ)
        | get_current_settings().to_environment_variables(exclude_unset=True)
        | {
            "PREFECT_UI_ENABLED": "0",
            "PREFECT__SERVER_EPHEMERAL": "1",
            "PREFECT__SERVER_FINAL": "1",
        }
    )
    # The socket is opened here and handed over, so no other program can take the port between.
    with socket.create_server(("127.0.0.1", 0)) as listener, log.open("wb") as output:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
        server = Tethered(
            [sys.executable, "-Pm", "prefect_uq.flows.server_process", str(listener.fileno())],
            pass_fds=[listener.fileno()],
            stdout=output,
            stderr=output,
            env=environment,
        )
    try:
        try:
            httpx.get(f"{url}/health", timeout=patience, trust_env=False)
        except httpx.TransportError as error:
            last = log.read_text(errors="replace").strip().rsplit("\n", 1)[-1] or repr(error)
            raise CampaignError(
                f"The temporary Prefect server did not start: {last}\nSee {log}."
            ) from None
        yield url
        # The server files task runs from a queue, a moment after they end.
        time.sleep(_FILING_SECONDS)
    finally:
        server.process.send_signal(signal.SIGUSR1)
        with suppress(subprocess.TimeoutExpired):
            server.process.wait(_EXIT_SECONDS)
        server.kill()
