import json
import shutil
import time

import httpx
import numpy as np
import pytest
from helpers import (
    ROOT,
    TWO_INPUTS,
    contents,
    cube,
    ends,
    finish,
    lines,
    needs,
    stored,
    wait_for,
    write,
)
from prefect import Flow, flow
from scipy import stats
from servers import flow_run, query, task_names

from prefect_uq import Campaign, InputError, Study, run_campaign

pytestmark = pytest.mark.usefixtures("server")
SMALL = {"design": {"group_size": 4, "initial_groups": 2}, "surrogate": {"method": "thin_plate"}}
COMMAND = (
    f'{TWO_INPUTS}[design]\ninitial_groups = 2\n[simulator]\ncommand = ["./s.sh", '
    f'"{{{{ sample }}}}", "{{{{ a }}}}"]\noutputs = ["y"]\n'
)


def test_demo_agrees_with_direct_saltelli_and_shows_in_the_ui(tmp_path, server):
    shutil.copytree(
        ROOT / "examples/borehole", tmp_path / "demo", ignore=shutil.ignore_patterns("*.uq")
    )
    path = tmp_path / "demo/study.toml"
    summary = run_campaign(path).summary()
    model = {}
    exec((path.parent / "model.py").read_text(), model)
    laws = [item.law for item in Study.from_file(path).inputs.values()]
    truth = stats.sobol_indices(
        func=lambda x: model["borehole"](*x)["flow"], n=2**16, dists=laws, rng=0
    )
    assert summary["state"] == "converged"
    np.testing.assert_allclose(
        ends(summary["outputs"]["flow"], "first")[0], truth.first_order, atol=0.02
    )
    np.testing.assert_allclose(
        ends(summary["outputs"]["flow"], "total")[0], truth.total_order, atol=0.02
    )
    assert (tmp_path / "demo/study.uq/report.html").exists()

    names = task_names(server, "demo")
    assert {name.split("-")[0].split()[0] for name in names} == {
        "design",
        "run",
        "runs",
        "check",
        "analyse",
    }
    artifacts = {a["key"]: a["data"] for a in query(server, "artifacts")}
    assert artifacts["demo-progress"] == 100
    assert json.loads(artifacts["demo-indices"])[0]["input"] == "rw"
    assert json.loads(artifacts["demo-convergence"])[0]["runs"] == summary["runs"]["done"]
    wanted = {
        "filter": {
            "event": {"name": ["prefect-uq.campaign.converged"]},
            "resource": {"labels": {"prefect.resource.name": "demo"}},
        }
    }
    events = wait_for(lambda: httpx.post(f"{server}/events/filter", json=wanted).json()["events"])
    assert events[0]["payload"]["runs"] == summary["runs"]


@pytest.mark.slow
def test_subflow_with_any_worker_count_equals_ask_and_tell(tmp_path, server):
    def model(a, b):
        return {"y": np.sin(5 * a) * b, "path": np.multiply.outer(a, [1, 2, 3])}

    study = Study(cube(), model, seed=4, stop={"cv_error": 1e-6, "max_runs": 16}, **SMALL)

    @flow
    def parent():
        return run_campaign(study, directory=tmp_path / "inner", workers=3)

    assert isinstance(run_campaign, Flow)
    assert parent().summary() == finish(study, tmp_path / "by-hand", model).summary()
    assert flow_run(server, "inner")["parent_task_run_id"]
    assert sum(name.startswith("enrich") for name in task_names(server, "inner")) == 2
    for group in ("design", "outputs", "sensitivity/path"):
        assert stored(tmp_path / "inner")[group].equals(stored(tmp_path / "by-hand")[group])


@pytest.mark.slow
def test_slow_runs_get_a_task_each_and_stay_within_the_workers(tmp_path, server):
    def model(a, b):
        start = time.time()
        time.sleep(0.3)
        return {"start": start, "end": time.time()}

    run_campaign(Study(cube(), model, stop={"max_runs": 8}, **SMALL), tmp_path / "slow", workers=2)
    assert {f"run {k}" for k in range(8)} <= set(task_names(server, "slow"))
    start, end = (stored(tmp_path / "slow")["outputs"][name].values for name in ("start", "end"))
    assert ((start[:, None] >= start) & (start[:, None] < end)).sum(axis=1).max() == 2


