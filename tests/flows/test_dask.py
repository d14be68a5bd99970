import os
import subprocess
from contextlib import ExitStack
from unittest.mock import Mock

import numpy as np
import pytest
from distributed import Client
from helpers import (
    COMMAND,
    TWO_INPUTS,
    command,
    cube,
    lines,
    marked,
    stored,
    survivors,
    wait_for,
    write,
)
from servers import background, free_port, task_names

from prefect_uq import Study, run_campaign
from prefect_uq.campaign.progress import watched_by
from prefect_uq.cores import usable_cores
from prefect_uq.flows.runners.dask_cluster import start_cluster
from prefect_uq.study.settings import Execution

SMALL = {"design": {"group_size": 4, "initial_groups": 2}, "seed": 0}
MODEL = """
import os, time
def f(a, b):
    with open("calls", "a") as log:
        print(a, os.getppid(), file=log)
    time.sleep(0.5)
    return a + 2 * b
"""


@pytest.mark.slow
def test_scheduler_with_worker_processes_one_of_which_is_killed(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    settings = (
        f'[design]\ninitial_groups = 2\n[execution]\nrunner = "dask"\naddress = "{address}"\n'
    )
    path = write(
        tmp_path, study_toml=f'{TWO_INPUTS}{settings}[simulator]\nfunction = "m.py:f"', m_py=MODEL
    )
    # The workers' own settings name a Prefect server that is not there.
    nowhere = f"http://127.0.0.1:{free_port()}/api"
    shared = {"log": tmp_path / "dask.log", "env": marked(tmp_path, PREFECT_API_URL=nowhere)}
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(
            background("-m", "distributed.cli.dask_scheduler", "--host", address, *quiet, **shared)
        )
        arguments = [
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--nthreads",
            1,
            "--no-nanny",
            "--host",
            "127.0.0.1",
        ]
        workers = [stack.enter_context(background(*arguments, *quiet, **shared)) for _ in range(2)]
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2)
        run = stack.enter_context(subprocess.Popen([*COMMAND, "run", path], env=marked(tmp_path)))
        stack.callback(run.kill)
        wait_for(
            lambda: any(line.endswith(f" {workers[0].pid}") for line in lines(tmp_path / "calls"))
        )
        assert sum("prefect_uq.flows.server_process" in words for words in survivors(tmp_path)) == 1
        assert not any("uvicorn" in words for words in survivors(tmp_path))
        workers[0].kill()
        assert run.wait(300) == 0
        wait_for(
            lambda: (
                not any("prefect_uq.simulators.worker" in words for words in survivors(tmp_path))
            ),
            20,
        )
    tree = stored(tmp_path / "study.uq")
    np.testing.assert_array_equal(tree["outputs/y"], tree["design/x"].values @ [1, 2])
    assert len(lines(tmp_path / "calls")) <= 17


@pytest.mark.parametrize("own_class", [False, True])
@pytest.mark.slow
def test_cluster_started_for_the_campaign(tmp_path, server, own_class):
    execution = {"runner": "dask", "workers": 2}
    if own_class:
        execution |= {
            "cluster_class": "distributed.LocalCluster",
            "cluster_kwargs": {"n_workers": 1},
        }
    parent = os.getpid()
    study = Study(cube(), lambda a, b: a + (os.getpid() != parent), execution=execution, **SMALL)
    summary = run_campaign(study, tmp_path / f"dask-{own_class}").summary()
    assert summary["outputs"]["y"]["mean"] == pytest.approx(1.5, abs=1e-3)
    assert "run 0" in task_names(server, f"dask-{own_class}")


def test_threads_divide_a_machines_cores_by_its_own_workers(tmp_path, server, monkeypatch):
    """`workers` counts the whole cluster, and only one of them is on this machine."""
    monkeypatch.delenv("OMP_NUM_THREADS")
    execution = {"runner": "dask", "workers": 4, "cluster_kwargs": {"n_workers": 1}}

    def threads(a, b):
        return int(os.environ["OMP_NUM_THREADS"])

    result = run_campaign(Study(cube(), threads, execution=execution, **SMALL), tmp_path)
    assert result.summary()["outputs"]["y"]["mean"] == usable_cores()


@pytest.mark.slow
def test_a_local_cluster_serves_only_those_who_have_its_keys(tmp_path):
    with start_cluster(Execution(runner="dask"), 1, tmp_path) as cluster:
        assert cluster.scheduler_address.startswith("tls://127.0.0.1:")
        with Client(cluster, set_as_default=False) as client:
            assert client.submit(abs, -3).result() == 3
        for address in (cluster.scheduler_address, *(w.address for w in cluster.workers.values())):
            with pytest.raises(OSError, match=r"Timed out|closed"):
                Client(address.replace("tls", "tcp"), timeout=0.5, set_as_default=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "is_warned"), [({"security": False}, False), ({"protocol": "tcp://"}, True)]
)
def test_a_study_can_ask_for_a_cluster_without_keys(tmp_path, given, is_warned):
    watcher, execution = Mock(), Execution(runner="dask", cluster_kwargs=given)
    with watched_by(watcher), start_cluster(execution, 1, tmp_path) as cluster:
        assert cluster.scheduler_address.startswith("tcp://")
    assert ("has no TLS" in str(watcher.note.call_args)) == is_warned


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
def test_a_process_that_lacks_the_package_gets_one_plain_message(tmp_path, lacking):
    address = f"tcp://127.0.0.1:{free_port()}"
    settings = f'[execution]\nrunner = "dask"\naddress = "{address}"\n'
    write(
        tmp_path, study_toml=f'{TWO_INPUTS}{settings}[simulator]\nfunction = "m.py:f"', m_py=MODEL
    )
    (tmp_path / "bare").mkdir()
    write(tmp_path / "bare", sitecustomize_py="import sys; sys.modules['prefect_uq'] = None")
    arguments = {
        "scheduler": ["--host", address],
        "worker": [address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny"],
    }
    with ExitStack() as stack:
        for name, own in arguments.items():
            variables = {"PYTHONPATH": str(tmp_path / "bare")} if name == lacking else {}
            program = ["-m", f"distributed.cli.dask_{name}", *own, "--no-dashboard"]
            program += ["--dashboard-address", "127.0.0.1:0"]
            options = {"log": tmp_path / "dask.log", "env": os.environ | variables}
            stack.enter_context(background(*program, **options))
        done = command("check", "study.toml", cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert done.stderr.count("cannot import prefect-uq") == 1, done.stderr
    assert f"Dask {lacking}" in done.stderr.splitlines()[-1]
