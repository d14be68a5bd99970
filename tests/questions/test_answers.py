"""A reader without the lock never mixes two checks, whenever the campaign commits one."""

from itertools import count

import pandas as pd
import pytest
from helpers import evaluate, manual, stored
from scipy import stats

from prefect_uq import Campaign, CampaignError
from prefect_uq.campaign.loop import Loop
from prefect_uq.questions import registry
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.indices.question import IndicesQuestion
from prefect_uq.questions.probabilities.question import ProbabilitiesQuestion
from prefect_uq.repair.opening import open_to_read
from prefect_uq.store.reading import read_between_checks
from prefect_uq.store.runs import DONE

STUDY = manual(
    {"a": stats.norm(), "b": stats.norm()},
    probabilities={"p": {"output": "y", "above": 4}},
    stop={"probability_error": 0.001},
)


def tell(loop, samples):
    points = pd.DataFrame(loop.input_values(samples), index=samples)
    loop.tell(evaluate(lambda a, b: a + b, points))


def advance(loop):
    """Make the wanted runs, check them, and release the next."""
    tell(loop, loop.wanted())
    loop.check()
    loop.enrich()


@pytest.fixture
def running(tmp_path):
    """A campaign that holds its lock, and from now on makes only aimed runs."""
    with (loop := Loop(STUDY, tmp_path)).writing(running=True):
        loop.design()
        advance(loop)
        yield loop


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        lambda folder: Answers.read(folder).summary,
        lambda folder: Campaign(STUDY, folder).result().summary(),
    ],
    ids=["status", "Campaign.result"],
)
def test_a_check_of_aimed_runs_in_the_middle_of_a_read(running, monkeypatch, read):
    reads = []

    class Interrupted(IndicesQuestion):
        def answer(self, store, snapshot):
            reads.append(snapshot.counts["done"])
            if len(reads) == 1:
                advance(running)
            return super().answer(store, snapshot)

    indices_before = stored(running.folder)["convergence"].attrs["of_training"]
    monkeypatch.setattr(registry, "QUESTIONS", (Interrupted, ProbabilitiesQuestion))
    summary = read(running.folder)
    assert reads == [8, 12]
    assert stored(running.folder)["convergence"].attrs["of_training"] == indices_before
    assert summary == running.answers().summary


def test_a_commit_that_only_adds_runs_does_not_start_the_read_again(running):
    told = []

    def read():
        told.append(running.wanted()[0])
        tell(running, told[-1:])
        return "read"

    assert (read_between_checks(running.folder, read), len(told)) == ("read", 1)


def test_an_error_is_tried_again_only_after_a_commit(running):
    waiting = running.wanted()[:1]

    def read():
        store = open_to_read(running.folder)
        if waiting:
            tell(running, [waiting.pop()])
        return store.values("y", store.aimed.first + store.aimed.rows(DONE))[0]

    assert len(read_between_checks(running.folder, read)) == 1
    with pytest.raises(KeyError):
        read_between_checks(running.folder, lambda: open_to_read(running.folder).outputs["z"])


def test_a_reader_gives_up_if_the_study_is_edited_during_every_attempt(tmp_path):
    budgets = count(40)

    def edit():
        Campaign(manual(stop={"max_runs": next(budgets)}), tmp_path).ask()

    edit()
    with pytest.raises(CampaignError, match="kept changing while it was read"):
        read_between_checks(tmp_path, edit)
