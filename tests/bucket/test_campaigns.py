"""Campaigns in a bucket, used as those in folders are."""

import json
import shutil
import signal
import subprocess
import threading

import numpy as np
import pytest
from helpers import (
    COMMAND,
    TWO_INPUTS,
    contents,
    evaluate,
    finish,
    lines,
    manual,
    stored,
    unpack,
    wait_for,
    waiting_model,
    write,
)
from prefect_ways import assert_same_as_without_prefect, copy_examples, python
from s3_server import KEY, SECRET, stored_at
from servers import query

from prefect_uq import Campaign, CampaignError, run_campaign
from prefect_uq.campaign.session import open_session
from prefect_uq.tasks import publish

pytestmark = pytest.mark.slow

SMALL = {"surrogate": {"method": "thin_plate"}, "design": {"group_size": 8, "initial_groups": 1}}
STUDY = f"""{TWO_INPUTS}
[surrogate]
method = "thin_plate"
[design]
size = 8
[stop]
max_runs = 8
[simulator]
outputs = ["y"]
"""
# From its fourth call, it waits for the file "go".
MODEL = waiting_model(3)


def model(a, b):
    return abs(a - 0.3) * b


def test_a_new_machine_for_each_step_gives_what_a_folder_gives(url, s3, elsewhere, tmp_path):
    study = manual(**SMALL, stop={"cv_error": 1e-9, "max_runs": 16})
    expected = finish(study, tmp_path / "beam.uq", model)
    while elsewhere() or len(points := Campaign(study, url).ask()):
        elsewhere()
        Campaign(study, url).tell(evaluate(model, points))
    assert Campaign(study, url).result().summary() == expected.summary()
    assert stored_at(url, s3).equals(stored(tmp_path / "beam.uq"))

    # The objects are a campaign folder as they are, and the log has been cleared away.
    assert sum(name.startswith(".log/") for name in s3.names(url)) == 2
    s3.download(url, tmp_path / "download")
    assert Campaign(study, tmp_path / "download").result().summary() == expected.summary()
    for data in contents(tmp_path).values():
        assert KEY.encode() not in data and SECRET.encode() not in data


def test_every_command_takes_the_url(url, s3, elsewhere, cli, tmp_path):
    write(tmp_path, s_toml=STUDY)

    def out(command, *more, status=0):
        elsewhere()
        found, *texts = cli(command, "s.toml", *more, "--dir", url)
        text = "".join(texts)
        assert found == status and "cache-" not in text, text
        return text

    assert out("status", status=2).startswith(f"{url}: there is no campaign yet")
    out("ask", "-o", "points.csv")
    rows = "".join(f"{k},{k * k}\n" for k in range(7))
    write(tmp_path, y_csv=f"sample,y\n{rows}7,NaN")
    assert "7 new results" in out("tell", "y.csv")
    assert "Queued 1 run: sample 7" in out("retry")
    assert json.loads(out("status", "--json"))["runs"]["done"] == 7
    assert out("cancel") == f"Nothing is queued or running for {url}.\n"
    assert out("report") == f"Wrote {url}/report.html\n"
    assert b"<title>beam" in s3.get(url, "report.html")
    write(tmp_path, s_toml=STUDY.replace("high = 1", "high = 2", 1))
    assert f"differs from the campaign in {url}:" in out("ask", status=2)
    assert "now revision 1" in out("revise")
    assert "Wrote 7 runs" in out("export", "-o", "runs.csv", "--revision", 0)
    assert "Imported 7 runs" in cli("import", "s.toml", url, "--dir", "other.uq")[1]
    assert "Wrote 7 runs" in cli("export", url, "-o", "runs.csv")[1]
    assert "If it is a table" in cli("import", "s.toml", f"{url}.csv", "--dir", "other.uq")[2]
    assert not (tmp_path / "s3:").exists()


def test_a_released_campaign_can_be_uploaded(url, s3, elsewhere, cli, tmp_path):
    folder = unpack("format-1-interrupted", tmp_path)
    for path, data in contents(folder).items():
        s3.put(url, str(path.relative_to(folder)), data)
    assert cli("ask", "study.toml", "--dir", url) == cli("ask", "study.toml")
    elsewhere()
    assert cli("status", "study.toml", "--dir", url) == cli("status", "study.toml")
    assert json.loads(s3.get(url, "samples.zarr/zarr.json"))["attributes"]["format_version"] == 3


def test_the_example(url, s3, server, tmp_path):
    copy_examples(tmp_path)
    printed = python("bucket.py", url, cwd=tmp_path)
    s3.download(url, tmp_path / "download.uq")
    runs = assert_same_as_without_prefect(tmp_path / "download.uq")
    assert f"The bucket holds {runs} results." in printed


