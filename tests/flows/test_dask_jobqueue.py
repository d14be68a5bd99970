"""Dask workers in batch jobs, on a real SLURM."""

import json
import os
import shlex
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import COMMAND, TWO_INPUTS, lines, needs, stored, wait_for, write

on_slurm = needs("slurmctld")
SCRIPT = """
    #!/bin/sh
    echo $1 >> ../../../calls
    while [ ! -e ../../../go ]; do sleep 0.1; done
    echo "{\\"y\\": $2}" > outputs.json
"""
STUDY = f"""{TWO_INPUTS}
[design]
group_size = 4
initial_groups = 2
[simulator]
command = ["./s.sh", "{{{{ sample }}}}", "{{{{ a }}}}"]
outputs = ["y"]
timeout = 900
[execution]
runner = "dask"
cluster_class = "dask_jobqueue.SLURMCluster"
cluster_kwargs.memory = "4GB"
cluster_kwargs.scheduler_options = {{ host = "127.0.0.1", dashboard = false }}
"""


@contextmanager
def running(folder, slurm, execution):
    """The scheduler must share the jobs' network, and so must its temporary Prefect server."""
    write(folder, study_toml=STUDY + execution, s_sh=SCRIPT)
    arguments = [*slurm.inside, *COMMAND, "run", "study.toml", "--json"]
    with (folder / "log").open("w") as log:
        run = subprocess.Popen(
            arguments, cwd=folder, stdout=subprocess.PIPE, stderr=log, env=os.environ
        )
    try:
        yield run
    finally:
        run.kill()
        run.communicate()


@on_slurm
@pytest.mark.parametrize(
    ("option", "words"),
    [
        ('queue = "nowhere"', "invalid partition specified: nowhere"),
        ('python = "/bin/false"', "ended before any run finished"),
    ],
)
def test_jobs_that_cannot_work_stop_the_campaign(tmp_path, slurm, option, words):
    with running(
        tmp_path, slurm, f"workers = 2\ncluster_kwargs.cores = 1\ncluster_kwargs.{option}"
    ) as run:
        assert run.wait(120) == 1
    log = (tmp_path / "log").read_text()
    assert (words in log, "Traceback" in log) == (True, False)


@on_slurm
@pytest.mark.parametrize(
    "execution",
    [
        "workers = 2\ncluster_kwargs.cores = 2",
        "cluster_kwargs.cores = 1\ncluster_kwargs.n_workers = 2",
        "cluster_kwargs.cores = 1\nadapt_kwargs = { minimum = 0, maximum = 2 }",
    ],
    ids=["two workers in a job", "fixed size", "adaptive"],
)
def test_expired_jobs_are_replaced_and_fail_no_run(tmp_path, slurm, execution):
    with running(tmp_path, slurm, execution) as run:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 2)
        first = [job for job, _ in slurm.jobs(tmp_path)]
        # SLURM ends a job in the same way when it is cancelled as when its time is up.
        slurm.call("scancel", *first)
        wait_for(lambda: len(lines(tmp_path / "calls")) == 4)
        (tmp_path / "go").touch()
        summary = json.loads(run.communicate(timeout=180)[0])
    assert summary["runs"] == {"done": 8, "failed": 0, "pending": 0}
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert stored(tmp_path / "study.uq")["runs/attempts"].values.tolist() == [1] * 8
    assert len(slurm.jobs(tmp_path)) == 2 * len(first)
    wait_for(lambda: not slurm.jobs(tmp_path, "PENDING,RUNNING"), 30)


@on_slurm
def test_jobs_connect_with_private_keys_and_cancel_ends_them(tmp_path, slurm, cli):
    folder = tmp_path / "a folder's name"
    folder.mkdir()
    # The node has room for one of these jobs, so the other stays in the queue.
    execution = "workers = 2\ncluster_kwargs.cores = 1\ncluster_kwargs.job_cpu = 12"
    with running(folder, slurm, execution):
        wait_for(lambda: lines(folder / "calls"))
        script = slurm.call("scontrol", "write", "batch_script", slurm.jobs(folder)[0][0], "-")
        words = shlex.split(script.splitlines()[-1])
        key = Path(words[words.index("--tls-key") + 1])
        assert any(word.startswith("tls://127.0.0.1:") for word in words)
        assert key.is_relative_to(folder / "study.uq") and key.stat().st_mode & 0o077 == 0
    assert slurm.jobs(folder, "PENDING,RUNNING")
    status, out, _ = cli("cancel", folder / "study.toml")
    assert (status, out.startswith("Cancelled")) == (0, True)
    wait_for(lambda: not slurm.jobs(folder, "PENDING,RUNNING"), 30)
