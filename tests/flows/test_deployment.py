import os
import subprocess

import httpx
import pytest
from helpers import TWO_INPUTS, lines, marked, stored, survivors, wait_for, write
from servers import background, post, query

MODEL = """
import os, time
def f(a, b):
    with open("calls", "a") as log:
        print(a, file=log)
    while len(open("calls").readlines()) > 5 and not os.path.exists("go"):
        time.sleep(0.05)
    return a + b
"""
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


@pytest.mark.slow
def test_a_work_pools_temporary_clone_is_refused_and_a_lasting_folder_works(tmp_path, server):
    source = tmp_path / "source"
    source.mkdir()
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"'
    write(source, study_toml=study, m_py="def f(a, b): return a + b")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Add the study"]):
        subprocess.run(["git", *words], cwd=source, check=True)
    post(f"{server}/work_pools/", {"name": "cloning", "type": "process"})
    pull = {"prefect.deployments.steps.git_clone": {"repository": f"file://{source}"}}
    deployment = {
        "name": "from-git",
        "flow_id": post(f"{server}/flows/", {"name": "prefect-uq"})["id"],
        "entrypoint": "prefect_uq.flows.campaign.run_campaign",
        "work_pool_name": "cloning",
        "pull_steps": [pull],
    }
    address = f"{server}/deployments/{post(f'{server}/deployments/', deployment)['id']}"

    def ended(**parameters):
        given = {
            "parameters": {"study": "study.toml", **parameters},
            "state": {"type": "SCHEDULED"},
        }
        run = f"{server}/flow_runs/{post(f'{address}/create_flow_run', given)['id']}"
        wait_for(lambda: httpx.get(run).json()["state_type"] in ("COMPLETED", "FAILED", "CRASHED"))
        return httpx.get(run).json()["state"]

    environment = marked(tmp_path, PREFECT_WORKER_QUERY_SECONDS="1")
    arguments = ["-m", "prefect", "worker", "start", "--pool", "cloning"]
    with background(*arguments, cwd=tmp_path, env=environment, log=tmp_path / "log"):
        assert "Give the deployment the parameter `directory`" in ended()["message"]
        assert ended(directory=str(tmp_path / "kept.uq"))["type"] == "COMPLETED"
    assert (stored(tmp_path / "kept.uq")["runs/status"] == 2).sum() == 32
