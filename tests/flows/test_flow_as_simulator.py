"""A flow or a task as the simulator runs as a child of the campaign's flow run."""

import pytest
from helpers import TWO_INPUTS, command, marked, stored, wait_for, write
from prefect_ways import assert_same_as_without_prefect, children, copy_examples
from servers import flow_run, query, task_names

from prefect_uq import run_campaign

pytestmark = pytest.mark.slow

STUDY = f"""{TWO_INPUTS}
[simulator]
function = "m.py:solve"
retries = 1
[design]
size = 8
[stop]
max_runs = 8
[execution]
workers = 1
"""


def test_each_run_is_a_child_with_its_logs_and_tasks(tmp_path, server):
    copy_examples(tmp_path)
    run_campaign(tmp_path / "flow.toml", tmp_path / "as-flow.uq")
    runs = assert_same_as_without_prefect(tmp_path / "as-flow.uq")
    made = children(server, flow_run(server, "as-flow"))
    assert sorted(run["name"] for run in made) == sorted(f"run {k}" for k in range(runs))
    assert {run["state_type"] for run in made} == {"COMPLETED"}
    assert {run["name"] for run in made} <= set(task_names(server, "as-flow"))
    ids = {"any_": [run["id"] for run in made]}
    logs = query(server, "logs", logs={"flow_run_id": ids})
    assert sum("Bending a section" in log["message"] for log in logs) == runs
    wait_for(lambda: len(query(server, "task_runs", flow_runs={"id": ids})) == runs)


def test_a_crash_costs_one_attempt_and_a_flows_own_retries_cost_none(tmp_path, server):
    model = """
    import os
    from prefect import flow, task
    from prefect.runtime import flow_run

    @flow(retries=1)
    async def solve(a, b):
        if flow_run.name == "run 2":
            os._exit(3)
        if flow_run.name == "run 3" and flow_run.run_count == 1:
            raise ValueError("try again")
        return {"y": task(lambda: a + b).submit()}
    """
    run_campaign(write(tmp_path, study_toml=STUDY, m_py=model), tmp_path / "crashing.uq")
    assert stored(tmp_path / "crashing.uq")["runs/attempts"].values[:5].tolist() == [1, 1, 2, 1, 1]
    made = {run["name"]: run for run in children(server, flow_run(server, "crashing"))}
    assert made.pop("run 2")["state_type"] == "CRASHED"
    assert {run["state_type"] for run in made.values()} == {"COMPLETED"}
    assert made.keys() <= set(task_names(server, "crashing"))
    assert len(made) == 8 and "run 2, attempt 2" in made and made["run 3"]["run_count"] == 2


def test_a_task_is_named_after_its_sample(tmp_path, server):
    model = "from prefect import task\n@task\ndef solve(a, b): return a + b"
    run_campaign(write(tmp_path, study_toml=STUDY, m_py=model), tmp_path / "as-task.uq")
    names = [name for name in task_names(server, "as-task") if name.startswith("run")]
    assert sorted(names) == [f"run {k}" for k in range(8)]


def test_it_uses_the_campaigns_temporary_server_and_starts_no_other(tmp_path):
    model = """
    import psutil
    from prefect import flow
    from prefect.runtime import flow_run

    @flow
    def solve(a, b):
        assert not psutil.Process().children()
        return {"y": a + b, "is_child": flow_run.parent_flow_run_id is not None}
    """
    write(tmp_path, study_toml=STUDY, m_py=model)
    environment = marked(tmp_path, PREFECT_HOME=str(tmp_path / "home"))
    assert "ready to run" in command("check", "study.toml", cwd=tmp_path, env=environment).stdout
    command("run", "study.toml", cwd=tmp_path, env=environment)
    assert stored(tmp_path / "study.uq")["outputs/is_child"].values[:8].tolist() == [1] * 8


def test_a_flow_with_other_parameters_is_refused_before_any_run(tmp_path, cli):
    model = "from prefect import flow\n@flow\ndef solve(a, bb): return a"
    write(tmp_path, study_toml=STUDY, m_py=model)
    status, _, error = cli("check", "study.toml")
    assert status == 2 and "takes (a, bb)" in error
