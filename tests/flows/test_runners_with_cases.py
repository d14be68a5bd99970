"""Every way of making runs makes each sample's run in each case, and retries one by itself."""

from uuid import uuid4

import numpy as np
import pytest
from helpers import TWO_INPUTS, lines, needs, stored, write
from prefect import flow
from prefect.task_runners import ProcessPoolTaskRunner
from prefect_ways import process_pool, tagged, worker
from s3_server import stored_at

from prefect_uq import Campaign, revise, run_campaign, tasks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("server")]

SETTINGS = """
[design]
size = 2
group_size = 2
[stop]
max_runs = 4
[simulator]
outputs = ["y"]
retries = 1
"""
CASES = "[cases]\ncold = { T = 1 }\nhot = { T = 3 }\n"
# The first attempt at one run fails.
MODEL = """
from pathlib import Path
def solve(a, b, T):
    calls = Path(__file__).with_name("calls")
    with calls.open("a") as log:
        print(a, T, file=log)
    if T == 3 and a > 0.5 and calls.read_text().count(f"{a} 3") == 1:
        raise ValueError("once")
    return T * a + b
"""
AS_FLOW = MODEL.replace("def solve", "from prefect import flow\n@flow\ndef solve")
FUNCTION = 'function = "m.py:solve"\n'


def study_with(folder, simulator, model=MODEL, execution=""):
    text = f"{TWO_INPUTS}{CASES}{SETTINGS}{simulator}[execution]\nworkers = 2\n{execution}"
    return write(folder, study_toml=text, m_py=model)


def assert_right(tree):
    x = tree["design/x"].values
    np.testing.assert_array_equal(tree["outputs/y"], x[:, :1] * [1, 3] + x[:, 1:])


def assert_each_run_made_by_itself(folder):
    assert_right(tree := stored(folder / "study.uq"))
    attempts = [[1, 1 + (a > 0.5)] for a in tree["design/x"].values[:, 0]]
    assert tree["runs/attempts"].values.tolist() == attempts
    assert len(lines(folder / "calls")) == 5


def test_on_dask(tmp_path):
    run_campaign(study_with(tmp_path, FUNCTION, execution='runner = "dask"'))
    assert_each_run_made_by_itself(tmp_path)
    assert "(hot), attempt 1" in (tmp_path / "study.uq/logs/function.log").read_text()


@needs("sbatch")
def test_on_slurm(tmp_path, slurm):
    run_campaign(study_with(tmp_path, FUNCTION, execution='runner = "slurm"'))
    assert_each_run_made_by_itself(tmp_path)


def test_on_a_users_task_runner(tmp_path):
    runner = ProcessPoolTaskRunner(max_workers=1)
    run_campaign.with_options(task_runner=runner)(study_with(tmp_path, FUNCTION))
    assert_each_run_made_by_itself(tmp_path)


def test_with_a_flow_as_the_simulator(tmp_path):
    run_campaign(study_with(tmp_path, FUNCTION, AS_FLOW))
    assert_each_run_made_by_itself(tmp_path)


def test_through_a_deployment(tmp_path, server):
    pool, name = process_pool(server), uuid4().hex
    model = AS_FLOW.replace("Path(__file__).with_name(", f"Path({str(tmp_path)!r}, ")
    study = study_with(tmp_path, f'deployment = "solve/{name}"\n', model)
    source = flow.from_source(str(tmp_path), "m.py:solve")
    source.deploy(name, work_pool_name=pool, print_next_steps=False)
    with worker(pool, tmp_path):
        run_campaign(study)
    assert_each_run_made_by_itself(tmp_path)
    assert "run 1-case2" in [run["name"] for run in tagged(server, tmp_path / "study.uq")]


def test_the_public_tasks_on_a_campaign_in_a_bucket_that_gets_cases(tmp_path, s3, monkeypatch):
    @flow
    def own_flow(url):
        campaign, asked = Campaign(study, url), []
        while len(points := tasks.ask(campaign)):
            asked += points["T"].tolist()
            tasks.tell(campaign, points.assign(y=points["T"] * points.a + points.b))
        tasks.finish(campaign)
        return asked

    constant = 'T = { distribution = "constant", value = 3 }\n'
    study, url = (
        write(tmp_path, study_toml=TWO_INPUTS + constant + SETTINGS.replace("= 4", "= 2")),
        s3.new_url(),
    )
    assert own_flow(url) == [3, 3]
    write(tmp_path, study_toml=TWO_INPUTS + CASES + SETTINGS)
    # The arrays gain a dimension in one working copy, and another must then catch up.
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
        revise(study, url)
    assert own_flow(url) == [1, 1]
    assert_right(stored_at(url, s3))
