import numpy as np
import pandas as pd
import pytest
from helpers import contents, cube, evaluate, finish, manual, stored
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from prefect_uq import Campaign, InputError, Result
from prefect_uq.campaign.loop import Loop
from prefect_uq.questions.answers import Answers

QUICK = {"surrogate": {"method": "thin_plate"}}


def rough(a, b):
    return np.abs(a - 0.4) + np.sin(9 * a * b)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 7),
    st.integers(1, 3),
    st.lists(st.sampled_from([1, 3, "double", "auto"]), max_size=4),
)
def test_stored_design_stays_latin_and_never_moves(tmp_path_factory, size, first, steps):
    folder, before = tmp_path_factory.mktemp("c"), None
    for step in ["auto", *steps]:
        design = {"group_size": size, "initial_groups": first, "groups_per_step": step}
        loop = Loop(manual(cube("abc"), design=design), folder)
        with loop.writing():
            loop.enrich()
        now = stored(folder)["design"].to_dataset()
        unit, n = now["unit"].values, now.sizes["sample"]
        np.testing.assert_array_equal(now["rank"], np.floor(unit * n))
        np.testing.assert_array_equal(now["group"], np.arange(n) // size)
        for k in range((n // size).bit_length()):
            strata = np.floor(unit * (size << k)).reshape(-1, size << k, 3)
            assert (np.sort(strata, axis=1) == np.arange(size << k)[:, None]).all()
        if before is not None:
            kept = ["unit", "x", "group"]
            assert now[kept].isel(sample=slice(before.sizes["sample"])).equals(before[kept])
        before = now


def test_larger_budget_continues_to_the_same_campaign(tmp_path):
    calls = []

    def counted(a, b):
        calls.extend(a)
        return rough(a, b)

    for budget in (35, 35, 56):
        study = manual(stop={"cv_error": 1e-3, "max_runs": budget}, **QUICK)
        stepwise = finish(study, tmp_path / "steps", counted).summary()
        assert len(calls) == budget // 8 * 8
    assert stepwise == finish(study, tmp_path / "once", rough).summary()
    assert stepwise["state"] == "budget_exhausted"
    assert stored(tmp_path / "steps").equals(stored(tmp_path / "once"))


def test_tighter_tolerance_continues(tmp_path):
    done = []
    for tolerance in (0.6, 0.25):
        summary = finish(manual(stop={"cv_error": tolerance}, **QUICK), tmp_path, rough).summary()
        assert summary["state"] == "converged"
        assert summary["outputs"]["y"]["cv_error"] <= tolerance
        done.append(summary["runs"]["done"])
    assert done[0] < done[1]


def test_lowered_budget_withdraws_unstarted_runs(tmp_path):
    assert len(Campaign(manual(), tmp_path).ask()) == 32
    assert len(Campaign(manual(stop={"max_runs": 20}), tmp_path).ask()) == 20
    summary = finish(
        manual(stop={"cv_error": 1e-6, "max_runs": 32}, **QUICK), tmp_path, rough
    ).summary()
    assert summary["runs"] == {"done": 32, "failed": 0, "pending": 0}


def test_a_drawn_seed_is_stored_and_zero_is_a_seed(tmp_path):
    drawn = Campaign(manual(seed=None), tmp_path / "a").ask()
    assert Campaign(manual(seed=None), tmp_path / "a").ask().equals(drawn)
    assert (
        Campaign(manual(seed=stored(tmp_path / "a").attrs["seed"]), tmp_path / "b")
        .ask()
        .equals(drawn)
    )
    zero = [Campaign(manual(seed=0), tmp_path / name).ask() for name in "cd"]
    assert zero[0].equals(zero[1])
    assert not zero[0].equals(drawn)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"seed": 2}, "seed: was 0, is now 2"),
        ({"design": {"group_size": 4}}, "design.group_size: was 8, is now 4"),
        (
            {"inputs": cube() | {"b": stats.uniform(0, 2)}},
            "inputs.b: was .*high = 1.*is now .*high = 2",
        ),
        ({"inputs": cube("ba")}, "the order was"),
        ({"outputs": ["z"]}, "simulator.outputs.z: was absent"),
    ],
)
def test_changed_study_is_refused_and_the_store_untouched(tmp_path, change, expected):
    finish(manual(), tmp_path, lambda a, b: a + b)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=expected):
        Campaign(manual(**change), tmp_path).ask()
    assert contents(tmp_path) == before


def test_tell_is_all_or_nothing_and_twice_is_harmless(tmp_path):
    campaign = Campaign(manual(design={"initial_groups": 3}), tmp_path)
    points = campaign.ask()
    results = evaluate(rough, points)
    campaign.tell(results[:5])
    before = contents(tmp_path)
    campaign.tell(results[:5].round(12))
    for bad, expected in [
        (results[4:9] + 1, "sample 4 already has a different result"),
        (pd.concat([results[6:8], results[7:8] + 1]), "sample 7 is given twice"),
        (results[6:8].set_axis([6, 24]), "sample 24 is not one that was asked"),
        (results[6:8].set_axis([6, -1]), "sample -1 is not one that was asked"),
        (results.rename(columns={"y": "z"}), "no column for the output 'y'"),
        (results[6:8].assign(y=["1.5", "high"]), "sample 6: output 'y' is not a real number"),
        (points.assign(y=1.0)[8:].set_axis(points.index[:7:-1]), "was asked with a ="),
    ]:
        with pytest.raises(InputError, match=expected):
            campaign.tell(bad)
    assert contents(tmp_path) == before
    assert campaign.ask().index.tolist() == list(range(5, 24))


