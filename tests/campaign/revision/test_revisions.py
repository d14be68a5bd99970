"""An edited study keeps its runs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import (
    TWO_INPUTS,
    contents,
    cube,
    evaluate,
    finish,
    holds,
    lines,
    manual,
    stored,
    unpack,
    write,
)
from scipy import stats

from prefect_uq import Campaign, InputError, Study, revise, run_campaign

TIGHT = {"stop": {"index_error": 0.02}, "surrogate": {"method": "polynomial_chaos"}}
SCRIPT = """
    #!/bin/sh
    echo $1 >> ../../../calls
    python3 -c "
    a, b = $2, $3
    print('sum', a + 2 * b, 'product', a * b)
    print('Peak' if a < 0.875 else 'PEAK', 3 * a + b)
    print('t u', *(f'{t} {a * t + b}' for t in range(5)), sep='\\n', file=open('curve', 'w'))"
"""
COMMAND = (
    f"{TWO_INPUTS}[design]\ninitial_groups = 2\n[stop]\nmax_runs = 16\n[simulator]\n"
    'command = ["./s.sh", "{{ sample }}", "{{ a }}", "{{ b }}"]\n[simulator.outputs]\n'
)
SUM, PRODUCT = "y.regex = 'sum (\\S+)'\n", "p.regex = 'product (\\S+)'\n"


def constant(value):
    return {"distribution": "constant", "value": value}


def revised(folder, before, after, model, **tables):
    """Finish a campaign, revise it, and finish again. Return its result and the new runs."""
    finish(manual(before, **TIGHT), folder, model)
    study, calls = manual(after, **TIGHT | tables), []
    with pytest.raises(InputError, match="prefect-uq revise"):
        Campaign(study, folder)
    revise(study, folder)
    result = finish(study, folder, lambda **x: calls.extend(x["a"]) or model(**x))
    assert result.summary()["state"] == "converged"
    return result.summary()["outputs"]["y"], len(calls)


def plane(a, b, c=0):
    return a + 2 * b + 3 * c


def shares(*variances):
    return np.array(variances) / sum(variances)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "variances", "most_runs"),
    [
        ({"b": stats.uniform(0, 0.5)}, (1, 1), 0),
        ({"b": stats.uniform(0, 1.5)}, (1, 9), 16),
        ({"b": stats.uniform(5, 1)}, (1, 4), 16),
        ({"b": stats.triang(0.5)}, (1, 2), 8),
        ({"b": stats.norm(0.5, 0.1)}, (1, 0.48), 8),
        (
            {"b": stats.lognorm(0.2, loc=0.5, scale=0.3)},
            (1, 48 * stats.lognorm(0.2, scale=0.3).var()),
            16,
        ),
    ],
    ids=["narrowed", "widened", "moved", "triangular", "normal", "half open"],
)
def test_a_changed_distribution_keeps_the_runs(tmp_path, after, variances, most_runs):
    output, new_runs = revised(tmp_path, cube(), cube() | after, plane)
    assert holds(output, "total", shares(*variances))
    assert new_runs <= most_runs


@pytest.mark.slow
def test_a_widened_range_cannot_converge_on_the_old_runs(tmp_path):
    def model(a, b):
        return a + 20 * np.maximum(b - 1, 0) ** 2

    wider = cube() | {"b": stats.uniform(0, 1.5)}
    output, new_runs = revised(tmp_path, cube(), wider, model, surrogate={"method": "auto"})
    of_b = 400 * (0.5**5 / 5 / 1.5 - (0.5**3 / 3 / 1.5) ** 2)
    assert (holds(output, "total", shares(1 / 12, of_b)), new_runs >= 16) == (True, True)
    tree = stored(tmp_path)
    assert not np.isin(tree["design/x"][:, 0], tree["revisions/0/design/x"][:, 0]).any()


@pytest.mark.slow
def test_a_new_correlation_reweights_the_runs(tmp_path):
    normals = {name: stats.norm() for name in "abc"}
    correlation = {"inputs": ["a", "b"], "matrix": [[1, 0.482584], [0.482584, 1]]}
    output, new_runs = revised(tmp_path, normals, normals, plane, correlation=correlation)
    assert (holds(output, "total", shares(7, 9)), new_runs <= 16) == (True, True)


@pytest.mark.slow
def test_a_constant_becomes_uncertain_and_an_input_is_fixed(tmp_path):
    output, new_runs = revised(tmp_path / "1", cube() | {"c": constant(0.5)}, cube("abc"), plane)
    assert (holds(output, "total", shares(1, 4, 9)), new_runs) == (True, 16)
    fixed = cube() | {"c": constant(0.25)}
    output, new_runs = revised(tmp_path / "2", cube("abc"), fixed, lambda a, b, c: a + 8 * b * c)
    assert (holds(output, "total", shares(1, 4)), new_runs) == (True, 16)
    assert stored(tmp_path / "2")["carried/design/held_1"].std() > 0.2


@pytest.mark.slow
def test_a_category_is_added(tmp_path):
    def rocks(*values):
        return cube("a") | {"rock": {"distribution": "categorical", "values": list(values)}}

    def model(a, rock):
        return a + np.array([{"clay": 0, "sand": 1, "slate": 5}[name] for name in rock])

    output, _ = revised(tmp_path, rocks("sand", "clay"), rocks("clay", "slate", "sand"), model)
    assert holds(output, "total", shares(1 / 12, np.var([0, 1, 5])))


@pytest.mark.slow
def test_going_back_costs_no_runs_and_every_run_can_be_exported(tmp_path, cli):
    first = f'{TWO_INPUTS}[simulator]\noutputs = ["y"]\n'
    path = write(tmp_path, study_toml=first)
    expected = finish(Study.from_file(path), None, plane).summary()
    before = stored(tmp_path / "study.uq")
    write(tmp_path, study_toml=first.replace("high = 1 }\n[", "high = 2 }\n["))
    untouched = contents(tmp_path)
    status, out, _ = cli("revise", path, "--dry-run")
    assert (status, contents(tmp_path)) == (0, untouched)
    assert "inputs.b: was" in out
    assert "32 finished runs carry over.\nIt needs at least 16 new runs." in out
    assert "revision 1" in cli("revise", path)[1]
    finish(Study.from_file(path), None, plane)
    write(tmp_path, study_toml=first)
    assert revise(path).new_runs == 0
    assert (len(Campaign(path).ask()), Campaign(path).result().summary()) == (0, expected)
    assert "no edit that needs a revision" in cli("revise", path)[1]
    for group in ("design", "runs", "outputs", "sensitivity/y"):
        assert stored(tmp_path / "study.uq")[f"revisions/0/{group}"].equals(before[group])
    assert "48 runs" in cli("export", path, "-o", "all.csv", "--all")[1]
    runs = pd.read_csv("all.csv")
    assert runs["revision"].tolist() == [0] * 32 + [1] * 16
    np.testing.assert_allclose(runs.y, plane(runs.a, runs.b))
    assert "48 runs" in cli("export", path, "-o", "one.nc", "--revision", 1)[1]


@pytest.mark.slow
def test_outputs_are_read_from_the_kept_folders(tmp_path, cli, server):
    def outputs(text):
        path = write(tmp_path, study_toml=COMMAND + text)
        said = cli("revise", path)[1]
        summary = json.loads(cli("run", path, "--json")[1])
        assert len(lines(tmp_path / "calls")) == 16
        assert not any("versions" in warning for warning in summary["warnings"])
        return said, summary, stored(tmp_path / "study.uq")

    peak = "peak.regex = 'Peak (\\S+)'\n"
    path = write(tmp_path, study_toml=COMMAND + SUM + peak, s_sh=SCRIPT)
    assert run_campaign(path).summary()["runs"]["failed"] == 2
    said, summary, tree = outputs(SUM + peak.replace("Peak", "(?i)peak") + PRODUCT)
    a, b = tree["design/x"].values.T
    assert "2 runs that had no result can now be read" in said
    assert summary["runs"] == {"done": 16, "failed": 0, "pending": 0}
    np.testing.assert_allclose([tree["outputs/peak"], tree["outputs/p"]], [3 * a + b, a * b])

    shutil.rmtree(tmp_path / "study.uq/runs/000003")
    curve = 'u = { file = "curve", column = "u", coordinate_column = "t", coordinates = [1, 3] }\n'
    said, summary, tree = outputs(SUM + curve)
    assert "1 run cannot give u" in said
    assert list(summary["outputs"]) == ["y", "u"]
    assert np.isnan(tree["outputs/u"]).any(axis=1).values.nonzero()[0].tolist() == [3]
    assert holds(summary["outputs"]["u"], "total", shares(10, 2))
    tree = outputs(PRODUCT + curve.replace("[1, 3]", "[0, 2, 4]"))[2]
    np.testing.assert_allclose(tree["outputs/u"][0], a[0] * np.array([0, 2, 4]) + b[0])
    np.testing.assert_allclose(tree["outputs/p"], a * b)
    cli("export", path, "-o", "all.csv", "--all")
    np.testing.assert_allclose(pd.read_csv("all.csv")[["y", "p"]].T, [a + 2 * b, a * b])


@pytest.mark.slow
def test_an_output_that_old_runs_lack_is_told_or_comes_from_new_runs(tmp_path):
    def both(a, b):
        return {"y": plane(a, b), "v": np.c_[a, 3 * b]}

    study = manual(outputs=["y", "v"], **TIGHT)
    for folder in (tmp_path / "run", tmp_path / "told"):
        points = Campaign(manual(**TIGHT), folder).ask()
        finish(manual(**TIGHT), folder, plane)
        assert revise(study, folder).new_runs == 16
    summary = finish(study, tmp_path / "run", both).summary()
    assert (summary["state"], summary["runs"]["done"]) == ("converged", 48)
    assert summary["warnings"] == ["32 of 48 runs do not give v."]
    assert holds(summary["outputs"]["v"], "total", shares(1, 9))
    Campaign(study, tmp_path / "told").tell(evaluate(both, points))
    assert Campaign(study, tmp_path / "told").ask().empty


def test_runs_that_cannot_be_used_are_named_and_kept(tmp_path):
    finish(manual(**TIGHT), tmp_path, plane)
    revision = revise(manual(cube("abc"), **TIGHT), tmp_path)
    assert (revision.runs_kept, revision.new_runs) == (0, 32)
    assert "they have no value of c" in str(revision)
    assert len(Campaign(manual(cube("abc"), **TIGHT), tmp_path).ask()) == 32
    assert (stored(tmp_path)["revisions/0/runs/status"] == 2).sum() == 32


@pytest.mark.slow
def test_a_released_campaign_with_a_journal_can_be_revised(tmp_path):
    folder, path = unpack("format-1-interrupted", tmp_path), tmp_path / "study.toml"
    done = Campaign(path).result().summary()["runs"]["done"]
    path.write_text(path.read_text().replace("high = 1", "high = 0.9", 1))
    assert revise(path).runs_kept == done
    assert (stored(folder)["revisions/0/runs/status"] == 2).sum() == done
