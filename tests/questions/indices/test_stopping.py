import numpy as np
import pytest
from helpers import cube, ends, exactly, finish, holds, manual, stored
from scipy import stats

from prefect_uq import Campaign, InputError
from prefect_uq.questions.indices.forecast import forecast_total_runs

SPLINE = {"method": "thin_plate"}


def two_outputs(a, b):
    return {"y": a + 2 * b, "ripple": np.sin(40 * a * b)}


@pytest.mark.parametrize(
    ("own", "state"),
    [
        ({}, "converged"),
        ({"cv_error": 5}, "converged"),
        ({"index_error": 0.01}, "budget_exhausted"),
    ],
)
def test_an_output_may_have_its_own_criteria_or_none(tmp_path, own, state):
    stop = {"index_error": 0.02, "max_runs": 32, "outputs": {"ripple": own}}
    result = finish(
        manual(outputs=["y", "ripple"], stop=stop, surrogate=SPLINE), tmp_path, two_outputs
    )
    assert result.summary()["state"] == state
    assert result.summary()["outputs"]["ripple"]["index_error"] > 0.1


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        ({"outputs": {"yy": {}}}, "stop.outputs: 'yy' is not an output. Did you mean 'y'"),
        ({"outputs": {"y": {"max_runs": 9}}}, "stop.outputs.y.max_runs: unknown key"),
        ({"min_runs": 600}, "stop.min_runs: is 600, but max_runs is 512"),
    ],
)
def test_bad_criteria_are_refused(stop, expected):
    with pytest.raises(InputError, match=expected):
        manual(stop=stop)


def test_every_result_says_how_large_a_region_may_be_unseen(tmp_path):
    for least, runs in ((None, 32), (60, 64)):
        result = finish(manual(stop={"min_runs": least}), tmp_path, lambda a, b: a + b)
        summary = result.summary()
        assert (summary["state"], summary["runs"]["done"]) == ("converged", runs)
        assert stats.binom.pmf(0, runs, summary["unseen_probability"]) == pytest.approx(0.05)
    assert "probability of up to 4.6%" in repr(result)
    assert len(Campaign(manual(stop={"min_runs": 100}), tmp_path / "new").ask()) == 104


def test_a_corner_of_failures_is_described_and_widens_the_intervals(tmp_path):
    def model(a, b, c):
        return np.where((a > 0.7) & (b < 0.3), np.nan, a + 2 * b)

    stop = {"index_error": 0.02}
    result = finish(manual(cube("abc"), design={"size": 64}, stop=stop), tmp_path, model)
    summary, output = result.summary(), result.summary()["outputs"]["y"]
    assert "cluster where a lies between 0.7" in summary["warnings"][1]
    assert ", and b lies between" in summary["warnings"][1]
    assert f"about {100 * summary['runs']['failed'] / 64:.2g}%" in summary["warnings"][1]
    # Had the simulator given one deviation more in that corner, the intervals would hold it.
    found = stats.sobol_indices(
        func=lambda x: x[0] + 2 * x[1] + 0.645 * np.isnan(model(*x)),
        n=2**14,
        dists=list(cube("abc").values()),
        rng=0,
    )
    assert holds(output, "total", found.total_order)
    assert output["intervals"]["mean"]["high"] > 1.5 + 0.05
    assert (summary["state"], len(stored(tmp_path)["convergence/runs"])) == ("stalled", 1)
    assert "what happens where runs fail" in repr(result)


def test_scattered_failures_seldom_pass_for_a_region(tmp_path):
    rng, alarms = np.random.default_rng(0), 0
    for k in range(12):
        campaign = Campaign(manual(cube("abcde"), seed=k, design={"size": 72}), tmp_path / str(k))
        campaign.tell(campaign.ask()[:64].assign(y=np.where(rng.random(64) < 0.15, np.nan, 1)))
        alarms += len(campaign.result().summary()["warnings"]) > 1
    assert alarms <= 1


@pytest.mark.slow
def test_a_long_tail_is_named_and_does_not_stall(tmp_path):
    inputs = {"a": stats.norm(0, 1.6), "b": stats.norm(0, 1)}
    design = {"groups_per_step": "double"}
    study = manual(inputs, design=design, stop={"index_error": 0.02, "max_runs": 256})
    result = finish(study, tmp_path, lambda a, b: np.exp(a + b))
    assert result.summary()["state"] == "budget_exhausted"
    assert "has a long tail" in result.summary()["warnings"][0]
    assert "nois" not in repr(result).lower()
    assert "extra" not in stored(tmp_path).children


def test_paired_runs_clear_the_inputs_that_seem_not_to_matter(tmp_path):
    def model(a, b, c, d):
        return a + 2 * b + 0.3 * np.sin(60 * a * b)

    def upper_bound(folder, **tables):
        study = manual(cube("abcd"), surrogate={"method": "polynomial_chaos"}, **tables)
        output = finish(study, tmp_path / folder, model).summary()["outputs"]["y"]
        return ends(output, "total")[2][-1]

    without = upper_bound("plain", **exactly(112))
    stop = {"index_error": 0.01, "max_runs": 112}
    assert upper_bound("tested", design={"size": 96, "groups_per_step": 1}, stop=stop) < without / 4
    tree = stored(tmp_path / "tested")
    moved = tree["extra/design/x"] != tree["design/x"].values[tree["extra/design/parent"]]
    assert moved.values[:, [0, 1, 3]].tolist() == [[False, False, True]] * 8


def test_checks_are_rarer_while_the_end_is_far(tmp_path):
    study = manual(design={"size": 96}, surrogate=SPLINE, stop={"cv_error": 1e-4, "max_runs": 256})
    finish(study, tmp_path, lambda a, b: np.abs(a - b))
    assert stored(tmp_path)["convergence/runs"].values.tolist() == [96, 144, 216, 256]


@pytest.mark.parametrize("power", [0.5, 1, 2.5])
def test_the_forecast_holds_a_power_law_or_is_silent(power):
    runs = np.array([32, 48, 64, 96])
    errors = 0.03 * (runs / 96) ** -power
    low, high = forecast_total_runs(runs, errors, 0.02)
    assert 96 <= low <= 96 * 1.5 ** (1 / power) <= high
    assert forecast_total_runs(runs, errors, 0.002) is None
    assert forecast_total_runs(runs, errors[::-1], 0.02) is None
    assert forecast_total_runs(runs[-1:], errors[-1:], 0.02) is None
