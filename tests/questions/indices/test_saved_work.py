"""Work that a check saves for later, without changing the results."""

import gc

import numpy as np
import pytest
from helpers import evaluate, manual

from prefect_uq import Campaign, Result
from prefect_uq.analysis import fits
from prefect_uq.questions.answers import Answers

POINTS = np.random.default_rng(0).random((50, 2))


def wavy(a, b):
    return np.sin(3 * a + b) + np.exp(a * b)


@pytest.mark.slow
def test_a_campaigns_own_result_uses_the_fit_of_its_last_check(tmp_path, monkeypatch):
    campaign = Campaign(manual(stop={"max_runs": 32}), tmp_path)
    while len(points := campaign.ask()):
        campaign.tell(evaluate(wavy, points))
    with monkeypatch.context() as patch:
        patch.delattr(fits, "fit_surrogate")
        held = campaign.result().predict(POINTS, intervals=True)
    # The fit is freed with the campaign, and a later reader builds the same one.
    del campaign
    gc.collect()
    built, fit = [], fits.fit_surrogate
    monkeypatch.setattr(fits, "fit_surrogate", lambda *a, **k: built.append(k) or fit(*a, **k))
    assert Result(Answers.read(tmp_path)).predict(POINTS, intervals=True).equals(held)
    assert [call["retune"] for call in built] == [False]
