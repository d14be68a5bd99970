"""Real processes, really killed."""

import json
import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from helpers import (
    COMMAND,
    TWO_INPUTS,
    command,
    finish,
    lines,
    marked,
    stored,
    survivors,
    wait_for,
    write,
)

from prefect_uq import Study

SETTINGS = """
[design]
group_size = 4
initial_groups = 2
[surrogate]
method = "thin_plate"
[stop]
cv_error = 1e-9
max_runs = 64
[execution]
workers = 2
"""
MODEL = """
import time
def f(a, b):
    with open("calls", "a") as log:
        print(a, file=log)
    time.sleep(0.04)
    return abs(a - 0.3) * b
"""


@contextmanager
def running(folder):
    arguments = [*COMMAND, "run", "study.toml"]
    with subprocess.Popen(
        arguments, cwd=folder, env=marked(folder), stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


@pytest.mark.slow
def test_random_kills_end_in_the_uninterrupted_campaign(tmp_path, server):
    path = write(
        tmp_path, study_toml=f'{TWO_INPUTS}{SETTINGS}[simulator]\nfunction = "m.py:f"', m_py=MODEL
    )
    chance, calls = random.Random(0), tmp_path / "calls"
    signals = [signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM]
    for number in signals:
        goal = len(lines(calls)) + chance.randint(2, 6)
        with running(tmp_path) as run:
            wait_for(lambda goal=goal: len(lines(calls)) >= goal)
            time.sleep(chance.uniform(0, 0.15))
            run.send_signal(number)
            assert "Traceback" not in run.communicate(timeout=60)[1]
        assert run.returncode == (-9 if number == signal.SIGKILL else 130)
        wait_for(lambda: not survivors(tmp_path), 20)
    last = command("run", "study.toml", "--json", cwd=tmp_path)
    expected = finish(Study.from_file(path), tmp_path / "whole", lambda a, b: np.abs(a - 0.3) * b)
    assert (last.returncode, json.loads(last.stdout)) == (3, expected.summary())
    for group in ("design", "outputs", "convergence"):
        assert stored(tmp_path / "study.uq")[group].equals(stored(tmp_path / "whole")[group])
    assert len(lines(calls)) <= 64 + 2 * len(signals)


@pytest.mark.slow
def test_commands_that_outlive_a_kill_are_collected(tmp_path, cli):
    """On the temporary server, which must die with the campaign."""
    script = f"""
        #!/bin/sh
        echo $1 >> {tmp_path}/calls
        sleep 0.3
        while [ $1 = 2 -o $1 = 3 ] && [ ! -e {tmp_path}/go$1 ]; do sleep 0.05; done
        echo "{{\\"y\\": $2}}" > outputs.json
    """
    command = '["./s.sh", "{{ sample }}", "{{ a }}", "{{ b }}"]'
    simulator = f'[simulator]\ncommand = {command}\noutputs = ["y"]'
    path = write(tmp_path, study_toml=TWO_INPUTS + SETTINGS + simulator, s_sh=script)
    with running(tmp_path) as first:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 4)
        assert json.loads(cli("status", path, "--json")[1])["runs"] == {
            "done": 2,
            "failed": 0,
            "pending": 6,
        }
        status, _, error = cli("run", path)
        assert (status, f"in use by process {first.pid}" in error) == (2, True)
    wait_for(lambda: not any("prefect_uq" in " ".join(words) for words in survivors(tmp_path)), 20)
    (tmp_path / "go2").touch()
    wait_for((tmp_path / "study.uq/runs/000002/outputs.json").exists)
    with running(tmp_path) as second:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 8)
        (tmp_path / "go3").touch()
        error = second.communicate(timeout=120)[1]
    assert second.returncode == 0
    assert all(line[2] == line[5] == ":" for line in error.splitlines()), "only progress is printed"
    assert Counter(lines(tmp_path / "calls")) == Counter(map(str, range(8)))
    wait_for(lambda: not survivors(tmp_path), 2)


@pytest.mark.slow
def test_scheduler_signalling_every_process_fails_no_run(tmp_path, server):
    script = f"#!/bin/sh\necho $1 >> {tmp_path}/calls\nsleep 600"
    simulator = '[simulator]\ncommand = ["./s.sh"]\noutputs = ["y"]'
    write(tmp_path, study_toml=TWO_INPUTS + SETTINGS + simulator, s_sh=script)
    with running(tmp_path) as run:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 2)
        for child in reversed(psutil.Process(run.pid).children(recursive=True)):
            with suppress(ProcessLookupError):
                os.kill(child.pid, signal.SIGTERM)
        time.sleep(0.3)
        run.terminate()
        assert run.wait(60) == 130
    assert stored(tmp_path / "study.uq")["runs/status"].values.tolist() == [1] * 8
    wait_for(lambda: not survivors(tmp_path), 2)


def test_ctrl_c_that_prefect_turns_into_another_error_still_counts(
    tmp_path, cli, server, monkeypatch
):
    """Prefect's task engine raises this if the signal falls before it has made its task run."""

    def interrupted(*arguments):
        try:
            raise KeyboardInterrupt
        finally:
            raise ValueError("Task run is not set")

    monkeypatch.setattr("prefect_uq.flows.campaign.design", interrupted)
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"'
    status, _, error = cli("run", write(tmp_path, study_toml=study, m_py=MODEL))
    assert (status, "Interrupted" in error) == (130, True)
