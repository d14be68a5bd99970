"""Every runner aims the same runs at a limit as ask and tell do, kills or none."""

import json
import subprocess

import pytest
from helpers import (
    COMMAND,
    command,
    finish,
    lines,
    marked,
    needs,
    stored,
    survivors,
    wait_for,
    write,
)

from prefect_uq import run_campaign

pytestmark = pytest.mark.usefixtures("server")
STUDY = """
seed = 0
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
[simulator]
function = "model.py:y"
outputs = ["y"]
[probabilities]
p = { output = "y", above = 3.7 }
[stop]
probability_error = 0.1
[execution]
workers = 2
"""
MODEL = """
import time
def y(a, b):
    with open("calls", "a") as log:
        print(a, b, file=log)
    time.sleep(0.05)
    return a + b
"""


def assert_as_by_hand(study, summary):
    by_hand = finish(study, study.parent / "by hand", lambda a, b: a + b).summary()
    assert summary == by_hand and summary["state"] == "converged"
    ours, theirs = (stored(study.parent / name)["aimed/design"] for name in ("study.uq", "by hand"))
    assert ours.identical(theirs)


@pytest.mark.slow
@pytest.mark.parametrize("runner", ["local", "dask"])
def test_on_one_machine(tmp_path, runner):
    study = write(tmp_path, study_toml=f'{STUDY}runner = "{runner}"', model_py=MODEL)
    assert_as_by_hand(study, run_campaign(study).summary())
    assert "about 1 in 2" in (tmp_path / "study.uq/report.html").read_text()


@needs("slurmctld")
def test_on_slurm(tmp_path, slurm):
    simulator = 'command = ["./s.sh", "{{ a + b }}"]'
    text = STUDY.replace('function = "model.py:y"', simulator) + 'runner = "slurm"'
    study = write(tmp_path, study_toml=text, s_sh='#!/bin/sh\necho "{\\"y\\": $1}" > outputs.json')
    assert_as_by_hand(study, run_campaign(study).summary())


@pytest.mark.slow
def test_after_kills_among_the_aimed_runs(tmp_path):
    study, calls = write(tmp_path, study_toml=STUDY, model_py=MODEL), tmp_path / "calls"
    for goal in (9, 13):
        with subprocess.Popen([*COMMAND, "run", study], env=marked(tmp_path)) as run:
            try:
                wait_for(lambda goal=goal: len(lines(calls)) >= goal)
            finally:
                run.kill()
        wait_for(lambda: not survivors(tmp_path), 20)
    summary = json.loads(command("run", study, "--json", cwd=tmp_path).stdout)
    assert_as_by_hand(study, summary)
    # Each kill may cost the two runs in flight.
    assert len(lines(calls)) <= summary["runs"]["done"] + 4
