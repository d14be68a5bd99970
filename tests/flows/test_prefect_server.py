"""Living with a Prefect server: proxies, passwords, outages and cancellation."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager

import httpx
import psutil
import pytest
from helpers import COMMAND, TWO_INPUTS, cube, lines, wait_for, write
from servers import flow_run, free_port, is_up, post, prefect_server, query

from prefect_uq import Study, run_campaign

MODEL = """
import os, time
def f(a, b):
    with open("calls", "a") as log:
        print(a, file=log)
    while not os.path.exists("go"):
        time.sleep(0.05)
    return abs(a - 0.3) * b
"""
STUDY = f"""{TWO_INPUTS}
[surrogate]
method = "thin_plate"
[stop]
cv_error = 1e-6
max_runs = 64
[simulator]
function = "m.py:f"
"""


@contextmanager
def running(folder, name="study", **variables):
    path = write(folder, **{f"{name}_toml": STUDY}, m_py=MODEL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    arguments = [*COMMAND, "run", path, "--json"]
    with subprocess.Popen(arguments, env=os.environ | variables, **pipes) as run:
        try:
            wait_for(lambda: lines(folder / "calls") or run.poll() is not None)
            yield run
        finally:
            run.kill()


@pytest.mark.slow
@pytest.mark.parametrize("internals", ["as they are", "moved"])
def test_temporary_server_needs_a_password_and_no_proxy(tmp_path, internals):
    variables = {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": "", "NO_PROXY": ""}
    if internals == "moved":
        block = "import sys; sys.modules['prefect_uq.flows.server_app'] = None"
        variables["PYTHONPATH"] = str(write(tmp_path, sitecustomize_py=block).parent)
    with running(tmp_path, **variables) as run:
        children = psutil.Process(run.pid).children()
        (port,) = {
            c.laddr.port for p in children for c in p.net_connections() if c.status == "LISTEN"
        }
        answer = httpx.post(f"http://127.0.0.1:{port}/api/flow_runs/filter", trust_env=False)
        (tmp_path / "go").touch()
        out, error = run.communicate(timeout=120)
    assert (answer.status_code, "Traceback" in error) == (401, False)
    assert json.loads(out)["runs"]["done"] == 64
    log = (tmp_path / "study.uq/logs/prefect-server.log").read_text()
    assert ("Falling back" in log) == (internals == "moved")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["gone", "hung"])
def test_an_outage_holds_up_neither_the_checks_nor_the_exit(tmp_path, number):
    with prefect_server(tmp_path / "server") as url:
        wait_for(lambda: is_up(url))
        port = url.split(":")[2].removesuffix("/api")
        (server,) = (p for p in psutil.Process().children() if port in p.cmdline())
        with running(tmp_path, PREFECT_API_URL=url) as run:
            server.send_signal(number)
            (tmp_path / "go").touch()
            out, error = run.communicate(timeout=120)
    assert (run.returncode, json.loads(out)["runs"]["done"]) == (3, 64)
    assert ("has not heard" in error, "Traceback" in error) == (True, False)


@pytest.mark.slow
def test_cancelling_on_the_server_ends_the_command(tmp_path, server):
    with running(tmp_path, "doomed") as run:
        identity = flow_run(server, "doomed")["id"]
        post(f"{server}/flow_runs/{identity}/set_state", {"state": {"type": "CANCELLING"}})
        error = run.communicate(timeout=60)[1]
    assert (run.returncode, "was cancelled" in error) == (130, True)
    assert flow_run(server, "doomed")["state_type"] == "CANCELLED"


def test_a_task_whose_only_run_fails_shows_as_failed(tmp_path, server):
    def model(a, b):
        time.sleep(0.25)
        return a if a > 0.125 else None

    design = {"group_size": 4, "initial_groups": 2}
    run_campaign(Study(cube(), model, design=design, stop={"max_runs": 8}), tmp_path / "one-bad")
    chosen = {"id": {"any_": [flow_run(server, "one-bad")["id"]]}}

    def states():
        tasks = query(server, "task_runs", flow_runs=chosen)
        found = sorted(task["state_type"] for task in tasks if task["name"].startswith("run "))
        return found if len(found) == 8 and set(found) <= {"COMPLETED", "FAILED"} else None

    assert wait_for(states) == ["COMPLETED"] * 7 + ["FAILED"]
    assert flow_run(server, "one-bad")["state_type"] == "COMPLETED"
