"""A failed write names the file that the user knows."""

import os
import resource
import signal
from contextlib import contextmanager

import pytest
from helpers import TWO_INPUTS, attempt, evaluate, write

from prefect_uq import Campaign
from prefect_uq.campaign.session import open_session
from prefect_uq.store.outcome import Outcome

STUDY = f'{TWO_INPUTS}[simulator]\ncommand = ["true", "{{{{ a + b }}}}"]\noutputs = ["y"]'


@contextmanager
def files_of_at_most(size):
    """Lower this process's limit on the size of a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture
def study(tmp_path):
    path = write(tmp_path, study_toml=STUDY)
    campaign = Campaign(path)
    campaign.tell(evaluate(lambda a, b: a, campaign.ask()[:8]))
    return path


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("export -o runs.csv", "runs.csv"),
        ("export -o runs.dat", "runs.dat"),
        ("export -o runs.nc", "runs.nc"),
        ("ask -o points.csv", "points.csv"),
        ("report", "study.uq/report.html"),
        ("retry 0", "study.uq/journal"),
    ],
)
def test_a_command_names_the_file(study, cli, command, name):
    verb, *options = command.split()
    assert cli(verb, study, *options)[0] == 0
    before = (study.parent / name).read_bytes()
    with files_of_at_most(200):
        status, _, error = cli(verb, study, *options)
    assert (status, f"{name}: File too large" in error) == (1, True), error
    assert (study.parent / name).read_bytes() == before
    assert not list(study.parent.rglob("*.tmp"))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_device_is_named(study, cli):
    assert "/dev/full: No space left" in cli("ask", study, "-o", "/dev/full")[2]


def test_a_commit_names_the_file_in_its_final_place(tmp_path):
    with files_of_at_most(200), pytest.raises(OSError, match=r"study.uq/samples.zarr/.*zarr.json"):
        Campaign(write(tmp_path, study_toml=STUDY)).ask()


def test_a_run_names_its_input_file(study, tmp_path):
    with files_of_at_most(5), pytest.raises(OSError, match=r"000000/inputs\.json"):
        attempt(study, tmp_path, {"a": 0.5, "b": 0.5})


def test_a_log_that_cannot_be_written_is_named_once_and_stops_nothing(study, caplog):
    (study.with_suffix(".uq") / "logs/function.log").mkdir(parents=True)
    with open_session(study, None, 1, False) as session:
        assert len(session.record([Outcome(k, 1, None, "no", log="x") for k in (8, 9)])) == 2
    assert caplog.text.count("logs/function.log: Is a directory") == 1
