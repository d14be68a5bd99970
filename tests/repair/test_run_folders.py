"""A kept folder gives a result only if it is that run's, and still as the run left it."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import TWO_INPUTS, attempt, contents, stored, wait_for, write

from prefect_uq import Campaign, CampaignError, revise
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Launch
from prefect_uq.slurm.script import batch_script

POINT = {"a": 0.25, "b": 0.5}
SIMULATOR = """[simulator]
command = ["sh", "-c", "echo y = {{ a }}e-3"]
outputs.y.regex = 'y = (\\S+)'
"""


@pytest.fixture
def study(tmp_path):
    return write(tmp_path, study_toml=re.sub(r"(?m)^seed.*\n", "", TWO_INPUTS) + SIMULATOR)


@pytest.fixture
def folder(study):
    """A campaign without a stated seed, with samples 0 and 1 done in their folders."""
    campaign, folder = Campaign(study), study.with_suffix(".uq")
    points = campaign.ask()[:2]
    outcomes = attempt(study, folder, *points.to_dict("records"))
    campaign.tell(points.assign(y=[float(outcome.values["y"]) for outcome in outcomes]))
    return folder


def cut(run):
    """Leave a number that lacks its exponent."""
    (run / "stdout.log").write_text((run / "stdout.log").read_text().removesuffix("e-3\n"))


def replace_by_another_campaigns(run):
    elsewhere = run.parents[2] / "other"
    attempt(run.parents[2] / "study.toml", elsewhere, POINT)
    shutil.rmtree(run)
    shutil.move(elsewhere / "runs/000000", run)


@pytest.mark.parametrize("harm", [cut, replace_by_another_campaigns])
def test_a_repair_takes_no_false_value(study, folder, harm):
    expected = stored(folder)["outputs/y"].values[0]
    harm(folder / "runs/000001")
    for name in ("samples.zarr/outputs/y/c/0", "journal", "checksums"):
        (folder / name).unlink()
    assert Campaign(study).retry() == [1]
    np.testing.assert_array_equal(stored(folder)["outputs/y"][:2], [expected, np.nan])


@pytest.mark.parametrize("harm", [cut, replace_by_another_campaigns])
def test_a_revision_takes_no_false_value(study, folder, harm):
    expected = stored(folder)["outputs/y"].values[:2]
    harm(folder / "runs/000001")
    study.write_text(study.read_text() + "outputs.z.regex = 'y += (\\S+)'\n")
    revise(study)
    np.testing.assert_array_equal(stored(folder)["outputs/y"][:2], expected)
    np.testing.assert_array_equal(stored(folder)["outputs/z"][:2], [expected[0], np.nan])


def test_a_resumed_run_whose_result_is_cut_is_made_again(study, tmp_path, caplog):
    attempt(study, tmp_path, POINT)
    cut(tmp_path / "runs/000000")
    (outcome,) = attempt(study, tmp_path, POINT)
    assert (outcome.values, outcome.attempt) == ({"y": 0.00025}, 1)
    assert "stdout.log has been cut from 12 to 8 bytes" in caplog.text


def test_an_earlier_file_does_not_stand_in_for_a_latest_that_is_gone(tmp_path):
    simulator = """[simulator]
    command = ["sh", "-c", "mkdir out; echo 1 > out/t1; echo 2 > out/t2"]
    outputs.y = { file = "out/t*", latest = true, regex = '(\\d)' }"""
    study = write(tmp_path, study_toml=TWO_INPUTS + simulator)
    attempt(study, tmp_path, POINT)
    (tmp_path / "runs/000000/out/t2").unlink()
    assert attempt(study, tmp_path, POINT)[0].values == {"y": 2}


@pytest.mark.slow
def test_a_command_that_outlives_its_campaign_notes_the_sizes(tmp_path):
    command = ["sh", "-c", "until [ -e go ]; do sleep 0.05; done; echo 1234 > result"]
    program = f"""if True:
        import pathlib
        from prefect_uq.simulators import run_record
        run_record.start(pathlib.Path({str(tmp_path)!r}), {command}, "", 60, None)"""
    subprocess.run([sys.executable, "-c", program], check=True)
    (tmp_path / "go").touch()
    wait_for(lambda: run_record.read(tmp_path).exit == 0)
    assert run_record.sizes_at_end(tmp_path)["result"] == 5


def test_a_batch_script_notes_the_sizes(tmp_path):
    (tmp_path / ".run").write_text('{"job": "uq-0"}\n')
    script = batch_script(tmp_path, "uq-0", Launch(["echo", "1234"]), [], None, "")
    # The script must ask no real cluster about its job.
    script = script.replace("scontrol", "true")
    subprocess.run(["bash", "-c", f"SLURM_JOB_ID=1\n{script}"], check=True)
    assert run_record.read(tmp_path).exit == 0
    assert run_record.sizes_at_end(tmp_path)["stdout.log"] == 5


def test_a_finished_run_of_other_inputs_is_set_aside(study, tmp_path, caplog):
    attempt(study, tmp_path, POINT)
    (outcome,) = attempt(study, tmp_path, POINT | {"a": 0.5})
    assert outcome.values == {"y": 0.0005}
    (kept,) = (tmp_path / "runs").glob("000000.abandoned-*")
    assert json.loads((kept / "inputs.json").read_text()) == POINT
    assert "holds finished runs of other inputs" in caplog.text


def test_the_advice_for_a_store_beyond_repair_keeps_the_runs(study, folder, tmp_path):
    for name in ("zarr.json", "runs/status/zarr.json"):
        (folder / "samples.zarr" / name).write_text("{}")
    with pytest.raises(CampaignError, match="finish that copy") as error:
        Campaign(study).retry()
    study.write_text(re.search(r"`(seed = \d+)`", str(error.value))[1] + "\n" + study.read_text())
    points = Campaign(study, new := tmp_path / "new.uq").ask()[:2]
    before = contents(shutil.move(folder / "runs", new / "runs"))
    outcomes = attempt(study, new, *points.to_dict("records"))
    assert [outcome.values["y"] for outcome in outcomes] == pytest.approx(list(points["a"] / 1000))
    assert contents(new / "runs") == before
