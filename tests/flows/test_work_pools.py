"""`simulator.deployment` on a real server and a real process worker."""

import signal
from collections import Counter
from uuid import uuid4

import pandas as pd
import psutil
import pytest
from helpers import TWO_INPUTS, marked, stored, wait_for, write
from prefect import flow
from prefect_ways import (
    assert_same_as_without_prefect,
    children,
    copy_examples,
    process_pool,
    python,
    tagged,
    worker,
)
from servers import background, flow_run, task_names

from prefect_uq import CampaignError, InputError, Study, revise, run_campaign

SLOW = pytest.mark.slow
PLAIN = "from prefect import flow\n@flow\ndef solve(a, b): return a + b"


def deployed(folder, server, model, runs=4, settings=""):
    """Deploy a flow named `solve` to a new pool, write a study for it, and return the pool."""
    pool, name = process_pool(server), uuid4().hex
    study = f"""{TWO_INPUTS}
    [simulator]
    deployment = "solve/{name}"
    outputs = ["y"]
    {settings}
    [design]
    size = {runs}
    group_size = 2
    [stop]
    max_runs = {runs}
    """
    write(folder, study_toml=study, m_py=model)
    source = flow.from_source(str(folder), "m.py:solve")
    source.deploy(name, work_pool_name=pool, print_next_steps=False)
    return pool


def coordinator(folder, study="study.toml"):
    arguments = ["-m", "prefect_uq", "run", study]
    return background(*arguments, cwd=folder, env=marked(folder), log=folder / "log")


def states(server, folder):
    try:
        return Counter(run["state_type"] for run in tagged(server, folder))
    except (OSError, KeyError, ValueError):
        return Counter()


@SLOW
def test_after_a_kill_it_attaches_and_the_outputs_need_no_shared_storage(tmp_path, server):
    copy_examples(tmp_path)
    python("flow.py", pool := process_pool(server), cwd=tmp_path)
    folder = tmp_path / "deployment.uq"
    with coordinator(tmp_path, "deployment.toml") as killed:
        wait_for(lambda: "a worker of the work pool" in (tmp_path / "log").read_text())
        killed.kill()
    first = {run["id"] for run in tagged(server, folder)}
    model = tmp_path / "flow.py"
    model.write_text(model.read_text().replace("@flow\n", "@flow(persist_result=False)\n"))
    with worker(pool, tmp_path):
        run_campaign(tmp_path / "deployment.toml")
    runs, made = assert_same_as_without_prefect(folder), tagged(server, folder)
    assert sorted(run["name"] for run in made) == sorted(f"run {k}" for k in range(runs))
    later = {run["id"] for run in children(server, flow_run(server, "deployment"))}
    assert first and first | later == {run["id"] for run in made}


@SLOW
def test_a_crashed_flow_or_worker_costs_no_attempt_and_a_failed_flow_one(tmp_path, server):
    model = f"""
    import os, pathlib, time
    import numpy as np
    from prefect import flow
    from prefect.runtime import flow_run

    @flow
    def solve(a, **others):
        seen = pathlib.Path({str(tmp_path)!r}, flow_run.name)
        is_first = not seen.exists()
        seen.touch()
        if flow_run.name == "run 0" and is_first:
            os.kill(os.getpid(), 9)
        if flow_run.name == "run 1":
            raise ValueError("no mesh")
        if flow_run.name == "run 3" and is_first:
            time.sleep(3)
            pathlib.Path({str(tmp_path)!r}, "waiting").touch()
            time.sleep(1000)
        return {{"y": np.float64(a + others["b"])}}
    """
    pool = deployed(tmp_path, server, model)
    with coordinator(tmp_path) as campaign:
        with worker(pool, tmp_path, PREFECT_WORKER_HEARTBEAT_SECONDS="5") as doomed:
            wait_for((tmp_path / "waiting").exists, 400)
            wait_for(lambda: states(server, tmp_path / "study.uq")["COMPLETED"] == 2)
            for process in [(top := psutil.Process(doomed.pid)), *top.children(recursive=True)]:
                process.kill()
        with worker(pool, tmp_path):
            campaign.wait(400)
    found = stored(tmp_path / "study.uq")
    assert found["runs/attempts"].values[:4].tolist() == [1] * 4
    assert found["runs/status"].values[:4].tolist() == [2, 3, 2, 2]
    assert "ValueError: no mesh" in str(found["runs/message"].values[1])
    assert found["outputs/y"].values[3] == found["design/x"].values[3].sum()
    assert states(server, tmp_path / "study.uq") == {"COMPLETED": 3, "FAILED": 1, "CRASHED": 2}
    for name in ("run 0", "run 3"):
        assert f"{name} has crashed, and is submitted again" in (tmp_path / "log").read_text()


