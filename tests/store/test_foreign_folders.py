"""A campaign folder from someone else changes nothing outside itself."""

import json
import os

import pytest
from helpers import TWO_INPUTS, contents, evaluate, stored, write

from prefect_uq import Campaign, InputError
from prefect_uq.campaign.session import open_session
from prefect_uq.flows.server_launch import TemporaryServer
from prefect_uq.store.checksums import to_line
from prefect_uq.store.outcome import Outcome

STUDY = f"""{TWO_INPUTS}
[simulator]
command = ["sh", "-c", "echo '{{\\"y\\": '$0'}}' > outputs.json # $1", "{{{{ a }}}}", "{{{{ b }}}}"]
outputs = ["y"]
"""
STAGED = "0" * 32


@pytest.fixture
def mine(tmp_path):
    """A folder of the user's own files, which must be the same after the test."""
    folder = tmp_path / "mine"
    for name in ("thesis.txt", "function.log", "prefect-server.log", "c/0", "000001/notes.txt"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
    before = contents(folder), set(folder.rglob("*"))
    yield folder
    assert (contents(folder), set(folder.rglob("*"))) == before


@pytest.fixture
def study(tmp_path):
    return write(tmp_path, study_toml=STUDY)


@pytest.fixture
def folder(study):
    """A campaign whose first run is done."""
    tell_one(study)
    return study.with_suffix(".uq")


def tell_one(study):
    campaign = Campaign(study)
    campaign.tell(evaluate(lambda a, b: a, campaign.ask()[:1]))


def done(folder):
    return int((stored(folder)["runs/status"] == 2).sum())


def run_one(study, accept_change=False, record=True):
    """Make the next run as the flow does."""
    with open_session(study, None, 1, accept_change) as session:
        session.loop.design()
        outcome = session.simulator.run(session.jobs(session.wanted()[:1])[0])
        assert outcome.values, outcome.message
        if record:
            session.record([outcome])
            session.save()


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    "name", ["report.html", "journal", "checksums", "samples.zarr/runs/status/c/0"]
)
def test_a_linked_file_is_replaced(study, folder, tmp_path, cli, name, link):
    path, outside = folder / name, tmp_path / "outside"
    path.touch()
    before = path.rename(outside).read_bytes()
    link(outside, path)
    tell_one(study)
    assert cli("report", study)[0] == 0
    assert (outside.read_bytes(), done(folder)) == (before, 2)
    assert not path.samefile(outside)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_linked_lock_is_refused(study, folder, mine, link):
    (folder / "lock").unlink()
    link(mine / "thesis.txt", folder / "lock")
    with pytest.raises(InputError, match="lock: is not an ordinary file"):
        tell_one(study)


@pytest.mark.parametrize("name", ["samples.zarr", "samples.zarr/runs", "samples.zarr/outputs/y/c"])
def test_the_store_writes_through_no_linked_folder(study, folder, tmp_path, name):
    before = contents((folder / name).rename(outside := tmp_path / "outside"))
    (folder / name).symlink_to(outside)
    with pytest.raises(InputError, match=f"{name}: is a link"):
        tell_one(study)
    assert contents(outside) == before
    (folder / name).unlink()
    outside.rename(folder / name)
    # The result was safe in the journal.
    Campaign(study).ask()
    assert done(folder) == 2


def test_a_linked_staging_folder_is_only_unlinked(study, folder, mine):
    (folder / ".staging").symlink_to(mine)
    tell_one(study)
    assert done(folder) == 2


MOVES = {
    "deletes above": {"../mine/thesis.txt": None},
    "deletes by an absolute path": {"{mine}/thesis.txt": None},
    "deletes by a detour": {"samples.zarr/../../mine/thesis.txt": None},
    "overwrites": {"../mine/thesis.txt": f"{STAGED}-0"},
    "takes away": {"samples.zarr/taken": "../../mine/thesis.txt"},
    "installs a link": {"samples.zarr/in": f"{STAGED}-1", "samples.zarr/in/thesis.txt": None},
    "installs a folder": {"samples.zarr/in": f"{STAGED}-2", "samples.zarr/in/to/thesis.txt": None},
    "is no mapping": [1],
}


def stage(folder, mine, moves, is_released_form=False):
    staging = folder / ".staging"
    (staging / f"{STAGED}-2").mkdir(parents=True)
    (staging / f"{STAGED}-0").write_text("theirs")
    (staging / f"{STAGED}-1").symlink_to(mine)
    (staging / f"{STAGED}-2/to").symlink_to(mine)
    text = json.dumps(moves).replace("{mine}", str(mine))
    line = to_line({"commit": 99, "moves": json.loads(text)})
    (staging / "manifest.json").write_bytes(text.encode() if is_released_form else line)


