"""What is rebuilt from where, what is refused, and what `retry` then does."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, contents, evaluate, manual, stored, unpack, write

from prefect_uq import Campaign, CampaignError
from prefect_uq.campaign.loop import Loop
from prefect_uq.repair.opening import examine, open_to_read
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.runs import DONE

Y = "samples.zarr/outputs/y/c/0"


@pytest.fixture
def study(tmp_path):
    return write(tmp_path, study_toml=f'{TWO_INPUTS}[simulator]\noutputs = ["y"]')


@pytest.fixture
def folder(study):
    """A campaign with samples 0 to 3 done."""
    tell(Campaign(study), 4)
    return study.with_suffix(".uq")


def tell(campaign, runs):
    campaign.tell(evaluate(lambda a, b: a + b, campaign.ask()[:runs]))


def journal_only(study, samples):
    """Record y = sample, and stop before the arrays are saved, as a kill would."""
    with (loop := Loop(study)).writing():
        loop.record([Outcome(k, 1, {"y": np.array(float(k))}) for k in samples])


@pytest.mark.parametrize("command", ["status", "report", "export -o runs.csv", "ask", "revise"])
def test_commands_name_the_file_and_its_runs_and_change_nothing(study, folder, cli, command):
    (folder / Y).unlink()
    before = contents(folder)
    status, _, error = cli(command.split()[0], study, *command.split()[1:])
    assert status == 1
    assert f"{Y} is missing. It held `y` for samples 0 to 3." in error
    assert "`prefect-uq retry STUDY`" in error
    assert contents(folder) == before


def test_retry_queues_the_lost_runs_and_keeps_the_journals_and_the_damaged_file(study, folder, cli):
    Campaign(study).retry([2])
    journal_only(study, [2, 4])
    (folder / Y).write_bytes(b"remains")
    status, printed, _ = cli("retry", study)
    assert (status, "Queued 3 runs: sample 0, 1, 3." in printed) == (0, True), printed
    np.testing.assert_array_equal(stored(folder)["outputs/y"][:5], [np.nan, np.nan, 2, np.nan, 4])
    assert list(contents(folder / "damaged").values()) == [b"remains"]
    assert Campaign(study).ask().index[:4].tolist() == [0, 1, 3, 5]


def test_a_writer_stores_what_it_rebuilds(study, folder, caplog):
    before = contents(folder / "samples.zarr")
    shutil.rmtree(folder / "samples.zarr/design")
    Campaign(study).ask()
    assert contents(folder / "samples.zarr") == before
    assert "design/x/c/0/0 is missing. It is rebuilt from the seed" in caplog.text
    assert not examine(folder)[1]


def test_outputs_are_read_again_from_kept_run_folders(tmp_path):
    folder, campaign = unpack("format-1-commands", tmp_path), Campaign(tmp_path / "study.toml")
    campaign.retry([])
    before = contents(folder / "samples.zarr")
    for name in (Y, "samples.zarr/outputs/path/c/0/0"):
        (folder / name).unlink()
    assert Campaign(tmp_path / "study.toml").retry([]) == []
    assert contents(folder / "samples.zarr") == before


@pytest.mark.parametrize("fate", ["deleted", "edited"])
def test_run_folders_that_are_gone_or_edited_give_no_value(tmp_path, fate):
    folder, campaign = unpack("format-1-commands", tmp_path), Campaign(tmp_path / "study.toml")
    campaign.retry([])
    before = stored(folder)
    (folder / Y).unlink()
    if fate == "deleted":
        shutil.rmtree(folder / "runs/000003")
    else:
        (folder / "runs/000003/outputs.json").write_text('{"y": 7, "path": [1, 2, 3]}')
    # The checksum shows that some folder was edited, but not which.
    lost = [3] if fate == "deleted" else np.flatnonzero(before["runs/status"] == DONE).tolist()
    assert campaign.retry() == lost
    expected = before["outputs/y"].values
    expected[lost] = np.nan
    np.testing.assert_array_equal(stored(folder)["outputs/y"], expected)


@pytest.mark.parametrize("name", ["outputs/y/c/0", "design/x/c/0/0"])
def test_lost_imports_can_be_imported_again(study, folder, name):
    runs = pd.DataFrame({"a": [0.1, 0.6], "b": [0.3, 0.8], "y": [0.4, 1.4]})
    Campaign(study).import_runs(runs)
    (folder / "samples.zarr/imported" / name).unlink()
    (folder / "samples.zarr/imported/design/unit/c/0/0").unlink()
    with pytest.raises(CampaignError, match="Import them again"):
        Campaign(study).ask()
    assert Campaign(study).retry() == []
    assert Campaign(study).import_runs(runs) == 2
    assert open_to_read(folder).count(DONE) == 6


def test_damage_during_a_campaign_is_not_stored_as_data(study, folder):
    tell(campaign := Campaign(study), 1)
    (folder / Y).unlink()
    with pytest.raises(CampaignError, match=f"{Y}: is missing"):
        tell(campaign, 1)
    # The result that met the damage was in the journal already.
    assert campaign.retry() == [0, 1, 2, 3, 4]
    assert open_to_read(folder).samples(DONE) == [5]


def test_a_chunk_from_an_earlier_time_is_noticed(study, folder):
    earlier = (folder / Y).read_bytes()
    tell(Campaign(study), 1)
    (folder / Y).write_bytes(earlier)
    with pytest.raises(CampaignError, match=f"{Y} has changed"):
        open_to_read(folder)


def test_a_journal_from_an_earlier_time_is_ignored(study, folder, caplog):
    journal_only(study, [4])
    earlier = (folder / "journal").read_bytes()
    Campaign(study).retry([4])
    (folder / "journal").write_bytes(earlier)
    assert open_to_read(folder).samples(DONE) == [0, 1, 2, 3]
    assert "journal is from another time" in caplog.text


def test_a_stray_chunk_is_not_read(study, folder, caplog):
    stray = folder / "samples.zarr/runs/duration/c/0"
    stray.parent.mkdir()
    shutil.copy(folder / Y, stray)
    assert np.isnan(open_to_read(folder).latin.notes("duration", np.arange(4))).all()
    assert "duration/c/0 does not belong to the store" in caplog.text


def test_a_changed_record_costs_only_its_run(study, folder, caplog):
    journal_only(study, [4, 5, 6])
    journal = folder / "journal"
    journal.write_bytes(journal.read_bytes().replace(b'"y": 5.0', b'"y": 7.0'))
    assert open_to_read(folder).samples(DONE) == [0, 1, 2, 3, 4, 6]
    assert "line 3, is damaged. It held the result of what seems to be sample 5" in caplog.text


def test_a_record_cut_short_by_a_kill_is_no_damage(study, folder):
    journal_only(study, [4, 5])
    journal = folder / "journal"
    journal.write_bytes(journal.read_bytes()[:-20])
    store, damage = examine(folder)
    assert (store.samples(DONE), bool(damage)) == ([0, 1, 2, 3, 4], False)


def test_without_any_checksums_the_user_decides(study, folder):
    before = stored(folder)
    for name in ("journal", "checksums"):
        (folder / name).unlink()
    with pytest.raises(CampaignError, match="no stored value can be checked"):
        Campaign(study).ask()
    assert Campaign(study).retry() == []
    assert stored(folder).identical(before)
    assert not examine(folder)[1]


def test_a_store_that_is_gone_is_not_taken_for_a_new_campaign(study, folder, cli):
    shutil.rmtree(folder / "samples.zarr")
    status, _, error = cli("ask", study)
    assert (status, "Restore the whole folder from a copy" in error) == (1, True)
    assert not (folder / "samples.zarr").exists()


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("later/observed/values", "It held results"),
        ("design/load", "is damaged in samples.zarr/design/load"),
        ("runs/node", "is damaged in samples.zarr/runs/node"),
        ("outputs/case", "is damaged in samples.zarr/outputs/case"),
    ],
)
def test_arrays_that_repairs_know_nothing_of_are_checked_too(study, folder, path, message):
    with (loop := Loop(study)).writing():
        loop.store.tree.put(path, ["case"], [1.0, 2.0])
        loop.save()
    tell(Campaign(study), 1)
    assert stored(folder)[path].values.tolist() == [1, 2]
    (folder / f"samples.zarr/{path}/zarr.json").unlink()
    assert open_to_read(folder).tree.array(path)[:].tolist() == [1, 2]
    (folder / f"samples.zarr/{path}/c/0").unlink()
    with pytest.raises(CampaignError, match=message):
        open_to_read(folder, needs_results=True)


@pytest.mark.slow
def test_a_reader_takes_no_commit_for_damage(tmp_path):
    campaign = Campaign(manual(design={"size": 64}), tmp_path)
    results = evaluate(lambda a, b: a + b, campaign.ask())
    campaign.tell(results[:1])
    counts = set()
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [campaign.tell(results[k : k + 1]) for k in range(1, 64)])
        while not writing.done():
            store, damage = examine(tmp_path)
            done = np.array(store.samples(DONE))
            assert not damage
            np.testing.assert_array_equal(store.values("y", done)[:, 0], results.y[done])
            counts.add(len(done))
    writing.result()
    assert len(counts) > 3


@pytest.mark.slow
def test_run_on_a_damaged_store(tmp_path, cli, server):
    folder, study = unpack("format-1-ended", tmp_path), tmp_path / "study.toml"
    status, printed, _ = cli("run", study, "--json")
    assert status == 0
    before = stored(folder)["outputs"]
    (folder / "samples.zarr/runs/status/c/0").unlink()
    assert cli("run", study, "--json")[:2] == (0, printed)
    (folder / Y).unlink()
    status, _, error = cli("run", study)
    assert (status, f"{Y} is missing" in error, "Traceback" in error) == (1, True, False)
    assert [cli(command, study)[0] for command in ("retry", "run")] == [0, 0]
    assert stored(folder)["outputs"].equals(before)
