"""Runs are released ahead of the checks, yet nothing depends on which of them finish first."""

import numpy as np
import pytest
from helpers import cube, evaluate, finish, holds, manual, stored

from prefect_uq import Campaign, Study, run_campaign
from prefect_uq.campaign.progress import Watcher, watched_by
from prefect_uq.cores import cpu_quota
from prefect_uq.sensitivity.direct import pair_of_groups, paired_groups

CHAOS = {"method": "polynomial_chaos"}
STUDIES = {
    "plain": {"surrogate": CHAOS, "stop": {"cv_error": 0.001, "max_runs": 120}},
    "seeded": {"surrogate": CHAOS, "stop": {"index_error": 0.01, "max_runs": 200}},
    "direct": {"sensitivity": {"method": "direct"}, "stop": {"index_error": 0.15}},
}


def model(a, b, rng=0):
    """It fails here and there, since which runs have failed steers the repeats."""
    return np.where(1e4 * b % 1 < 0.05, np.nan, np.abs(a - 0.3) * b + rng % 7 / 100)


def same(folders, groups):
    first, second = (stored(folder) for folder in folders)
    return all(first[group].equals(second[group]) for group in groups)


@pytest.mark.parametrize(
    "kind", ["plain", *(pytest.param(k, marks=pytest.mark.slow) for k in ("seeded", "direct"))]
)
@pytest.mark.slow
def test_the_order_of_finishing_changes_nothing(tmp_path, kind):
    inputs = cube() | ({"rng": {"distribution": "seed"}} if kind == "seeded" else {})
    study = manual(inputs, execution={"workers": 16}, **STUDIES[kind])
    whole, rng, overlapped = finish(study, tmp_path / "whole", model), np.random.default_rng(0), 0
    seen = set()
    while len(points := Campaign(study, tmp_path / "parts").ask()):
        overlapped += bool(seen & set(points.index)) and bool(set(points.index) - seen)
        seen |= set(points.index)
        some = points.sample(frac=0.8, random_state=rng)
        some = some.drop(points.index[-1], errors="ignore") if len(points) > 2 else points
        Campaign(study, tmp_path / "parts").tell(evaluate(model, some))
    assert Campaign(study, tmp_path / "parts").result().summary() == whole.summary()
    assert same([tmp_path / "whole", tmp_path / "parts"], ["design", "outputs", "convergence"])
    assert overlapped, "new runs should come while a straggler is out"
    assert stored(tmp_path / "whole")["convergence/runs"][-1] == whole.summary()["runs"]["done"]


@pytest.mark.slow
def test_runs_ahead_of_a_check_that_converges_still_count(tmp_path):
    stop = {"index_error": 0.003}
    plain, ahead = (
        finish(manual(surrogate=CHAOS, stop=stop, execution=e), tmp_path / str(len(e)), kink)
        for e in ({}, {"workers": 16})
    )
    runs = [result.summary()["runs"]["done"] for result in (plain, ahead)]
    assert runs[0] < runs[1] <= 1.3 * runs[0] + 16
    assert ahead.summary()["state"] == "converged"
    assert stored(tmp_path / "1")["convergence/runs"][-1] == runs[1]
    assert holds(ahead.summary()["outputs"]["y"], "total", [0.2, 0.8])


def kink(a, b):
    return np.abs(a - 0.5) + b


@pytest.mark.parametrize(
    ("execution", "first_runs"),
    [
        ({"workers": 8}, 32),
        ({"workers": 48}, 48),
        ({"workers": 1000}, 64),
        ({"workers": 48, "run_ahead": False}, 32),
    ],
)
def test_it_is_on_when_workers_outnumber_a_group(tmp_path, execution, first_runs):
    assert len(Campaign(manual(execution=execution), tmp_path).ask()) == first_runs


@pytest.mark.slow
def test_the_flow_goes_on_past_a_straggler_and_decides_as_ask_and_tell(tmp_path, server):
    tables = {"seed": 0, "execution": {"workers": 12}, **STUDIES["plain"]}
    x = Campaign(manual(**tables), tmp_path / "by-hand").ask().index
    finish(manual(**tables), tmp_path / "by-hand", kink)
    design = stored(tmp_path / "by-hand")["design/x"].values
    # The second check waits for this run, which waits for a run past that check to start.
    straggler, later = design[len(x), 0], design[len(x) + 24, 0]
    script = (
        f"touch {tmp_path}/$1; [ $1 = {straggler} ] && "
        f"while [ ! -e {tmp_path}/{later} ]; do sleep 0.05; done; echo y $2"
    )
    simulator = {
        "command": [
            "sh",
            "-c",
            f"sleep 0.2; {script}",
            "sh",
            "{{ a }}",
            "{{ (a - 0.5) | abs + b }}",
        ],
        "outputs": {"y": {"regex": "y (.*)"}},
        "timeout": 60,
    }
    summary = run_campaign(Study(cube(), simulator, **tables), tmp_path / "flow").summary()
    assert summary["runs"]["failed"] == 0
    assert same([tmp_path / "flow", tmp_path / "by-hand"], ["design", "outputs", "convergence"])


@pytest.mark.slow
def test_idle_workers_are_mentioned_once(tmp_path, server):
    class Listener(Watcher):
        def note(self, text):
            notes.append(text)

    notes = []
    simulator = {
        "command": ["sh", "-c", "sleep 1; echo y $0", "{{ (a - 0.5) | abs + b }}"],
        "outputs": {"y": {"regex": "y (.*)"}},
    }
    design = {"group_size": 4, "initial_groups": 2}
    tables = {"stop": {"max_runs": 16}, "execution": {"workers": 8, "run_ahead": False}}
    with watched_by(Listener()):
        run_campaign(Study(cube(), simulator, design=design, **tables), tmp_path)
    assert ["set run_ahead = true" in text for text in notes] == [True]


def test_each_group_knows_its_pair():
    groups = np.array([paired_groups(pair) for pair in range(40)])
    assert (pair_of_groups(groups) == np.arange(40)[:, None]).all()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "150000 100000\n"}, 2),
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "max 100000\n"}, None),
        ({"proc/self/cgroup": "0::/pod/app\n", "sys/fs/cgroup/pod/cpu.max": "300000 100000"}, 3),
        (
            {
                "proc/self/cgroup": "5:memory:/x\n3:cpu,cpuacct:/docker/abc\n",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            },
            1,
        ),
        ({}, None),
    ],
)
def test_a_containers_cpu_quota_is_read(tmp_path, files, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores
