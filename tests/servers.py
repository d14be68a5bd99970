"""Real servers on loopback, ended with the test that started them."""

import os
import socket
import sys
from contextlib import contextmanager, suppress

import httpx
from helpers import wait_for

from prefect_uq.simulators.processes import GuardedProcess


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def background(*arguments, log, **options):
    with open(log, "ab") as output:
        child = GuardedProcess(
            [sys.executable, *map(str, arguments)], stdout=output, stderr=output, **options
        )
    try:
        yield child.process
    finally:
        child.kill()


@contextmanager
def prefect_server(folder):
    """Yield the address at once; `is_up` tells when it answers."""
    folder.mkdir()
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
    with background(*arguments, log=folder / "log", env=environment):
        yield url


def is_up(url):
    with suppress(httpx.TransportError):
        return httpx.get(f"{url}/health").is_success


def post(url, body):
    """The server answers 503 while its SQLite database is busy, and expects another try."""

    def answer():
        response = httpx.post(url, json=body, timeout=60)
        return None if response.status_code == 503 else response

    return wait_for(answer).raise_for_status().json()


def query(url, path, **body):
    return post(f"{url}/{path}/filter", body)


def flow_run(url, name):
    return query(url, "flow_runs", flow_runs={"name": {"any_": [name]}}, sort="START_TIME_DESC")[0]


def task_names(url, name, last="analyse"):
    """Return the names of a flow run's tasks, once its `last` one has been filed."""
    chosen = {"id": {"any_": [flow_run(url, name)["id"]]}}

    def names():
        found = [run["name"] for run in query(url, "task_runs", flow_runs=chosen)]
        return found if any(name.startswith(last) for name in found) else None

    return wait_for(names)
