import os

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
        (deployment,) = wait_for(lambda: query(server, "deployments"))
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
