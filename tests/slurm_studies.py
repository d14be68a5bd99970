"""A small study for the tests on SLURM, and ways to run and watch it."""

import os
import subprocess
from collections import Counter
from contextlib import contextmanager

import numpy as np
from helpers import COMMAND, TWO_INPUTS, lines, stored, write

# Runs wait until the file `go` exists.
SCRIPT = """
    #!/bin/sh
    echo $1 >> ../../../calls
    while [ ! -e ../../../go ]; do sleep 0.1; done
    echo "{\\"y\\": $2}" > outputs.json
"""
SIMULATOR = 'command = ["./s.sh", "{{ sample }}", "{{ a }}"]'


def study(folder, simulator=SIMULATOR, execution="", outputs='["y"]', **files):
    text = (
        f"{TWO_INPUTS}[design]\ngroup_size = 4\ninitial_groups = 2\n[stop]\nmax_runs = 8\n"
        f"[simulator]\n{simulator}\noutputs = {outputs}\n"
        f'[execution]\nrunner = "slurm"\n{execution}'
    )
    return write(folder, study_toml=text, **{"s_sh": SCRIPT} | files)


@contextmanager
def running(folder, name="run", **variables):
    with (folder / "log").open("a") as log:
        options = {"stdout": log, "stderr": log, "env": os.environ | variables}
        run = subprocess.Popen([*COMMAND, name, "study.toml"], cwd=folder, **options)
    try:
        yield run
    finally:
        run.kill()
        run.wait()


def calls(folder):
    return Counter(map(int, lines(folder / "calls")))


def assert_each_run_counts_once(folder):
    tree = stored(folder / "study.uq")
    assert tree["runs/attempts"].values.tolist() == [1] * 8
    np.testing.assert_array_equal(tree["outputs/y"], tree["design/x"][:, 0])


def stand_in(folder, name, script):
    """Put a script before one of SLURM's commands, which it can call as $REAL."""
    (folder / "bin").mkdir(exist_ok=True)
    real = os.environ["PATH"].split(":")[0] + f"/{name}"
    (folder / "bin" / name).write_text(f"#!/bin/sh\nREAL={real}\n{script}\n")
    (folder / "bin" / name).chmod(0o755)
    return f"{folder}/bin:{os.environ['PATH']}"


def log(folder):
    return (folder / "log").read_text()
