"""Quick runs stay within the rates of Prefect Cloud's smallest plan."""

import time

import pytest
from helpers import cube, stored
from servers import flow_run, post, task_names

from prefect_uq import Study, run_campaign

LOGS_A_MINUTE = 500


@pytest.mark.slow
def test_many_workers_with_quick_runs_send_few_tasks_and_logs(tmp_path, server):
    """Each run is slow enough for a task of its own, and every third one fails."""
    script = 'sleep 0.2; [ $(($1 % 3)) != 0 ] && echo "{\\"y\\": $2}" > outputs.json'
    simulator = {"command": ["sh", "-c", script, "sh", "{{ sample }}", "{{ a }}"], "outputs": ["y"]}
    tables = {"design": {"size": 640, "optimization": "none"}, "stop": {"max_runs": 640}}
    study = Study(cube(), simulator, surrogate={"method": "thin_plate"}, **tables)
    start = time.monotonic()
    run_campaign(study, tmp_path / "quick.uq", workers=32)
    minutes = max((time.monotonic() - start) / 60, 1)
    assert (stored(tmp_path / "quick.uq")["runs/status"] >= 2).sum() == 640
    assert "run 0" in task_names(server, "quick")
    chosen = {"flow_run_id": {"any_": [flow_run(server, "quick")["id"]]}}
    beyond = {"logs": chosen, "offset": int(LOGS_A_MINUTE * minutes), "limit": 1}
    assert not post(f"{server}/logs/filter", beyond)
