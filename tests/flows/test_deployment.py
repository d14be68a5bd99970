import json
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager

import httpx
import psutil
import pytest
from helpers import TWO_INPUTS, lines, marked, stored, survivors, wait_for, waiting_model, write
from s3_server import stored_at
from servers import background, post, query

MODEL = waiting_model(5)
SERVE = """
from prefect_uq import run_campaign
if __name__ == "__main__":
    run_campaign.serve(name="uq", parameters={"study": "study.toml"})
"""


@pytest.mark.slow
def test_served_flow_can_be_cancelled_and_resumed(tmp_path, server):
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"\n[execution]\nworkers = 1'
    write(tmp_path, study_toml=study, m_py=MODEL, serve_py=SERVE)
    environment = marked(tmp_path, PREFECT_RUNNER_POLL_FREQUENCY="1")

    def start():
        return post(f"{server}/deployments/{deployment['id']}/create_flow_run", {})["id"]

    def ended(run):
        state = httpx.get(f"{server}/flow_runs/{run}").json().get("state_type")
        return state in ("COMPLETED", "CANCELLED", "CRASHED", "FAILED") and state

    with background("serve.py", cwd=tmp_path, env=environment, log=tmp_path / "log"):
        (deployment,) = wait_for(
            lambda: query(server, "deployments", deployments={"name": {"any_": ["uq"]}})
        )
        assert "workers" in deployment["parameter_openapi_schema"]["properties"]
        run = start()
        wait_for(lambda: len(lines(tmp_path / "calls")) == 6 or ended(run))
        post(f"{server}/flow_runs/{run}/set_state", {"state": {"type": "CANCELLING"}})
        assert wait_for(lambda: ended(run)) == "CANCELLED"
        wait_for(lambda: not os.path.getsize(tmp_path / "study.uq/lock"), 60)
        assert not any("prefect_uq.simulators.worker" in words for words in survivors(tmp_path))
        assert (stored(tmp_path / "study.uq")["runs/status"] == 2).sum() == 5
        (tmp_path / "go").touch()
        run = start()
        assert wait_for(lambda: ended(run)) == "COMPLETED"
    assert len(lines(tmp_path / "calls")) == 33


@contextmanager
def deployed_from_git(tmp_path, server, pool, model):
    """Deploy the flow with a study in git, and start a process worker.

    Yield a function that starts a flow run, and one that waits for that run's last state.
    """
    source = tmp_path / "source"
    source.mkdir()
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"'
    write(source, study_toml=study, m_py=model)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Add the study"]):
        subprocess.run(["git", *words], cwd=source, check=True)
    post(f"{server}/work_pools/", {"name": pool, "type": "process"})
    pull = {"prefect.deployments.steps.git_clone": {"repository": f"file://{source}"}}
    deployment = {
        "name": f"from-git-{pool}",
        "flow_id": post(f"{server}/flows/", {"name": "prefect-uq"})["id"],
        "entrypoint": "prefect_uq.flows.campaign.run_campaign",
        "work_pool_name": pool,
        "pull_steps": [pull],
    }
    address = f"{server}/deployments/{post(f'{server}/deployments/', deployment)['id']}"

    def start(**parameters):
        given = {
            "parameters": {"study": "study.toml", **parameters},
            "state": {"type": "SCHEDULED"},
        }
        return f"{server}/flow_runs/{post(f'{address}/create_flow_run', given)['id']}"

    def ended(run):
        wait_for(lambda: httpx.get(run).json()["state_type"] in ("COMPLETED", "FAILED", "CRASHED"))
        return httpx.get(run).json()["state"]

    environment = marked(tmp_path, PREFECT_WORKER_QUERY_SECONDS="1")
    arguments = ["-m", "prefect", "worker", "start", "--pool", pool]
    with background(*arguments, cwd=tmp_path, env=environment, log=tmp_path / "log"):
        yield start, ended


@pytest.mark.slow
def test_a_work_pools_temporary_clone_is_refused_and_a_lasting_folder_works(tmp_path, server):
    with deployed_from_git(tmp_path, server, "cloning", "def f(a, b): return a + b") as calls:
        start, ended = calls
        assert "Give the deployment the parameter `directory`" in ended(start())["message"]
        assert ended(start(directory=str(tmp_path / "kept.uq")))["type"] == "COMPLETED"
    assert (stored(tmp_path / "kept.uq")["runs/status"] == 2).sum() == 32


@pytest.mark.slow
def test_a_crashed_deployment_is_resumed_from_its_bucket(tmp_path, server, s3):
    url, calls, go = s3.new_url(), tmp_path / "calls", tmp_path / "go"
    model = MODEL.replace('"calls"', f'"{calls}"').replace('"go"', f'"{go}"')
    with deployed_from_git(tmp_path, server, "bucket", model) as (start, ended):
        run = start(directory=url, workers=1)
        wait_for(lambda: len(lines(calls)) == 6)
        holder = json.loads(s3.get(url, "lock"))["pid"]
        assert psutil.Process(holder).environ()["TEST_MARK"] == str(tmp_path)
        os.kill(holder, signal.SIGKILL)
        assert ended(run)["type"] == "CRASHED"
        shutil.rmtree(tmp_path / "cache")
        go.touch()
        assert ended(start(directory=url, workers=1))["type"] == "COMPLETED"
    assert (stored_at(url, s3)["runs/status"] == 2).sum() == 32
    # Only the run that was in flight is made again.
    assert (len(lines(calls)), lines(calls)[5]) == (33, lines(calls)[6])
