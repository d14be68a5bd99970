"""Real servers on loopback, ended with the test that started them."""

import os
import socket
import sys
from contextlib import contextmanager, suppress

import httpx
from helpers import wait_for
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from prefect_uq.processes import Tethered


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def background(*arguments, log, **options):
    with open(log, "ab") as output:
        child = Tethered(
            [sys.executable, *map(str, arguments)], stdout=output, stderr=output, **options
        )
    try:
        yield child.process
    finally:
        child.kill()


@contextmanager
def prefect_server(folder):
    port = free_port()
    url = f"http://127.0.0.1:{port}/api"
    environment = os.environ | {"PREFECT_HOME": str(folder), "PREFECT_API_URL": url}
    arguments = [
        "-m",
        "prefect",
        "server",
        "start",
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--no-ui",
    ]

    def is_up():
        with suppress(httpx.TransportError):
            return httpx.get(f"{url}/health").is_success

    with background(*arguments, log=folder / "log", env=environment):
        wait_for(is_up)
        yield url
        APILogWorker.drain_all()
        EventsWorker.drain_all()


def query(url, path, **body):
    return httpx.post(f"{url}/{path}/filter", json=body, timeout=60).raise_for_status().json()


def flow_run(url, name):
    return query(url, "flow_runs", flow_runs={"name": {"any_": [name]}}, sort="START_TIME_DESC")[0]


def task_names(url, name, last="analyse"):
    """Return the names of a flow run's tasks, once its `last` one has been filed."""
    chosen = {"id": {"any_": [flow_run(url, name)["id"]]}}

    def names():
        found = [run["name"] for run in query(url, "task_runs", flow_runs=chosen)]
        return found if any(name.startswith(last) for name in found) else None

    return wait_for(names)
