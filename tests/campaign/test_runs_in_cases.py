"""Making and recording runs in cases. Their results are tested in questions/cases/."""

import numpy as np
import pandas as pd
import pytest
from case_studies import COLD, HOT, MILD, TWO_CASES, linear, run_through, with_cases
from helpers import cube, manual, stored

from prefect_uq import Campaign, InputError


def test_each_sample_is_asked_once_in_each_case_and_stored_over_both(tmp_path):
    outputs = {"y": {}, "curve": {"coordinates": [0.0, 2.0], "dimension": "t"}}
    study = manual(
        cube() | {"q": {"formula": "a * T"}},
        outputs | {"z": {"formula": "max(curve) + T"}},
        cases={"cold": {"T": 1, "air": "dry"}, "hot": {"T": 2.5, "air": "wet"}},
    )
    campaign = Campaign(study, tmp_path)
    points = campaign.ask()
    assert list(points) == ["case", "a", "b", "q", "T", "air"]
    assert points.index[:4].tolist() == [0, 0, 1, 1]
    assert points[["case", "T", "air"]][:2].values.tolist() == [
        ["cold", 1, "dry"],
        ["hot", 2.5, "wet"],
    ]
    assert np.array_equal(points.q, points.a * points["T"])
    told = points.assign(y=points.q, curve=[[0, q] for q in points.q])
    # The case's name is enough, and so are its values. The order does not matter.
    campaign.tell(told[["case", "y", "curve"]][:7][::-1])
    assert campaign.ask().equals(points[7:])
    campaign.tell(told.drop(columns="case"))
    tree, n = stored(tmp_path), len(points) // 2
    assert tree["outputs/curve"].dims == ("sample", "case", "t")
    assert tree["runs/status"].dims == tree["outputs/y"].dims == ("sample", "case")
    a = tree["design/x"].values[:n, 0]
    assert np.array_equal(tree["outputs/y"].sel(case="hot")[:n], 2.5 * a)
    assert np.array_equal(tree["outputs/z"][:n], np.column_stack([a + 1, 2.5 * a + 2.5]))
    assert tree["runs/status"].values.sum() == 2 * len(points)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda told: told[["y"]], "no column 'case'"),
        (lambda told: told.assign(case="warm"), "case must be one of cold, hot"),
        (lambda told: told.assign(case="hot"), "has other values than its case hot, where T = 3"),
        (lambda told: told[["y"]].assign(case="hot"), r"sample 0 \(hot\) is given twice"),
        (lambda told: told.set_axis(told.index + 10**12), "not one that was asked for"),
    ],
)
def test_a_result_whose_case_is_in_doubt_is_refused(tmp_path, change, message):
    campaign = Campaign(with_cases(), tmp_path)
    points = campaign.ask()
    with pytest.raises(InputError, match=message):
        campaign.tell(change(points.assign(y=linear(points))))
    assert campaign.ask().equals(points)


def test_a_failed_run_is_retried_by_itself(tmp_path):
    campaign = Campaign(with_cases(), tmp_path)
    points = campaign.ask()
    fails = (points.index < 2) & (points.case == "hot")
    campaign.tell(points.assign(y=linear(points).mask(fails)))
    assert stored(tmp_path)["runs/status"].values[:3].tolist() == [[2, 3], [2, 3], [2, 2]]
    assert campaign.retry([1]) == [1]
    assert campaign.ask().case.to_dict() == {1: "hot"}
    assert campaign.retry([5], case="cold") == [5]
    assert campaign.retry() == [0]
    assert campaign.ask().case.to_dict() == {0: "hot", 1: "hot", 5: "cold"}
    with pytest.raises(InputError, match=r"no case 'hott'.*Did you mean 'hot'"):
        campaign.retry(case="hott")


def test_a_case_that_always_fails_stops_the_campaign(tmp_path):
    study = with_cases(TWO_CASES | {"mild": MILD})
    result, _ = run_through(study, tmp_path, lambda p: linear(p).mask(p.case == "mild"))
    summary = result.summary()
    assert summary["state"] == "failed"
    assert "stopped because in case mild, the first" in summary["warnings"][0]
    assert summary["runs"]["done"] == 2 * summary["runs"]["failed"]


@pytest.mark.slow
def test_max_runs_counts_simulator_runs_and_an_added_case_waits_for_it(tmp_path):
    def rough(points):
        return np.sin(40 * points.a * points.b) * points["T"]

    three = TWO_CASES | {"mild": MILD}
    result, asked = run_through(with_cases(stop={"max_runs": 90}), tmp_path, rough)
    assert result.summary()["state"] == "budget_exhausted"
    assert result.summary()["runs"]["done"] == len(asked) == 80
    result, asked = run_through(with_cases(three, stop={"max_runs": 90}), tmp_path, rough)
    assert sorted(asked) == [(sample, 2) for sample in range(10)]
    assert "does not pay for every case of 30 samples" in str(result)
    assert len(Campaign(with_cases(three, stop={"max_runs": 200}), tmp_path).ask()) == 30
    result, asked = run_through(with_cases(three, stop={"max_runs": 120}), tmp_path, rough)
    assert sorted(asked) == [(sample, 2) for sample in range(10, 40)]
    assert result.summary()["runs"] == {"done": 120, "failed": 0, "pending": 0}


