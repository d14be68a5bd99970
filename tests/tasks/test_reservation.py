"""Only one flow at a time is given a campaign's runs, in a folder and in a bucket."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import COMMAND, TWO_INPUTS, lines, marked, wait_for, write
from prefect import flow
from prefect.settings import PREFECT_API_URL, temporary_settings
from servers import background

from prefect_uq import Campaign, InputError, revise, run_campaign
from prefect_uq.tasks import ask, finish, tell

pytestmark = pytest.mark.slow

STUDY = f"""{TWO_INPUTS}
[surrogate]
method = "thin_plate"
[design]
size = 8
[stop]
max_runs = 8
[simulator]
function = "m.py:f"
outputs = ["y"]
"""
# This flow asks, leaves a forked child that outlives it, and waits to be killed.
WAITING = """
import os, sys, time
from prefect import flow
from prefect_uq import Campaign
from prefect_uq.tasks import ask

@flow
def waiting():
    ask(Campaign("s.toml", sys.argv[1]))
    if not os.fork():
        time.sleep(200)
        os._exit(0)
    print("asked", flush=True)
    time.sleep(200)

waiting()
"""


@pytest.fixture(params=["folder", "bucket"])
def place(request, tmp_path, server):
    study = write(tmp_path, s_toml=STUDY, m_py="def f(a, b): return a + b", go_py=WAITING)
    is_local = request.param == "folder"
    return study, str(tmp_path / "s.uq") if is_local else request.getfixturevalue("s3").new_url()


@flow
def only_asking(study, directory):
    return len(ask(Campaign(study, directory)))


def asking_in_another_flow(study, directory):
    """A new thread has no Prefect context, so its flow is no child of the current one."""

    def call():
        with temporary_settings({PREFECT_API_URL: os.environ["PREFECT_API_URL"]}):
            return only_asking(study, directory)

    with ThreadPoolExecutor() as threads:
        return threads.submit(call).result()


def test_a_live_flow_keeps_others_out_and_a_killed_one_does_not(place, tmp_path):
    log = tmp_path / "log"
    with background("go.py", place[1], cwd=tmp_path, env=marked(tmp_path), log=log) as first:
        wait_for(lambda: "asked" in lines(log))
        for second in (only_asking, run_campaign, revise):
            with pytest.raises(InputError, match=f"is in use by process {first.pid}"):
                second(*place)
        first.kill()
        first.wait()
        assert only_asking(*place) == 8


def test_anyone_may_tell_and_the_flows_end_frees_the_campaign(place, tmp_path):
    @flow
    def failing():
        campaign = Campaign(*place)
        results = (points := ask(campaign)).assign(y=points.a + points.b)[["y"]]
        assert only_asking(*place) == 8
        with pytest.raises(InputError, match="is in use"):
            asking_in_another_flow(*place)
        for future in [tell.submit(campaign, results.iloc[[k]]) for k in range(3)]:
            future.result()
        results.iloc[3:5].to_csv(tmp_path / "y.csv")
        arguments = ["tell", "s.toml", "y.csv", "--dir", place[1]]
        subprocess.run([*COMMAND, *arguments], cwd=tmp_path, check=True)
        raise ZeroDivisionError

    @flow
    def finishing():
        campaign = Campaign(*place)
        assert ask(campaign).index.tolist() == [5, 6, 7]
        finish(campaign)
        return asking_in_another_flow(*place)

    with pytest.raises(ZeroDivisionError):
        failing()
    assert finishing() == 3
