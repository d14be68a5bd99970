"""Every file of a finished store, deleted, emptied and bit-flipped in turn."""

import json
import random
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from helpers import contents, evaluate, finish, manual, stored, unpack

from prefect_uq import Campaign, CampaignError, Study
from prefect_uq.questions.answers import Answers
from prefect_uq.repair.opening import examine, open_to_read
from prefect_uq.report.export import export_all
from prefect_uq.result import Result
from prefect_uq.store.checksums import CHUNK

STUDY = manual(
    outputs={"y": {}, "path": {"dimension": "time", "coordinates": [0, 0.5]}},
    design={"initial_groups": 2},
    surrogate={"method": "thin_plate"},
    stop={"cv_error": 1e-9, "max_runs": 16},
)
LOST_OUTPUTS = ("samples.zarr/outputs/y/c/0", "samples.zarr/outputs/path/c/0/0")


def model(a, b):
    """It fails once."""
    return {"y": np.where(a < 1 / 16, np.nan, np.sin(4 * a) * b), "path": np.c_[a, a * b]}


def flipped(data, name):
    bit = random.Random(name).randrange(8 * len(data))
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


HARMS = {
    "deleted": lambda data, name: None,
    "emptied": lambda data, name: b"",
    "flipped": flipped,
}


@contextmanager
def harmed(folder, name, harm):
    path = folder / name
    original = path.read_bytes()
    data = HARMS[harm](original, name)
    path.unlink() if data is None else path.write_bytes(data)
    yield
    path.write_bytes(original)


def file_names(folder):
    return sorted(str(path.relative_to(folder)) for path, data in contents(folder).items() if data)


def results(folder):
    """Return what `status --json` and `export --all` give, from one reading of the store."""
    store, table = open_to_read(folder, needs_results=True), folder.parent / "runs.csv"
    answers = Answers(Study(**store.meta.study), store)
    export_all(store, table)
    return json.dumps(Result(answers).summary()), table.read_text()


def refusals(folder, harm, names, caplog):
    """Harm each file in turn, and return the message of each that does not give the same."""
    expected, messages = results(folder), {}
    for name in names:
        caplog.clear()
        with harmed(folder, name, harm):
            try:
                assert results(folder) == expected, name
            except CampaignError as error:
                messages[name] = str(error)
        assert name in messages.get(name, caplog.text)
    return messages


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "study.uq"
    points = pd.DataFrame({"a": [0.2, 0.5, 0.9], "b": [0.7, 0.1, 0.4]})
    Campaign(STUDY, folder).import_runs(points.join(evaluate(model, points)))
    assert finish(STUDY, folder, model).summary()["runs"]["failed"] == 1
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
def test_the_same_results_or_a_plain_message(finished, caplog, harm):
    before, names = contents(finished), file_names(finished)
    messages = refusals(finished, harm, names, caplog)
    assert len(names) > 100
    assert contents(finished) == before
    # Metadata and the design are always rebuilt. Nothing but the store holds a told output.
    assert not [name for name in messages if not CHUNK.fullmatch(name) or "zarr/design/" in name]
    assert "queues samples 0 to " in messages["samples.zarr/outputs/y/c/0"]
    assert all("`prefect-uq r" in message for message in messages.values())


@pytest.mark.slow
def test_following_each_message_leads_to_the_same_runs(finished, tmp_path):
    expected, folder = stored(finished), tmp_path / "study.uq"
    names = [name for name in file_names(finished) if CHUNK.fullmatch(name)]
    # Each group of results is dropped whole, so one of its files stands for all.
    in_results = ("/sensitivity/", "/convergence/", "/surrogates/")
    names = {next((g for g in in_results if g in name), name): name for name in names}.values()
    for name in names:
        shutil.copytree(finished, folder)
        (folder / name).unlink()
        is_lost, made = bool(examine(folder)[1].losses), []
        queued = Campaign(STUDY, folder).retry(None if is_lost else [])
        finish(STUDY, folder, lambda a, b, made=made: made.extend(a) or model(a, b))
        assert len(made) == len(queued) == 15 * (name in LOST_OUTPUTS), name
        assert not examine(folder)[1]
        assert stored(folder)["outputs"].equals(expected["outputs"]), name
        assert stored(folder)["design"].equals(expected["design"]), name
        shutil.rmtree(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("campaign", "table", "lost"),
    [
        ("format-1-direct", "saltelli", {"y", "duration"}),
        ("format-2-aimed", "aimed", {"y", "duration", "purpose", "unit"}),
        ("format-2-noisy", "extra", {"y", "duration", "place"}),
        ("format-2-revised", "carried", set()),
    ],
)
def test_every_chunk_of_the_other_tables(tmp_path, caplog, campaign, table, lost):
    folder = unpack(campaign, tmp_path)
    Campaign(tmp_path / "study.toml").retry([])
    names = [n for n in file_names(folder) if CHUNK.fullmatch(n) and f"zarr/{table}/" in n]
    messages = refusals(folder, "deleted", names, caplog)
    assert {name.split("/")[3] for name in messages} == lost
