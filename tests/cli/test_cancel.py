"""The cancel command on this machine. The tests on SLURM cover its jobs."""

import json
import socket
import subprocess
import time

import pytest
from helpers import TWO_INPUTS, wait_for, write

from prefect_uq.simulators import run_record
from prefect_uq.simulators.processes import end_groups

STUDY = f'{TWO_INPUTS}[simulator]\ncommand = ["sleep", "60"]\noutputs = ["y"]'


@pytest.mark.parametrize("text", [STUDY, "[inputs"], ids=["sound study", "half edited"])
def test_a_command_that_outlived_its_coordinator_is_ended(tmp_path, cli, text):
    (folder := tmp_path / "study.uq/runs/000003").mkdir(parents=True)
    process = run_record.start(folder, ["sleep", "60"], "identity", None, None)
    try:
        wait_for(lambda: run_record.read(folder).pid)
        status, out, _ = cli("cancel", write(tmp_path, study_toml=text))
        assert (status, out.startswith("Cancelled 1 local run.")) == (0, True)
        assert process.wait(10) < 0
    finally:
        if process.poll() is None:
            end_groups([process.pid])
    assert not run_record.read(folder).ran_to_its_end


def test_a_process_that_only_has_a_recorded_id_is_left_alone(tmp_path, cli, monkeypatch):
    """Where there are no file locks, nothing but the id suggests that the run is going on."""
    (folder := tmp_path / "study.uq/runs/000003").mkdir(parents=True)
    monkeypatch.setattr(run_record, "is_running", lambda folder: True)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as other:
        head = json.dumps({"host": socket.gethostname(), "started": time.time()})
        (folder / ".run").write_text(f"{head}\npid {other.pid}\n")
        status, out, _ = cli("cancel", write(tmp_path, study_toml=STUDY))
        assert (status, out.startswith("Nothing is queued"), other.poll()) == (0, True, None)


def test_without_a_campaign_nothing_is_created(tmp_path, cli):
    assert cli("cancel", write(tmp_path, study_toml=STUDY))[0] == 0
    assert cli("cancel", write(tmp_path, study_toml="[inputs"))[0] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]
