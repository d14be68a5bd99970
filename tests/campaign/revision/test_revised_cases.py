import numpy as np
import pandas as pd
import pytest
from case_studies import COLD, HOT, MILD, TWO_CASES, run_through, with_cases
from helpers import cube, stored
from scipy import stats

from prefect_uq import Campaign, InputError, revise
from prefect_uq.repair.opening import open_to_read
from prefect_uq.report.export import export_all

pytestmark = pytest.mark.slow
SMALL = {"design": {"size": 16}}


def at_constant(T):
    return with_cases({}, cube() | {"T": {"distribution": "constant", "value": T}}, **SMALL)


def assert_stored_right(folder, temperatures, table=""):
    tree = stored(folder)
    x, y = (
        tree[f"{table}design/x"].values,
        tree[f"{table}outputs/y"].values.reshape(-1, len(temperatures)),
    )
    is_done = tree[f"{table}runs/status"].values.reshape(y.shape) == 2
    assert is_done.any(axis=0).all()
    assert np.allclose(y[is_done], (x[:, :1] * temperatures + x[:, 1:])[is_done])


def values_run(study, folder):
    return sorted(T for _, T in run_through(study, folder)[1].elements())


def test_an_edited_or_removed_case_needs_a_revision_and_can_return(tmp_path):
    run_through(with_cases(**SMALL), tmp_path)
    for cases, line in (
        ({"cold": COLD, "hot": MILD}, "cases.hot: has other values"),
        ({"cold": COLD}, "cases.hot: is removed"),
        ({"cold": HOT}, "cases.cold: has other values, so its earlier runs are put aside"),
    ):
        with pytest.raises(InputError, match=line):
            Campaign(with_cases(cases, **SMALL), tmp_path)
    revision = revise(edited := with_cases({"cold": COLD, "hot": MILD}, **SMALL), tmp_path)
    assert (revision.runs_kept, revision.new_runs) == (16, 16)
    assert "16 runs of revision 0 are kept" in str(revision)
    assert values_run(edited, tmp_path) == [2] * 16
    assert_stored_right(tmp_path, [1, 2])
    back = with_cases({"old": HOT, "cold": COLD, "hot": MILD}, **SMALL)
    with pytest.raises(InputError, match=r"cases.old: takes its runs back"):
        Campaign(back, tmp_path)
    assert revise(back, tmp_path).runs_kept == 48
    assert values_run(back, tmp_path) == []
    assert_stored_right(tmp_path, [3, 1, 2])
    assert export_all(open_to_read(tmp_path), tmp_path / "all.csv") == 48


def test_a_constant_becomes_cases_and_then_a_constant_again(tmp_path):
    run_through(at_constant(3), tmp_path)
    revision = revise(study := with_cases(**SMALL), tmp_path)
    assert "cases.hot: takes over the stored runs" in revision.changes
    assert values_run(study, tmp_path) == [1] * 16
    assert_stored_right(tmp_path, [1, 3])
    revise(at_constant(1), tmp_path)
    assert values_run(at_constant(1), tmp_path) == []
    assert stored(tmp_path)["outputs/y"].dims == ("sample",)
    assert_stored_right(tmp_path, [1])


def test_runs_without_the_cases_values_are_not_taken_for_any_case(tmp_path):
    campaign = Campaign(with_cases({}, **SMALL), tmp_path)
    campaign.tell(campaign.ask().assign(y=7.0))
    revision = revise(study := with_cases(**SMALL), tmp_path)
    assert "first add those to [inputs] as constants" in str(revision)
    assert values_run(study, tmp_path) == [1] * 16 + [3] * 16
    assert_stored_right(tmp_path, [1, 3])
    assert revise(with_cases({}, **SMALL), tmp_path).runs_kept == 16
    assert stored(tmp_path)["outputs/y"].values.tolist() == [7.0] * 16


def test_revise_tells_what_an_added_case_costs(tmp_path):
    run_through(with_cases(**SMALL), tmp_path)
    revision = revise(study := with_cases(TWO_CASES | {"mild": MILD}, **SMALL), tmp_path)
    assert (revision.changes, revision.new_runs) == (["cases.mild: is new"], 16)
    assert values_run(study, tmp_path) == [2] * 16


def test_a_new_distribution_carries_each_cases_runs_to_that_case(tmp_path):
    run_through(with_cases(), tmp_path)
    cases = {"mild": MILD, "hot": HOT}
    study = with_cases(cases, cube() | {"a": stats.uniform(0, 1.1)})
    assert revise(study, tmp_path).runs_kept == 32
    result, asked = run_through(study, tmp_path)
    carried = stored(tmp_path)["carried"]
    x, y = carried["design/x"].values, carried["outputs/y"]
    assert np.allclose(y.sel(case="hot"), 3 * x[:, 0] + x[:, 1])
    assert y.sel(case="mild").isnull().all()
    for case, mean in (("mild", 1.6), ("hot", 2.15)):
        found = result.summary()["cases"][case]["outputs"]["y"]
        assert found["mean"] == pytest.approx(mean, abs=0.01)
    assert export_all(open_to_read(tmp_path), tmp_path / "all.csv") == 64 + len(asked)
    table = pd.read_csv(tmp_path / "all.csv")
    assert np.allclose(table.y, table["T"] * table.a + table.b)
