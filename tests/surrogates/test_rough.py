"""The candidates that follow breaks, and the settings that one check hands to the next."""

import numpy as np
import pytest
from helpers import cube, evaluate, finish, manual, stored

from prefect_uq import Campaign, Result, cores
from prefect_uq.questions.answers import Answers
from prefect_uq.samplers import GroupedLHS
from prefect_uq.study.model import inputs_of
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.chaos.candidate import ChaosCandidate
from prefect_uq.surrogates.kriging import likelihood
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.piecewise.model import FORMS
from prefect_uq.surrogates.selection import Tuning
from prefect_uq.surrogates.space import UNIT
from prefect_uq.surrogates.surrogate import Runs, fit_surrogate
from prefect_uq.surrogates.thin_plate.candidate import SplineCandidate

SPACE = inputs_of(manual(cube("abcd"))).space
X = GroupedLHS(4, rng=0).random(80)
FRESH = np.random.default_rng(0).random((2000, 4))


def kinked(a, b, c, d):
    return np.minimum(1 + a - b * c, 0.4 + b + d**2)


def error(surrogate, model):
    truth = model(*FRESH.T)
    return np.std(surrogate.predict(SPACE.from_values(FRESH))[:, 0] - truth) / truth.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "gain"),
    [
        (kinked, 0.3),
        (lambda a, b, c, d: np.tanh(20 * (a - 0.7 * b + 0.5 * c - 0.4)) + d, 0.3),
        (lambda a, b, c, d: np.maximum(np.exp(a * b) + np.sin(2 * c) - 2, 0), 0.3),
        (lambda a, b, c, d: 2.0 * (a - 0.6 * b > 0.2) + c * d, 0.85),
    ],
    ids=["least mode", "slanted front", "floor", "jump"],
)
def test_breaks_are_followed_and_the_held_out_error_is_honest(model, gain):
    runs = Runs(X, model(*X.T)[:, None], np.arange(80) // 8, np.ones(80))
    best, smooth = (fit_surrogate(SPACE, runs, method) for method in ("auto", "kriging"))
    assert error(best, model) < gain * error(smooth, model)
    assert best.cv_error > 0.5 * error(best, model) - 0.005
    again = fit_surrogate(
        SPACE, runs, earlier=Tuning.from_json(best.tuning.to_json()), retune=False
    )
    np.testing.assert_array_equal(again.residuals, best.residuals)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_joins_slopes_match_differences(form):
    values = np.random.default_rng(0).normal(size=(form.polynomials, 30))
    value, slopes = form.join(values, 0.3)
    for k, step in enumerate(1e-6 * np.eye(form.polynomials)[:, :, None]):
        np.testing.assert_allclose(
            (form.join(values + step, 0.3)[0] - value) / 1e-6, slopes[k], atol=1e-4
        )


def test_refits_equal_fitting_again_without_each_split():
    data = Data(SPACE, SPACE.from_values(X), np.c_[kinked(*X.T), X[:, 0] ** 3], np.arange(80) // 8)
    settings = Hyperparameters.initial(KERNELS["product matern52"], 4, UNIT, None)
    spline, chaos = SplineCandidate(UNIT, 0.0), ChaosCandidate(UNIT).retuned(data)
    points = SPACE.from_values(FRESH[:20])
    for refits, fit in (
        (Kriging(data, settings).refits(data.splits()), lambda rows, k: Kriging(rows, settings)),
        (spline.build(data).refits, lambda rows, k: spline.build(rows).model),
        (
            chaos.build(data).refits,
            lambda rows, k: (
                ChaosCandidate(UNIT, None, (chaos.selections[k + 1],) * 2).build(rows).model
            ),
        ),
    ):
        expected = [
            fit(data.take(~split), k).predict(points) for k, split in enumerate(data.splits())
        ]
        np.testing.assert_allclose(refits.predict(points), np.hstack(expected), atol=1e-6)


def test_few_of_many_inputs_are_found():
    space, x = inputs_of(manual(cube(map(str, range(40))))).space, GroupedLHS(40, rng=0).random(64)
    y = np.exp(x[:, 3] * x[:, 17]) + np.sin(2 * x[:, 30])
    surrogate = fit_surrogate(
        space, Runs(x, y[:, None], np.arange(64) // 8, np.ones(64)), "kriging"
    )
    inputs = set(surrogate.tuning.candidates[0].hyperparameters.inputs)
    assert inputs >= {3, 17, 30}
    assert len(inputs) <= 8
    assert surrogate.cv_error < 0.01


@pytest.mark.slow
def test_results_depend_on_neither_the_cores_nor_interruptions(tmp_path, monkeypatch):
    study = manual(
        cube("abcd"),
        design={"size": 96, "groups_per_step": 1},
        stop={"cv_error": 1e-9, "max_runs": 104},
    )
    monkeypatch.setattr(cores, "usable_cores", lambda: 3)
    whole = finish(study, tmp_path / "whole", kinked)
    monkeypatch.setattr(cores, "usable_cores", lambda: 1)
    while len(points := Campaign(study, tmp_path / "resumed").ask()):
        Campaign(study, tmp_path / "resumed").tell(evaluate(kinked, points))
    assert stored(tmp_path / "resumed").identical(stored(tmp_path / "whole"))
    tuning = Tuning.from_json(stored(tmp_path / "whole")["surrogates/y/settings"].item())
    assert (tuning.runs, tuning.searched_at) == (104, 96)
    # A reader gets the same surrogate back, and tunes nothing.
    monkeypatch.delattr(likelihood, "minimize")
    assert Result(Answers.read(tmp_path / "resumed")).predict(FRESH).equals(whole.predict(FRESH))
