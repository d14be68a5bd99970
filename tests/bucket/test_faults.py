"""Writers that fail at any request or wake after a takeover, and buckets with the wrong objects."""

import logging
import threading
from itertools import count

import pandas as pd
import pytest
from helpers import contents, manual
from s3_server import stored_at

from prefect_uq import Campaign, CampaignError, InputError
from prefect_uq.bucket import lease
from prefect_uq.bucket.locating import folder_at
from prefect_uq.bucket.log import Entry
from prefect_uq.campaign.loop import Loop
from prefect_uq.repair.opening import examine
from prefect_uq.store.checksums import checksum
from prefect_uq.store.lock import LockLost
from prefect_uq.store.outcome import Outcome, collect
from prefect_uq.store.runs import DONE

pytestmark = pytest.mark.slow

STUDY = manual(design={"size": 64, "optimization": "none"})
CHUNK = "samples.zarr/outputs/y/c/0"


def told(sample, value=None):
    return pd.DataFrame({"y": [sample + 0.5 if value is None else value]}, index=[sample])


def outcome(sample, value):
    return [Outcome(sample, 1, collect(value, {"y": ()}))]


def results(url):
    """Return the finished runs' values by sample, from a store that must show no damage."""
    store, damage = examine(folder_at(url))
    assert not damage, damage.description()
    done = pd.Index(store.samples(DONE)).to_numpy(int)
    return dict(zip(done.tolist(), store.values("y", done).ravel().tolist(), strict=True))


@pytest.fixture
def campaign(url):
    (campaign := Campaign(STUDY, url)).ask()
    campaign.tell(told(0))
    return campaign


def is_write(request):
    return request["REQUEST_METHOD"] != "GET"


def test_a_writer_cut_off_at_any_request_loses_nothing(campaign, url, s3, tmp_path, monkeypatch):
    expected, counted = {0: 0.5}, []
    for sample in count(1):
        writes, paths = count(1), []

        def cut_off(request, serve, writes=writes, paths=paths, allowed=sample):
            if is_write(request) and next(writes) > allowed:
                return 403, "AccessDenied"
            paths += [request["PATH_INFO"]] * is_write(request)
            return None

        s3.fault = cut_off
        try:
            campaign.tell(told(sample))
            is_whole = True
        except (CampaignError, InputError):
            is_whole = False
        s3.fault = None
        # The result counts exactly if its entry in the log was written.
        counted.append(any("/.log/" in path for path in paths))
        expected |= {sample: sample + 0.5} if counted[-1] else {}
        with monkeypatch.context() as patch:
            patch.setenv("XDG_CACHE_HOME", str(tmp_path / "reader"))
            assert results(url) == expected
        if is_whole:
            break
        campaign.ask()
    assert sample > 8 and not counted[0] and counted[-1]
    assert stored_at(url, s3)["outputs/y"].to_series().dropna().to_dict() == expected


def test_the_tag_of_flow_runs_is_in_the_bucket_once_saved(url, elsewhere):
    with (loop := Loop(STUDY, url)).writing(running=True):
        loop.store.meta.flow_run_tag = "tag"
        loop.save()
        elsewhere()
        assert examine(folder_at(url))[0].meta.flow_run_tag == "tag"


def test_every_reply_may_be_lost_once(campaign, url, s3, elsewhere):
    seen = set()

    def lose_reply(request, serve):
        write = request["PATH_INFO"], request["wsgi.input"].getvalue()
        if is_write(request) and write not in seen:
            seen.add(write)
            serve()
            return 500, "InternalError"
        return None

    s3.fault = lose_reply
    campaign.tell(told(1))
    elsewhere()
    assert results(url) == {0: 0.5, 1: 1.5} and len(seen) > 8


@pytest.fixture
def suspended(campaign, url, monkeypatch, elsewhere):
    """Give a writer that never renews its lease or doubts it, and a function that takes over."""
    monkeypatch.setattr(lease, "_RENEWAL_SECONDS", 1000)
    loop = Loop(STUDY, url)

    def take_over(*samples):
        elsewhere()
        with monkeypatch.context() as patch:
            patch.setattr(lease.Found, "is_held", False)
            other = Campaign(STUDY, url)
            for sample in samples:
                other.tell(told(sample))

    with loop.writing(running=True):
        yield loop, take_over


def test_a_writer_that_was_taken_over_stores_nothing(suspended, url, s3):
    loop, take_over = suspended
    loop.record(outcome(1, 1.5))
    take_over(2, 3)
    before = {name: s3.get(url, name) for name in s3.names(url) if "/c/" not in name}
    with pytest.raises(LockLost, match=f"^{url}: "):
        loop.record(outcome(2, -1.0))
    with pytest.raises(LockLost):
        loop.save()
    assert before == {name: s3.get(url, name) for name in s3.names(url) if "/c/" not in name}
    assert results(url) == {k: k + 0.5 for k in range(4)}


