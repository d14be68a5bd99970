"""Formats 1 and 2 become format 3, and damage that they had is not given a checksum."""

import json
from hashlib import sha256

import pytest
from helpers import RELEASED_CAMPAIGNS, contents, stored, unpack

from prefect_uq import Campaign, CampaignError
from prefect_uq.repair.opening import examine

SAVED = [path.stem for path in sorted(RELEASED_CAMPAIGNS.glob("*.zip"))]


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_migration_finds_no_damage_and_gives_every_file_a_checksum(tmp_path, caplog, name):
    folder = unpack(name, tmp_path)
    Campaign(tmp_path / "study.toml").retry([])
    assert (stored(folder).attrs["format_version"], caplog.text) == (3, "")
    line, root = (folder / "checksums").read_text(), folder / "samples.zarr"
    assert (folder / "journal").read_text().partition("\n")[0] == line
    assert json.loads(line.partition(" ")[2])["files"] == {
        str(path.relative_to(root)): sha256(data).hexdigest()[:16]
        for path, data in contents(root).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1-ended", "format-2-aimed"])
@pytest.mark.parametrize(
    "key", ["outputs/y/c/0", "runs/status/c/0", "design/x/c/0/0", "design/x/zarr.json"]
)
@pytest.mark.parametrize("harm", ["deleted", "cut"])
def test_damage_from_before_the_migration_is_found(tmp_path, name, key, harm):
    folder, study = unpack(name, tmp_path), tmp_path / "study.toml"
    before, path = stored(folder), folder / "samples.zarr" / key
    path.unlink() if harm == "deleted" else path.write_bytes(path.read_bytes()[:-9])
    if not key.endswith("zarr.json"):
        with pytest.raises(CampaignError, match=key):
            Campaign(study).retry([])
    store, damage = examine(folder)
    assert key in damage.description()
    assert (store.latin.x == before["design/x"].values).all()
    done = before["runs/sample"][before["runs/status"] == 2].values.tolist()
    assert sorted(damage.lost_runs) == (done if key.startswith("outputs") else [])


@pytest.mark.parametrize("column", ["cv_error", "index_error", "surrogate"])
def test_a_lost_part_of_an_old_convergence_history_is_found(tmp_path, column):
    folder, key = unpack("format-1-ended", tmp_path), f"convergence/{column}/c/0/0"
    (folder / "samples.zarr" / key).unlink()
    assert f"{key} is missing" in examine(folder)[1].lost_results[0]


@pytest.mark.parametrize("name", ["format-1-ended", "format-2-aimed"])
def test_a_commit_that_a_release_left_unfinished_is_finished(tmp_path, caplog, name):
    folder = unpack(name, tmp_path)
    before, moves = stored(folder), {}
    (folder / ".staging").mkdir()
    for k, key in enumerate(["samples.zarr/outputs/y/c/0", "samples.zarr/zarr.json", "journal"]):
        moves[key] = f"{'a' * 32}-{k}"
        (folder / key).rename(folder / ".staging" / moves[key])
    (folder / ".staging/manifest.json").write_text(json.dumps(moves))
    Campaign(tmp_path / "study.toml").retry([])
    assert stored(folder)["outputs"].identical(before["outputs"])
    assert (caplog.text, (folder / ".staging").exists()) == ("", False)
