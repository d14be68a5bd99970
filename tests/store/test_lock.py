import json
import os
import time

import pytest

from prefect_uq import CampaignError, InputError
from prefect_uq.store import commit, journal, lock
from prefect_uq.store.outcome import Outcome

SUCCESSOR = json.dumps({"host": "elsewhere", "pid": 7, "since": time.time(), "running": True})
LOSSES = {
    "taken over": lambda path: path.write_text(SUCCESSOR),
    "taken over and released": lambda path: path.write_text(""),
    "removed": lambda path: path.unlink(),
    "replaced": lambda path: (path.unlink(), path.write_text(SUCCESSOR)),
}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_holder_that_lost_the_lock_changes_nothing(tmp_path, loss):
    with lock.locked(tmp_path, running=True):
        commit.commit(tmp_path, 1, {journal.JOURNAL: b"first line"})
        LOSSES[loss](tmp_path / "lock")
        # The successor is in the middle of a commit.
        (tmp_path / commit.STAGING).mkdir()
        before = contents(tmp_path)
        for write in (
            lambda: journal.append(tmp_path, [Outcome(0, 1, None)]),
            lambda: commit.commit(tmp_path, 1, {journal.JOURNAL: b"late"}),
            lambda: commit.recover(tmp_path),
            lambda: lock.confirm_lock(tmp_path / "runs" / "000001"),
        ):
            with pytest.raises(CampaignError, match="has lost the campaign's lock"):
                write()
        lock.confirm_lock(tmp_path.with_name("another"))
    assert contents(tmp_path) == before


def test_a_holder_that_lost_the_lock_stops_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT_SECONDS", 0.01)
    with lock.locked(tmp_path, running=True):
        (tmp_path / "lock").write_text(SUCCESSOR)
        time.sleep(0.05)
        os.utime(tmp_path / "lock", (0, 0))
        time.sleep(0.05)
    assert (tmp_path / "lock").stat().st_mtime == 0


def test_a_long_pause_alone_does_not_lose_the_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_STALE_SECONDS", 0.01)
    monkeypatch.setattr(lock, "_TAKE_OVER_SECONDS", 0.01)
    with lock.locked(tmp_path, running=True):
        time.sleep(0.02)
        commit.commit(tmp_path, 1, {journal.JOURNAL: b"first"})
    assert journal.read(tmp_path) == b"first"


def test_a_lock_that_is_a_link_is_not_written_through(tmp_path):
    (tmp_path / "thesis").write_text("mine")
    (tmp_path / "lock").symlink_to("thesis")
    refusal = pytest.raises(InputError, match="lock: is not an ordinary file")
    with refusal, lock.locked(tmp_path, running=False):
        pass
    assert (tmp_path / "thesis").read_text() == "mine"


@pytest.mark.parametrize("text", ["[]", "7", "{}", '{"host": "a", "pid": "b", "since": 1e99}'])
def test_a_damaged_lock_file_holds_nobody_up(tmp_path, text):
    (tmp_path / "lock").write_text(text)
    assert lock.running_holder(tmp_path) is None
    with lock.locked(tmp_path, running=True):
        assert f"process {os.getpid()} " in lock.running_holder(tmp_path)
