"""Runs on this machine that are spoilt by their surroundings, and not by the simulator."""

import errno
import os
import tempfile

import pytest
from helpers import TWO_INPUTS, attempt, cube, lines, stored, write

from prefect_uq import Study, run_campaign
from prefect_uq.simulators import run_record
from prefect_uq.simulators.disk_space import DiskFull

POINT = {"a": 0.5, "b": 0.5}
CANCELLED = "echo 'slurmstepd: error: *** STEP 41.0 ON n1 CANCELLED AT 10:00:00 ***' >&2"
has_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def study(folder, script):
    simulator = '[simulator]\ncommand = ["./s.sh"]\noutputs = ["y"]'
    return write(folder, study_toml=TWO_INPUTS + simulator, s_sh=f"#!/bin/sh\n{script}")


def test_a_run_whose_step_was_cancelled_is_made_again(tmp_path):
    script = f"""y=100; mkdir ../once 2> /dev/null && y=8 && {CANCELLED}
        echo "{{\\"y\\": $y}}" > outputs.json"""
    (outcome,) = attempt(study(tmp_path, script), tmp_path, POINT)
    assert outcome.values == {"y": 100}


def test_a_run_that_is_always_cut_short_fails_and_is_never_read_again(tmp_path):
    script = f"echo >> ../calls; {CANCELLED}; echo '{{\"y\": 8}}' > outputs.json"
    (outcome,) = attempt(study(tmp_path, script), tmp_path, POINT)
    assert (outcome.values, len(lines(tmp_path / "runs/calls"))) == (None, 3)
    assert "cut short 3 times" in outcome.message
    assert not run_record.read(tmp_path / "runs/000000").ran_to_its_end


@has_full_device
@pytest.mark.parametrize("script", ["exit 1", "echo '{\"y\": 12}' > outputs.json"])
def test_a_full_disk_spoils_a_run_even_if_the_solver_says_nothing(tmp_path, monkeypatch, script):
    """A file that was cut off may still read as a number."""
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "TemporaryFile", lambda dir: open("/dev/full", "wb"))  # noqa: SIM115
        with pytest.raises(DiskFull, match="No space left"):
            attempt(study(tmp_path, script), tmp_path, POINT)
    assert not (tmp_path / "runs/000000").exists()


@pytest.mark.slow
def test_a_functions_full_quota_counts_no_attempt(tmp_path, server):
    def model(a, b):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT), "scratch.bin")

    with pytest.raises(OSError, match="ran out of disk space"):
        run_campaign(Study(cube(), model, seed=0), tmp_path)
    assert not stored(tmp_path)["runs/attempts"].values.any()