@pytest.mark.parametrize(
    ("case", "is_released_form"), [*((case, False) for case in MOVES), ("deletes above", True)]
)
def test_a_manifest_that_reaches_outside_is_ignored(
    study, folder, mine, caplog, case, is_released_form
):
    stage(folder, mine, MOVES[case], is_released_form)
    tell_one(study)
    assert "manifest.json is damaged or names other files" in caplog.text
    assert done(folder) == 2


def test_a_manifest_does_not_reach_through_a_link(study, folder, mine):
    (folder / "samples.zarr/in").symlink_to(mine)
    stage(folder, mine, {"samples.zarr/in/thesis.txt": None})
    with pytest.raises(InputError, match="in: is a link"):
        tell_one(study)


def test_checksums_cannot_name_a_file_outside(study, folder, mine, caplog):
    inventory = json.loads((folder / "checksums").read_text().partition(" ")[2])
    inventory["commit"] += 1
    inventory["files"]["../../mine/thesis.txt"] = inventory["files"]["zarr.json"]
    (folder / "checksums").write_bytes(to_line(inventory))
    tell_one(study)
    assert "checksums is missing or damaged" in caplog.text


@pytest.mark.parametrize("linked", ["folder", "files"])
def test_logs_are_not_written_through_links(study, folder, mine, linked):
    logs, names = folder / "logs", ("function.log", "prefect-server.log")
    if linked == "files":
        logs.mkdir()
        for name in names:
            (logs / name).symlink_to(mine / name)
    else:
        logs.symlink_to(mine)
    with open_session(study, None, 1, False) as session:
        session.record([Outcome(1, 1, None, "failed", log="printed\n")])
    assert (logs / "function.log").read_text().endswith("printed\n")
    if linked == "folder":
        logs.rename(folder / "earlier")
        logs.symlink_to(mine)
    server = TemporaryServer({})
    try:
        server.serve(logs)
    finally:
        server.log = None
        server.stop()
    assert not (logs / "prefect-server.log").samefile(mine / "prefect-server.log")


def test_a_linked_run_folder_is_refused(study, folder, mine):
    (folder / "runs").mkdir()
    (folder / "runs/000001").symlink_to(mine)
    with pytest.raises(InputError, match="000001: is a link"):
        run_one(study)


def test_runs_linked_to_the_users_own_folders_are_refused(study, folder, mine):
    (folder / "runs").symlink_to(mine)
    with pytest.raises(InputError, match="where 000001 was not made for this campaign"):
        run_one(study)


def test_runs_linked_to_those_of_another_campaign_are_refused(study, tmp_path):
    run_one(write(tmp_path, other_toml=STUDY.replace("seed = 1", "seed = 2")))
    before = contents(runs := tmp_path / "other.uq/runs")
    (tmp_path / "study.uq").mkdir()
    (tmp_path / "study.uq/runs").symlink_to(runs)
    with pytest.raises(InputError, match="where 000000 was not made for this campaign"):
        run_one(study)
    assert contents(runs) == before


def test_runs_linked_to_nothing_are_refused(study, folder, tmp_path):
    (folder / "runs").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match="gone, where there is no folder"):
        run_one(study)


def test_a_linked_campaign_with_its_runs_in_scratch_space_works(study, tmp_path, cli):
    folder, scratch = tmp_path / "project", tmp_path / "scratch"
    folder.mkdir()
    (scratch / "20260101").mkdir(parents=True)
    (tmp_path / "study.uq").symlink_to(folder)
    (folder / "runs").symlink_to(scratch)
    run_one(study)
    # A kill leaves a finished run that is not recorded, first of this simulator...
    run_one(study, record=False)
    run_one(study)
    # ...and then of an earlier version of it.
    run_one(study, record=False)
    study.write_text(STUDY.replace("# $1", "# changed $1"))
    run_one(study, accept_change=True)
    names = [name.partition("-")[0] for name in sorted(os.listdir(scratch))]
    assert names == ["000000", "000001", "000002", "000002.abandoned", "20260101"]
    assert (done(folder), cli("report", study)[0]) == (3, 0)


@pytest.mark.slow
def test_run_refuses_a_foreign_run_folder_plainly(study, folder, mine, cli, server):
    (folder / "runs").symlink_to(mine)
    status, _, error = cli("run", study, "--workers", "1")
    assert status == 2
    assert "where 000001 was not made for this campaign" in error
    assert "Traceback" not in error