def test_failures_are_counted_located_and_retried(tmp_path):
    summary = finish(manual(), tmp_path, lambda a, b: np.where(b > 0.85, np.nan, a + b)).summary()
    tree = stored(tmp_path)
    failed = tree["design/x"].values[:, 1] > 0.85
    assert summary["runs"] == {"done": 32 - failed.sum(), "failed": failed.sum(), "pending": 0}
    np.testing.assert_array_equal(tree["runs/status"], np.where(failed, 3, 2))
    assert len(summary["warnings"]) == 2
    assert "cluster where b lies between 0.8" in summary["warnings"][1]
    assert Campaign(manual(), tmp_path).retry() == np.flatnonzero(failed).tolist()
    assert finish(manual(), tmp_path, lambda a, b: a + b).summary()["warnings"] == []
    np.testing.assert_array_equal(stored(tmp_path)["runs/attempts"], 1 + failed)


def test_scattered_failures_are_no_cluster(tmp_path):
    summary = finish(
        manual(), tmp_path, lambda a, b: np.where(np.arange(32) % 7 == 3, np.nan, a)
    ).summary()
    assert len(summary["warnings"]) == 1


def test_only_the_first_runs_in_design_order_stop_a_campaign_early(tmp_path):
    campaign = Campaign(manual(), tmp_path)
    failures = campaign.ask().assign(y=np.nan)
    campaign.tell(failures[1:12])
    assert len(campaign.ask()) == 21
    campaign.tell(failures[:1])
    assert campaign.ask().empty
    assert campaign.result().summary()["state"] == "failed"


def test_share_of_failures_is_configurable(tmp_path):
    def model(a, b):
        return np.where(a < 0.3, np.nan, a + b)

    summary = finish(manual(stop={"max_failed_share": 0.2}), tmp_path, model).summary()
    assert summary["state"] == "failed"
    assert "more than stop.max_failed_share = 0.2" in summary["warnings"][0]
    assert finish(manual(), tmp_path, model).summary()["state"] == "converged"


def test_an_odd_first_result_does_not_fix_an_arrays_shape(tmp_path):
    for sample, length in enumerate([2, 5, 5, 5]):
        campaign = Campaign(manual(), tmp_path)
        assert campaign.ask().index[0] == sample
        campaign.tell(pd.DataFrame({"y": [np.arange(length) + sample]}, index=[sample]))
    tree = stored(tmp_path)
    assert tree["runs/status"].values[:5].tolist() == [3, 2, 2, 2, 1]
    assert "shape (2,), not (5,)" in str(tree["runs/message"].values[0])
    assert tree["outputs/y"].values[3].tolist() == [3, 4, 5, 6, 7]


def test_imported_runs_train_the_surrogate_and_repel_new_points(tmp_path):
    runs = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    runs["y"] = rough(runs.a, runs.b)
    study = manual(stop={"max_runs": 32}, design={"optimization": "maximin"}, **QUICK)
    campaign = Campaign(study, tmp_path / "with")
    assert (campaign.import_runs(runs), campaign.import_runs(runs)) == (60, 0)
    with pytest.raises(InputError, match="row 0: a is 7, which its distribution"):
        campaign.import_runs(runs.assign(a=7))
    errors, gaps = [], []
    for name in ("with", "without"):
        errors.append(finish(study, tmp_path / name, rough).summary()["outputs"]["y"]["cv_error"])
        gaps.append(cdist(stored(tmp_path / name)["design/unit"], runs[["a", "b"]]).min())
    assert errors[0] < 0.7 * errors[1]
    assert gaps[0] > 1.5 * gaps[1]
    np.testing.assert_array_equal(stored(tmp_path / "with")["imported/outputs/y"], runs.y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "runs"),
    [
        ({"method": "sobol"}, 48),
        ({"method": "halton", "group_size": 6}, 48),
        ({"method": "boslhs"}, 48),
        ({"method": "lhs", "size": 20, "symmetric": True}, 40),
        (
            {
                "method": "partially_stratified",
                "subspaces": [["b", "a"]],
                "latinized": True,
                "size": 25,
            },
            50,
        ),
        ({"method": "full_factorial", "size": 36}, 36),
    ],
)
def test_other_designs_grow_as_they_can(tmp_path, design, runs):
    study = manual(design=design, stop={"cv_error": 1e-4, "max_runs": 50}, **QUICK)
    summary = finish(study, tmp_path, rough).summary()
    assert (summary["state"], summary["runs"]["done"]) == ("budget_exhausted", runs)
    stored_design = stored(tmp_path)["design"]
    assert len(np.unique(stored_design["group"])) >= 4
    assert (stored_design["sample"].values == np.sort(stored_design["rank"], axis=0).T).all()


def test_edited_groups_are_analysed_without_new_runs(tmp_path):
    named = manual(sensitivity={"groups": {"both": ["a", "b"]}})
    finish(named, tmp_path, lambda a, b: a + b)
    assert Campaign(manual(), tmp_path).retry() == []
    assert "no results yet" in repr(Result(Answers.read(tmp_path)))
    assert Campaign(named, tmp_path).ask().empty
    assert stored(tmp_path)["sensitivity/y/total"].sel(input="both") == pytest.approx(1, abs=0.01)
