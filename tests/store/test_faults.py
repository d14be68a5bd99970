"""A fault at every write of a small campaign that doubles its design."""

import errno
import json
import os
import shutil
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from helpers import contents, cube, evaluate, manual, stored, unpack
from scipy import stats

from prefect_uq import Campaign, revise
from prefect_uq.store import commit
from prefect_uq.store.folder import stored_format

TABLES = {
    "design": {"group_size": 4, "initial_groups": 2, "optimization": "none"},
    "surrogate": {"method": "thin_plate"},
    "stop": {"cv_error": 1e-9, "max_runs": 12},
}
STUDY = manual(**TABLES)


@pytest.fixture
def tmp_path():
    """A folder in memory where there is one, since these tests call fsync thousands of times."""
    with TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as name:
        yield Path(name)


def drive(campaign, told):
    while len(points := campaign.ask()[:4]):
        assert not set(points.index) & set(told), "a recorded run was asked for again"
        campaign.tell(evaluate(lambda a, b: np.sin(4 * a) * b, points))
        told.extend(points.index)


@contextmanager
def before_each_write(fault):
    """Call `fault` before each change to the disk, and halfway through each write of data."""
    busy = []

    def guard():
        if not busy:
            busy.append(True)
            try:
                fault()
            finally:
                busy.pop()

    def wrap(real):
        def call(*arguments, **options):
            guard()
            return real(*arguments, **options)

        return call

    def write(descriptor, data, real=os.write):
        written = real(descriptor, data[: len(data) // 2])
        guard()
        return written + real(descriptor, data[written:])

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "replace", "unlink", "rmdir", "mkdir", "pwrite", "ftruncate"):
            patch.setattr(os, name, wrap(getattr(os, name)))
        patch.setattr(os, "write", write)
        yield


def disk_full_after(writes):
    made = count()

    def fault():
        if next(made) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")

    return fault


def fingerprint(folder):
    return frozenset(
        (p.relative_to(folder), data) for p, data in contents(folder).items() if p.name != "lock"
    )


def lay_out(image, folder):
    folder.mkdir()
    for name, data in image:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


@pytest.mark.slow
def test_kill_at_every_write(tmp_path):
    live, told, images = tmp_path / "live", [], {}

    def photograph():
        # What is on disk at this instant is what a kill would leave.
        if live.exists():
            images.setdefault(fingerprint(live), list(told))

    with before_each_write(photograph):
        drive(Campaign(STUDY, live), told)
    expected, opened, resumed = stored(live), set(), set()
    assert len(images) > 300
    for image, acknowledged in images.items():
        lay_out(image, folder := tmp_path / "killed")
        zarr = folder / "samples.zarr"
        if (zarr / "zarr.json").exists() and (seen := fingerprint(zarr)) not in opened:
            opened.add(seen)
            if "runs" in (tree := stored(folder)).children:
                done = np.flatnonzero(tree["runs/status"] == 2)
                np.testing.assert_array_equal(tree["outputs/y"][done], expected["outputs/y"][done])
        campaign = Campaign(STUDY, folder)
        commit.recover(folder)
        # Recovery leads many images to the same bytes, which need resuming only once.
        if (state := (fingerprint(folder), len(acknowledged))) not in resumed:
            resumed.add(state)
            drive(campaign, acknowledged)
            assert stored(folder).equals(expected)
        shutil.rmtree(folder)


@pytest.mark.slow
def test_full_disk_then_the_same_object_goes_on(tmp_path):
    writes = count()
    with before_each_write(lambda: next(writes)):
        drive(Campaign(STUDY, tmp_path / "whole"), [])
    for at in np.linspace(2, next(writes) - 3, 12).astype(int):
        told, campaign = [], Campaign(STUDY, tmp_path / str(at))
        with before_each_write(disk_full_after(at)), pytest.raises(OSError, match="No space"):
            drive(campaign, told)
        drive(campaign, told)
        assert stored(tmp_path / str(at)).equals(stored(tmp_path / "whole"))


@pytest.mark.parametrize("name", ["format-1-interrupted", "format-1-ended"])
@pytest.mark.slow
def test_migration_is_one_commit_that_survives_a_fault_at_every_write(tmp_path, cli, name):
    live, study, images = unpack(name, tmp_path), tmp_path / "study.toml", []
    original = fingerprint(live)
    released = cli("status", study, "--json")[1]
    with before_each_write(lambda: images.append(fingerprint(live))):
        Campaign(study).retry([])
    expected, formats = stored(live), set()
    assert (expected.attrs["format_version"], expected.attrs["revision"]) == (3, 0)
    assert {"surrogates", "revisions"} <= set(expected.children)
    for image in set(images):
        lay_out(image, folder := tmp_path / "killed")
        formats.add(stored_format(folder))
        assert json.loads(cli("status", study, "--dir", folder, "--json")[1]) == json.loads(
            released
        )
        if stored_format(folder) == 1:
            commit.recover(folder)
            assert fingerprint(folder) == original
        Campaign(study, folder).retry([])
        assert stored(folder).identical(expected)
        shutil.rmtree(folder)
    assert formats == {1, 3}

    for at in range(0, len(images), 3):
        lay_out(original, folder := tmp_path / f"full-{at}")
        campaign = Campaign(study, folder)
        with before_each_write(disk_full_after(at)), pytest.raises(OSError, match="No space"):
            campaign.retry([])
        campaign.retry([])
        assert stored(folder).identical(expected)


@pytest.mark.slow
def test_a_revision_is_one_commit_that_survives_a_fault_at_every_write(tmp_path):
    live, images = tmp_path / "live", []
    drive(Campaign(STUDY, live), [])
    original, before = fingerprint(live), stored(live)
    edited = manual(cube() | {"b": stats.uniform(0, 0.5)}, **TABLES)
    with before_each_write(lambda: images.append(fingerprint(live))):
        revise(edited, live)
    expected, recovered = stored(live), {}
    for image in set(images):
        lay_out(image, folder := tmp_path / "killed")
        commit.recover(folder)
        if (state := fingerprint(folder)) not in recovered:
            recovered[state] = stored(folder).attrs["revision"]
        shutil.rmtree(folder)
    assert [image for image, revision in recovered.items() if revision == 0] == [original]
    for k, image in enumerate(recovered):
        lay_out(image, folder := tmp_path / f"resumed-{k}")
        revise(edited, folder)
        Campaign(edited, folder).result()
        assert stored(folder).equals(expected)
        assert stored(folder)["revisions/0/outputs"].equals(before["outputs"])

    for at in np.linspace(3, len(images) - 3, 5).astype(int):
        lay_out(original, folder := tmp_path / f"full-{at}")
        with before_each_write(disk_full_after(at)), pytest.raises(OSError, match="No space"):
            revise(edited, folder)
        revise(edited, folder)
        Campaign(edited, folder).result()
        assert stored(folder).equals(expected)
