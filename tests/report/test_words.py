"""What the page says to a reader who knows neither the study file nor the manual."""

import html
import re

import numpy as np
import pytest
from helpers import cube, exactly, finish, manual
from scipy import stats

from prefect_uq.display.names import as_text, named
from prefect_uq.display.numbers import odds_range
from prefect_uq.questions import indices, probabilities
from prefect_uq.questions.answers import Answers
from prefect_uq.report import state_words
from prefect_uq.report.page import write_report
from prefect_uq.report.terms import explained
from prefect_uq.store.metadata import Reason

UNEXPLAINED_KEY = re.compile(r"(?:stop\.\w+|\w+_error|crash_counts)\b(?!(?: = \w+)?\"? \()")


def fixable(result):
    found = re.search(r"^(.*) could be held fixed", repr(result), re.M)
    return re.split(", | and ", found[1]) if found else []


@pytest.mark.slow
def test_an_input_is_fixable_only_if_no_output_needs_it(tmp_path):
    def model(a, b, c, d, e):
        # The input c is negligible in the curve as a whole, and yet decides its last value.
        return {"y": a + 0 * e, "z": b + a / 99, "curve": np.c_[np.outer(a, np.ones(9)), c / 10]}

    result = finish(manual(cube("abcde"), ["y", "z", "curve"], **exactly(32)), tmp_path, model)
    assert result.summary()["outputs"]["curve"]["total"]["c"]["high"] < 0.01
    assert fixable(result) == ["d", "e"]


@pytest.mark.slow
def test_an_input_is_not_fixable_if_a_limit_needs_it(tmp_path):
    limits = {"p": {"when": "y > 2 and b > 1"}}
    inputs = dict.fromkeys("abc", stats.norm())
    study = manual(inputs, probabilities=limits, stop={"probability_error": 0.2})
    assert fixable(finish(study, tmp_path, lambda a, b, c: a + b / 100)) == ["c"]


@pytest.mark.slow
def test_the_page_explains_its_terms_and_fits_nothing(tmp_path, monkeypatch):
    inputs = {"load": {"distribution": "normal", "mean": 2e4, "std": 5e3, "units": "N"}}
    limits = {"yielding": {"output": "stress", "above": 355e6}}
    stop = {"probability_error": 0.1, "index_error": 0.02}
    study = manual(inputs | cube("b"), {"stress": {"units": "Pa"}}, probabilities=limits, stop=stop)
    finish(study, tmp_path, lambda load, b: {"stress": load * 1e4 + 1e7 * b})
    monkeypatch.delattr("prefect_uq.questions.probabilities.estimate.fit_event")
    monkeypatch.delattr("prefect_uq.surrogates.selection.ModelSelection.select")
    page = write_report(Answers.read(tmp_path)).read_text().split("<h2>To reproduce")[0]
    prose = html.unescape(re.sub(r"<(style|script).*?</\1>|<[^>]*>", "", page, flags=re.S))
    assert prose.index("goes above 355 MPa") < prose.index("depends most on")
    assert "load (kN)" in prose and "e+0" not in prose
    assert not UNEXPLAINED_KEY.findall(prose)
    assert "SurrogateA fast model" in prose


def test_every_key_in_a_stored_reason_is_explained():
    modules = (indices.stop, probabilities.stop, state_words)
    reasons = [x for module in modules for x in vars(module).values() if isinstance(x, Reason)]
    texts = [text for reason in reasons for text in (reason.outcome, reason.advice)]
    assert sum(bool(UNEXPLAINED_KEY.search(text)) for text in texts) > 8
    assert not [text for text in texts if UNEXPLAINED_KEY.search(as_text(explained(text)))]


def test_a_name_that_looks_like_a_key_is_left_alone():
    assert explained(f"{named('cv_error')} varies.") == f"{named('cv_error')} varies."


def test_both_ends_of_a_chance_have_one_form():
    assert odds_range(0.0285, 0.165) == "2.8% to 17%"
    assert odds_range(0.00337, 0.00365) == "1 in 300 to 1 in 270"