def test_a_late_write_of_a_former_writer_undoes_nothing(suspended, url, s3, elsewhere):
    loop, take_over = suspended
    loop.record(outcome(1, 1.5))
    is_first = threading.Lock()

    def delay(request, serve):
        if is_write(request) and request["PATH_INFO"].endswith(CHUNK) and is_first.acquire(False):
            take_over(2)

    s3.fault = delay
    with pytest.raises(LockLost):
        loop.save()
    elsewhere()
    assert results(url) == {0: 0.5, 1: 1.5, 2: 2.5}


def test_a_holder_on_another_machine_is_refused_or_waited_out(url, elsewhere, monkeypatch, caplog):
    monkeypatch.setattr(lease, "_RENEWAL_SECONDS", 0.05)
    with Loop(STUDY, url).writing(running=True):
        elsewhere()
        monkeypatch.setattr(lease, "_this_system", lambda: "another")
        with pytest.raises(InputError, match="is in use by process"):
            Campaign(STUDY, url).ask()
        # The holder stops renewing, as if its machine had died.
        monkeypatch.setattr(lease, "_RENEWAL_SECONDS", 1000)
        threading.Event().wait(1)
        monkeypatch.setattr(lease, "_STALE_SECONDS", 3)
        assert len(Campaign(STUDY, url).ask()) == 64
    assert "to see whether that is still alive" in caplog.text


def test_writers_that_race_each_get_their_turn(campaign, url, elsewhere):
    writers = [elsewhere() or Campaign(STUDY, url) for _ in range(3)]
    threads = [threading.Thread(target=w.tell, args=[told(k + 1)]) for k, w in enumerate(writers)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert results(url) == {k: k + 0.5 for k in range(4)}


def test_a_reader_overtaken_by_a_commit_reads_again(campaign, url, s3, elsewhere):
    is_first = threading.Lock()

    def overtake(request, serve):
        if request["PATH_INFO"].endswith(CHUNK) and is_first.acquire(False):
            campaign.tell(told(1))

    elsewhere()
    s3.fault = overtake
    assert results(url) == {0: 0.5, 1: 1.5}


def test_damage_is_reported_elsewhere_and_mended_from_a_sound_copy(
    campaign, url, s3, elsewhere, caplog
):
    s3.delete(url, CHUNK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", f"{folder_at(url).parents[2]}-other")
        with pytest.raises(CampaignError, match=f"^{url}: is damaged.\n  {CHUNK} is missing"):
            Campaign(STUDY, url).ask()
    assert "This machine has a sound copy" in caplog.text
    campaign.ask()
    elsewhere()
    assert results(url) == {0: 0.5}


def test_a_damaged_working_copy_is_replaced(campaign, url, caplog):
    (folder_at(url) / CHUNK).write_bytes(b"other")
    (folder_at(url) / "journal").unlink()
    assert results(url) == {0: 0.5} and not caplog.text


def test_an_emptied_url_starts_anew_and_the_old_copy_is_kept(campaign, url, s3, tmp_path, caplog):
    for name in s3.names(url):
        s3.delete(url, name)
    with caplog.at_level(logging.WARNING):
        assert len(Campaign(STUDY, url).ask()) == 64
    (former,) = tmp_path.glob("cache/prefect-uq/*/former-*/beam.uq")
    assert str(former) in caplog.text and results(former) == {0: 0.5}


def test_names_in_the_bucket_never_lead_out_of_the_working_copy(campaign, url, s3, tmp_path):
    names = [
        "../outside/zarr.json",
        "samples.zarr/../../outside/zarr.json",
        "samples.zarr/../../../../../outside/c/0",
        f"samples.zarr/{tmp_path}/outside/zarr.json",
        "samples.zarr/zarr.json/inside/zarr.json",
        f"samples.zarr/{'long' * 70}/zarr.json",
        "runs/000001/outputs.json",
        "damaged/../../outside",
    ]
    for name in names:
        s3.put(url, name, b"{}")
    files = dict.fromkeys([*names, str(tmp_path / "outside"), "samples.zarr/\0/c/0"], b"{}")
    follows = checksum(s3.get(url, "checksums"))
    s3.put(url, f".log/{900:012}", Entry(follows, files).to_bytes())
    before = contents(tmp_path)
    assert results(url) == {0: 0.5}
    assert contents(tmp_path) == before
    campaign.tell(told(1))
    assert results(url) == {0: 0.5, 1: 1.5}
    assert contents(tmp_path).keys() == before.keys()