def test_a_lowered_budget_takes_back_whole_samples(tmp_path):
    Campaign(with_cases(), tmp_path).ask()
    points = Campaign(with_cases(stop={"max_runs": 21}), tmp_path).ask()
    assert points.index.tolist() == np.repeat(np.arange(10), 2).tolist()


@pytest.mark.slow
def test_adding_renaming_and_reordering_cases_makes_only_the_new_runs(tmp_path):
    limit = {"probabilities": {"high": {"output": "y", "above": 3.6}}}
    tables = limit | {"stop": {"probability_error": 0.1, "cv_error": 0.05}}
    before, first = run_through(with_cases(**tables), tmp_path)
    assert max(sample for sample, _ in first) >= 50_000_000
    cases = {"mild": MILD, "summer": HOT, "cold": COLD}
    after, second = run_through(with_cases(cases, **tables), tmp_path)
    assert second == {(sample, 2): 1 for sample, _ in first}
    assert (
        after.summary()["cases"]["summer"]["outputs"] == before.summary()["cases"]["hot"]["outputs"]
    )
    tree = stored(tmp_path)
    x, y = tree["aimed/design/x"].values, tree["aimed/outputs/y"]
    assert y.case.values.tolist() == list(cases)
    assert np.allclose(y, x[:, :1] * [2, 3, 1] + x[:, 1:])
    after, third = run_through(with_cases(dict(reversed(cases.items())), **tables), tmp_path)
    assert not third
    assert after.summary()["state"] == "converged"


@pytest.mark.slow
def test_no_probability_is_given_that_leaves_out_an_added_case(tmp_path):
    tables = {"probabilities": {"high": {"output": "y", "above": 9}}, "design": {"size": 8}}
    run_through(with_cases({"cold": COLD}, **tables), tmp_path)
    summary = Campaign(with_cases(**tables), tmp_path).result().summary()
    assert summary["probabilities"]["high"]["high"] is None
    assert summary["greatest"]["y"]["mean"] is None
    assert summary["cases"]["cold"]["outputs"]["y"]["mean"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_direct_method_and_repeats_run_in_every_case(tmp_path):
    direct = {"sensitivity": {"method": "direct"}, "stop": {"index_error": 0.1, "max_runs": 256}}
    result, asked = run_through(with_cases(**direct), tmp_path / "direct")
    for case, truth in (("cold", 0.5), ("hot", 0.9)):
        found = result.summary()["cases"][case]["outputs"]["y"]["total"]["a"]
        assert found["low"] <= truth <= found["high"]
    noisy = with_cases(inputs=cube() | {"s": {"distribution": "seed"}}, stop={"max_runs": 96})
    _, repeated = run_through(noisy, tmp_path / "noisy", lambda p: linear(p) + p.s % 7 / 7)
    for runs, first_of_table in ((asked, 10_000_000), (repeated, 30_000_000)):
        assert runs == {(sample, T): 1 for sample, _ in runs for T in (1, 3)}
        assert (first_of_table, 3) in runs


@pytest.mark.slow
def test_runs_made_ahead_are_whole_samples_and_an_added_case_catches_up(tmp_path):
    tables = {"execution": {"workers": 18}, "surrogate": {"method": "thin_plate"}}
    tables["stop"] = {"cv_error": 1e-9, "max_runs": 400}
    campaign = Campaign(with_cases(**tables), tmp_path)
    points = campaign.ask()
    campaign.tell(points.assign(y=np.sin(9 * linear(points))))
    ahead = campaign.ask()
    assert stored(tmp_path).attrs["horizon"] == 40 < ahead.index.max()
    assert set(ahead.index.value_counts()) == {2}
    tables["stop"]["max_runs"] = 3 * (ahead.index.max() + 1)
    study = with_cases(TWO_CASES | {"mild": MILD}, **tables)
    result, asked = run_through(study, tmp_path, lambda p: np.sin(9 * linear(p)))
    assert sum(asked.values()) + len(points) == result.summary()["runs"]["done"]
    assert result.summary()["runs"]["done"] == study.stop.max_runs


@pytest.mark.slow
def test_imported_runs_at_one_point_share_a_sample(tmp_path):
    x = pd.DataFrame(np.random.default_rng(0).random((24, 2)), columns=["a", "b"])
    cold, hot = (x.assign(T=T).assign(y=linear) for T in (1, 3))
    study = with_cases(stop={"max_runs": 0})
    campaign = Campaign(study, tmp_path / "one")
    assert campaign.import_runs(pd.concat([cold, hot[:20][::-1]])) == 44
    assert campaign.import_runs(hot.drop(columns="T").assign(case="hot")) == 4
    y = stored(tmp_path / "one")["imported/outputs/y"]
    assert np.array_equal(y, np.column_stack([cold.y, hot.y]))
    with pytest.raises(InputError, match="its values tell no one case"):
        campaign.import_runs(x.assign(T=2, y=1.0))
    renamed = Campaign(
        with_cases({"summer": HOT, "winter": COLD}, stop={"max_runs": 0}), tmp_path / "two"
    )
    assert renamed.import_runs(tmp_path / "one") == 48
    mean = renamed.result().summary()["cases"]["summer"]["outputs"]["y"]["mean"]
    assert mean == pytest.approx(2, abs=0.01)
    with pytest.raises(InputError, match="its runs vary T"):
        Campaign(manual(), tmp_path / "three").import_runs(tmp_path / "one")