@SLOW
def test_revise_refuses_while_flow_runs_are_left_and_then_collects_them(tmp_path, server, cli):
    pool = deployed(tmp_path, server, PLAIN, settings="[execution]\nworkers = 2")
    folder, path = tmp_path / "study.uq", tmp_path / "study.toml"
    with coordinator(tmp_path):
        wait_for(lambda: "a worker of the work pool" in (tmp_path / "log").read_text())
        wait_for(lambda: {"run 0", "run 1"} <= set(task_names(server, tmp_path.name, "run")))
    path.write_text(path.read_text().replace("high = 1", "high = 2"))
    status, _, error = cli("revise", path)
    assert status == 2 and "2 flow runs still queued or running" in error
    with worker(pool, tmp_path):
        wait_for(lambda: states(server, folder)["COMPLETED"] == 2)
    assert "Not yet stored: 2 finished runs" in cli("cancel", path)[1]
    assert revise(path).runs_kept == 2
    cli("export", path, "-o", "runs.csv")
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 2 and runs.y.tolist() == pytest.approx((runs.a + runs.b).tolist())


@SLOW
def test_ctrl_c_and_the_cancel_command_reach_the_flow_runs(tmp_path, server, cli):
    deployed(tmp_path, server, PLAIN, settings="[execution]\nworkers = 2")
    folder = tmp_path / "study.uq"
    with coordinator(tmp_path) as campaign:
        wait_for(lambda: states(server, folder)["SCHEDULED"] == 2)
        campaign.send_signal(signal.SIGINT)
        assert campaign.wait(60) == 130
    assert states(server, folder) == {"CANCELLED": 2}
    with coordinator(tmp_path):
        wait_for(lambda: states(server, folder)["SCHEDULED"] == 2)
    assert "Cancelled 2 flow runs" in cli("cancel", "study.toml")[1]
    assert states(server, folder) == {"CANCELLED": 4}
    assert stored(folder)["runs/attempts"].values.max() == 0


@SLOW
def test_a_result_that_cannot_be_read_is_explained_and_is_no_failure(tmp_path, server):
    model = PLAIN.replace("@flow", "@flow(persist_result=False)")
    pool = deployed(tmp_path, server, model, settings="[execution]\nworkers = 1")
    with worker(pool, tmp_path), pytest.raises(CampaignError, match="create_table_artifact"):
        run_campaign(tmp_path / "study.toml")
    with pytest.raises(CampaignError, match="run 0 has completed"):
        run_campaign(tmp_path / "study.toml")
    assert len(tagged(server, tmp_path / "study.uq")) == 1
    assert stored(tmp_path / "study.uq")["runs/attempts"].values.max() == 0


@SLOW
@pytest.mark.parametrize(
    ("parameters", "words"),
    [("a, bb", "has no parameter b. Did you mean 'bb'"), ("a, b, mesh", "also needs mesh")],
)
def test_a_flow_with_other_parameters_is_named(tmp_path, server, cli, parameters, words):
    deployed(tmp_path, server, PLAIN.replace("(a, b)", f"({parameters})"))
    status, _, error = cli("check", "study.toml")
    assert status == 2 and words in " ".join(error.split())


@SLOW
def test_a_mistyped_deployment_is_named(tmp_path, server):
    deployed(tmp_path, server, PLAIN)
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace("solve/", "slove/"))
    with pytest.raises(InputError, match=r"has no deployment 'slove/.*Did you mean 'solve/"):
        run_campaign(path)


@pytest.mark.parametrize(
    ("simulator", "execution", "words"),
    [
        ({"deployment": "solve"}, {}, "flow-name/deployment-name"),
        ({"deployment": "a/b", "command": ["true"]}, {}, "has both command and deployment"),
        ({"deployment": "a/b"}, {"runner": "slurm"}, "is not for a deployment"),
        ({"deployment": "a/b"}, {}, "Set PREFECT_API_URL"),
    ],
)
def test_mistakes_are_refused_before_any_server_is_asked(tmp_path, simulator, execution, words):
    inputs = {"a": {"distribution": "uniform", "low": 0, "high": 1}}
    with pytest.raises(InputError, match=words):
        run_campaign(Study(inputs, simulator | {"outputs": ["y"]}, execution=execution), tmp_path)