def test_the_flow_names_the_url_and_waits_out_an_outage(url, s3, server, tmp_path, monkeypatch):
    study = write(tmp_path, s_toml=f'{STUDY}function = "m.py:f"', m_py=MODEL)
    events, emit = [], publish.emit_event
    monkeypatch.setattr(publish, "emit_event", lambda *a, **k: events.append(k) or emit(*a, **k))

    def outage():
        wait_for(lambda: len(lines(tmp_path / "calls")) > 3)
        s3.fault = lambda *_: (503, "ServiceUnavailable")
        (tmp_path / "go").touch()
        before = len(s3.requests)
        wait_for(lambda: len(s3.requests) > before + 4)
        s3.fault = None

    threading.Thread(target=outage, daemon=True).start()
    assert run_campaign(study, url, workers=1).summary()["runs"]["done"] == 8
    assert len(lines(tmp_path / "calls")) == 8
    assert [event["payload"]["directory"] for event in events] == [url]
    runs = query(server, "flow_runs", flow_runs={"name": {"any_": ["beam"]}})
    assert url in [run["parameters"]["directory"] for run in runs]
    (copy,) = tmp_path.glob("cache/prefect-uq/*/beam.uq")
    assert s3.get(url, "report.html") == (copy / "report.html").read_bytes()


def test_a_running_campaign_is_read_refused_interrupted_and_resumed(
    url, s3, server, elsewhere, cli, tmp_path, monkeypatch
):
    write(tmp_path, s_toml=f'{STUDY}function = "m.py:f"', m_py=MODEL)
    arguments = ["run", "s.toml", "--dir", url, "--workers", "1"]
    log = tmp_path / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path, stderr=errors) as run,
    ):
        try:
            wait_for(lambda: len(lines(tmp_path / "calls")) == 4)
            (copy,) = tmp_path.glob("cache/prefect-uq/*/beam.uq")
            assert "is only a working copy" in cli("ask", "s.toml", "--dir", copy)[2]
            for _ in ("with the writer's working copy", "with another"):
                out = cli("status", "s.toml", "--dir", url)[1]
                assert "3 runs done" in out and f"being run by process {run.pid}" in out
                for command in ("cancel", "ask"):
                    error = cli(command, "s.toml", "--dir", url)[2]
                    assert error.startswith(f"{url}: is in use by process {run.pid}")
                elsewhere()
            # Ctrl-C works while a result is waiting for the bucket.
            s3.fault = lambda *_: (503, "ServiceUnavailable")
            (tmp_path / "go").touch()
            wait_for(lambda: "The campaign waits" in log.read_text(), 60)
            run.send_signal(signal.SIGINT)
            assert run.wait(120) == 130
        finally:
            run.kill()
    s3.fault = None
    assert "1 finished run did not reach the bucket" in log.read_text()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert f"Report: {url}/report.html" in cli(*arguments)[1]
    calls = lines(tmp_path / "calls")
    assert len(calls) == len(set(calls)) == 8


def test_a_calibration_opens_by_its_url_alone(url, elsewhere, cli, tmp_path):
    text = """
    seed = 1
    [inputs]
    a = { distribution = "normal", mean = 0, std = 1 }
    b = { distribution = "normal", mean = 0, std = 1 }
    [simulator.outputs.y]
    dimension = "t"
    coordinates = [0, 1, 2]
    [observations.y]
    file = "gauge.csv"
    column = "y"
    coordinate_column = "t"
    noise = 0.2
    [stop]
    posterior_error = 0.2
    """
    study = write(tmp_path, s_toml=text, gauge_csv="t,y\n0,0.5\n1,1.1\n2,1.4\n")
    times = np.arange(3.0)
    expected = finish(study, url, lambda a, b: a[:, None] + b[:, None] * times).summary()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "gauge.csv").unlink()
    status, out, _ = cli("status", url, "--json")
    found = json.loads(out)
    assert status == 0 and found == json.loads(json.dumps(expected))
    # The model is linear and the priors are normal, so the posterior is known exactly.
    slopes = np.c_[np.ones(3), times] / 0.2
    variance = np.linalg.inv(np.eye(2) + slopes.T @ slopes)
    means = variance @ slopes.T @ np.array([0.5, 1.1, 1.4]) / 0.2
    medians = [found["calibration"]["inputs"][name]["quantiles"]["0.5"] for name in "ab"]
    assert (abs(medians - means) < 0.2 * np.sqrt(variance.diagonal())).all()
    assert cli("report", url)[:2] == (0, f"Wrote {url}/report.html\n")
    elsewhere()
    resumed = Campaign(study, url).result().summary()
    assert resumed["calibration"] == expected["calibration"]
    assert "gauge.csv could not be found" in resumed["warnings"][0]


def test_a_result_that_missed_the_bucket_is_taken_only_for_its_own_run(url, s3, tmp_path, caplog):
    study = write(tmp_path, s_toml=f'{STUDY}function = "m.py:f"', m_py=MODEL)
    with open_session(study, url, 1, False) as session:
        session.loop.design()
        outcomes = [session.simulator.run(job) for job in session.jobs([0, 1])]
        s3.fault = lambda *_: (403, "ExpiredToken")
        with pytest.raises(CampaignError, match="expired"):
            session.record(outcomes)
        session.mention_unsent()
        s3.fault = None
    assert "2 finished runs did not reach the bucket" in caplog.text
    (second,) = (session.folder / "runs/unsent").glob("1.*")
    second.rename(second.with_suffix(".other-inputs"))
    with open_session(study, url, 1, False) as session:
        assert session.wanted() == list(range(1, 8))
    assert stored_at(url, s3)["outputs/y"].values[0] == outcomes[0].values["y"]
