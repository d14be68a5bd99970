"""Sites that a one-node SLURM cannot stand for. Scripts take the place of its commands."""

import os

import pytest
from helpers import lines, write
from slurm_studies import study

from prefect_uq.slurm import following, pacing, polling


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Return a function that installs the commands. Each logs its arguments under its name."""
    for module in (pacing, polling):
        monkeypatch.setattr(module, "SHORTEST_WAIT", 0.01)
    monkeypatch.setattr(following, "_LATE_FILE_SECONDS", 0)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    (tmp_path / "bin").mkdir()

    def install(**scripts):
        for name, script in ({"scontrol": "exit 1", "sacct": "exit 1"} | scripts).items():
            text = f'#!/bin/sh\ncd {tmp_path}\necho "$@" >> {name}\n{script}'
            write(tmp_path, new_sh=text).rename(tmp_path / "bin" / name)

    return install


def test_a_job_that_squeue_never_lists_is_neither_repeated_nor_robbed(tmp_path, site, cli):
    site(sbatch="echo Submitted batch job 7", squeue="", scancel="")
    status, _, error = cli("check", study(tmp_path))
    assert (status, "name it in slurm.clusters" in error) == (1, True)
    assert (len(lines(tmp_path / "sbatch")), lines(tmp_path / "scancel")) == (1, [])
    assert (tmp_path / "study.check/000000/job.sh").exists()


@pytest.mark.slow
def test_a_job_that_is_held_after_a_failed_launch_is_replaced(tmp_path, site, cli):
    site(
        sbatch="""
            for word; do case $word in --job-name=*) echo "${word#*=}" > name ;; esac; done
            [ -e scancel ] && SLURM_JOB_ID=8 bash "$word"
            echo Submitted batch job $((6 + $(wc -l < sbatch)))
        """,
        squeue='[ -e scancel ] || echo "7|PENDING|launch failed requeued held|$(cat name)"',
        scancel="",
    )
    status, out, _ = cli(
        "check", study(tmp_path, s_sh="#!/bin/sh\necho '{\"y\": 3}' > outputs.json")
    )
    assert (status, "y = 3" in out, lines(tmp_path / "scancel")) == (0, True, ["--quiet 7"])


def test_calls_are_limited_however_many_jobs_end():
    limit = pacing.RateLimit(burst=3, seconds=100)
    waits = []
    for _ in range(5):
        waits.append(limit.wait())
        limit.count_call()
    assert waits == pytest.approx([0, 0, 0, 100, 200], abs=20)