@pytest.mark.slow
def test_retries_failures_and_kept_folders(tmp_path):
    script = """
        #!/bin/sh
        case "$1 ${PWD##*/}" in "3 000003" | 5\\ *) echo "diverged" >&2; exit 1;; esac
        echo "{\\"y\\": $2}" > outputs.json
    """
    path = write(tmp_path, study_toml=COMMAND + 'retries = 1\nkeep = "failed"', s_sh=script)
    summary = run_campaign(path).summary()
    runs = stored(tmp_path / "study.uq")["runs"]
    assert summary["runs"] == {"done": 15, "failed": 1, "pending": 0}
    assert runs["attempts"].values.tolist() == [1, 1, 1, 2, 1, 2] + [1] * 10
    assert runs["message"].values[5] == "the command exited with status 1\ndiverged"
    assert sorted(p.name for p in (tmp_path / "study.uq/runs").iterdir()) == [
        "000003",
        "000005",
        "000005.2",
    ]

    write(tmp_path, s_sh=script.replace(" | 5\\ *", ""))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="accept-simulator-change"):
        run_campaign(path)
    assert contents(tmp_path) == before
    assert Campaign(path).retry() == [5]
    summary = run_campaign(path, accept_simulator_change=True).summary()
    versions = stored(tmp_path / "study.uq")["runs/version"].values.tolist()
    assert summary["warnings"] == ["The results mix runs from 2 versions of the simulator."]
    assert [versions.count(version) for version in (versions[0], versions[5])] == [15, 1]


@pytest.mark.slow
def test_a_broken_simulator_stops_early_and_runs_once_repaired(tmp_path, cli):
    script = (
        f"#!/bin/sh\necho >> {tmp_path}/calls\ncat {tmp_path}/licence && echo "
        f'"{{\\"y\\": $2}}" > outputs.json'
    )
    path = write(tmp_path, study_toml=COMMAND, s_sh=script)
    status, out, _ = cli("run", path, "--workers", 1)
    assert (status, len(lines(tmp_path / "calls"))) == (1, 8)
    assert "the first 8 runs all failed" in out
    assert "licence: No such file" in out
    (tmp_path / "licence").touch()
    assert cli("run", path)[0] == 0


@pytest.mark.slow
def test_wrong_output_name_is_bad_input(tmp_path, cli):
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"\noutputs = ["flwo"]'
    path = write(tmp_path, study_toml=study, m_py="def f(a, b): return {'flow': a}")
    status, _, error = cli("run", path)
    assert status == 2
    assert "study.toml: simulator.outputs: missing output 'flwo'" in error
    assert "Did you mean 'flow'?" in error
    write(tmp_path, study_toml=study.replace("flwo", "flow"))
    status, out, _ = cli("run", path, "--json")
    assert (status, json.loads(out)["runs"]) == (0, {"done": 32, "failed": 0, "pending": 0})


def test_script_edited_during_a_campaign_stops_it(tmp_path):
    script = (
        f'#!/bin/sh\n[ $1 = 0 ] && echo "#" >> {tmp_path}/s.sh\necho "{{\\"y\\": $2}}" > '
        "outputs.json\n"
    )
    with pytest.raises(InputError, match="has changed"):
        run_campaign(write(tmp_path, study_toml=COMMAND, s_sh=script), workers=1)
    assert (stored(tmp_path / "study.uq")["runs/status"] == 2).sum() == 1


@needs("ngspice")
def test_ngspice_example_matches_circuit_theory(tmp_path):
    assert (
        run_campaign(ROOT / "examples/filter/study.toml", tmp_path).summary()["state"]
        == "converged"
    )
    tree = stored(tmp_path)
    done = tree["runs/status"].values == 2
    R, L, C, coil, load = tree["design/x"].values[done].T[:, :, None]

    def gain(frequency):
        s = 2j * np.pi * frequency
        return -20 * np.log10(np.abs(1 + (R + coil + s * L) * (1 / load + s * C)))

    np.testing.assert_allclose(
        tree["outputs/gain"][done], gain(tree["outputs/frequency"].values), atol=1e-4
    )
    np.testing.assert_allclose(gain(tree["outputs/cutoff"].values[done, None]), -3, atol=1e-3)
