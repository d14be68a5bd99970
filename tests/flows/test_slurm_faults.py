"""The faults of clusters, on a real SLURM. Cases with long waits share a test."""

import json
import os
import shlex
import signal
import time
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import COMMAND, lines, needs, stored, wait_for
from slurm_cluster import CPUS, slurm_cluster
from slurm_studies import assert_each_run_counts_once, calls, log, running, stand_in, study

from prefect_uq import run_campaign

on_slurm = needs("slurmctld")
pytestmark = pytest.mark.usefixtures("server")
ALIVE = "PENDING,RUNNING,COMPLETING"
# When told to stop, this solver saves a value that is not the result, and exits with status 0.
SOLVER = """
    #!/bin/sh
    trap 'echo "{\\"y\\": -8}" > outputs.json; echo $1 >> ../../../saved; exit 0' TERM USR1
    echo $1 >> ../../../calls
    while [ ! -e ../../../go ]; do sleep 0.2; done
    echo "{\\"y\\": $2}" > outputs.json
"""
DRIVER = """
    #!/bin/sh
    case $(($1 % 4)) in
        0) srun ../../../solver.sh "$@" ;;
        1) srun ../../../solver.sh "$@" > solver.out 2>&1 ;;
        2) srun ../../../solver.sh "$@" 2> /dev/null ;;
        3) ../../../solver.sh "$@" ;;
    esac
"""
# With this in place of sbatch, the node cannot open the job's log, as when it has lost a mount.
LOSE_MOUNT = """
    for word; do shift; set -- "$@" "$(echo "$word" | sed 's|^--output=|&/no/mount|')"; done
    exec $REAL "$@"
"""
# The trial run of `check` lies one folder less deep than a campaign's runs.
TRIAL = {
    "s_sh": DRIVER.replace("../../../", "../../"),
    "solver_sh": SOLVER.replace("../../../", "../../"),
}


def case(folder, name, execution="", **files):
    """Make a study in a folder of its own, and return that folder."""
    (folder / name).mkdir()
    return study(folder / name, execution=execution, **files).parent


def gaps(path):
    return np.diff([float(line) for line in lines(path)])


@on_slurm
def test_a_run_that_is_preempted_with_a_grace_time_is_made_again(tmp_path, slurm):
    """Wherever srun's messages go. A solver outside any step gets no signal, and may finish."""
    study(tmp_path, execution='slurm.partition = "graceful"', s_sh=DRIVER, solver_sh=SOLVER)
    with running(tmp_path) as run:
        wait_for(lambda: calls(tmp_path).total() == 8)
        first = {job for job, _ in slurm.jobs(tmp_path)}
        slurm.call("sbatch", "--partition=urgent", f"--ntasks={CPUS}", "--wrap=true")
        wait_for(lambda: len(lines(tmp_path / "saved")) == 6)
        (tmp_path / "go").touch()
        assert run.wait(180) == 0, log(tmp_path)
    assert {state for job, state in slurm.jobs(tmp_path) if job in first} == {"COMPLETED"}
    assert calls(tmp_path) == {0: 2, 1: 2, 2: 2, 3: 1, 4: 2, 5: 2, 6: 2, 7: 1}
    assert_each_run_counts_once(tmp_path)


@on_slurm
def test_time_limits_of_the_coordinators_job_and_with_a_warning(tmp_path, slurm):
    campaign = case(tmp_path, "campaign")
    warned = case(tmp_path, "warned", 'slurm = { time = 30, signal = "USR1@120" }', **TRIAL)
    spared = case(tmp_path, "spared", 'slurm = { time = 30, signal = "USR1@120" }', **TRIAL)
    # The job cannot reach the tests' Prefect server, so it starts its own.
    command = shlex.join(
        ["env", "-u", "PREFECT_API_URL", *COMMAND, "run", f"{campaign}/study.toml"]
    )
    options = ["--parsable", "--time=30", "--mem=4G", f"--output={campaign}/log"]
    coordinator = slurm.call("sbatch", *options, f"--wrap=exec {command}").strip()
    (spared / "go").touch()
    with running(warned, "check") as check, running(spared, "check") as other:
        wait_for(lambda: calls(warned))
        slurm.call("scontrol", "update", f"job={slurm.jobs(warned)[0][0]}", "TimeLimit=2")
        wait_for(lambda: calls(campaign).total() == 8)
        slurm.call("scontrol", "update", f"job={coordinator}", "EndTime=now+1")
        assert (check.wait(120), other.wait(120)) == (1, 0), log(warned) + log(spared)
    assert "ran out of time at the warning (slurm.signal)" in log(warned)
    wait_for(lambda: [coordinator, "TIMEOUT"] in slurm.jobs(slurm.home))
    wait_for(lambda: not slurm.jobs(slurm.home, ALIVE))
    assert "The coordinator's own job is ending" in log(campaign)
    assert len(slurm.jobs(campaign, "RUNNING")) == 8
    (campaign / "go").touch()
    run_campaign(campaign / "study.toml")
    assert (calls(campaign), len(slurm.jobs(campaign))) == (Counter(range(8)), 8)
    assert_each_run_counts_once(campaign)


def route_to(far, folder):
    """Return a PATH on which the cluster `far` is reached by name.

    SLURM looks names up in its database, which these clusters lack. So scripts do that one thing.
    """
    for name in ("sbatch", "squeue", "scancel", "scontrol"):
        script = f"""
            [ {name} = sbatch ] && to=$SBATCH_CLUSTERS
            for word; do
                shift
                case $word in --cluster*=*) to=${{word#*=}} ;; *) set -- "$@" "$word" ;; esac
            done
            unset SBATCH_CLUSTERS
            [ "$to" = far ] || exec $REAL "$@"
            export SLURM_CONF={far.variables["SLURM_CONF"]}
            export PATH={shlex.quote(far.variables["PATH"])}
            [ {name} = sbatch ] || exec {name} "$@"
            answer=$(sbatch "$@") && echo "$answer on cluster far"
        """
        path = stand_in(folder, name, script)
    return path


@on_slurm
def test_jobs_on_another_cluster_are_followed_and_cancelled_there(
    tmp_path, slurm, cli, monkeypatch
):
    # These jobs have the same ids as the campaigns' first jobs on the other cluster.
    others = [slurm.call("sbatch", "--parsable", "--wrap=sleep 600").strip() for _ in range(8)]
    named = case(tmp_path, "named", 'workers = 4\nslurm.cluster = "far"')
    unnamed = case(tmp_path, "unnamed", "workers = 4")
    with slurm_cluster("far", first_job=others[0]) as far:
        monkeypatch.setenv("PATH", route_to(far, tmp_path))
        with running(named) as first, running(unnamed, SBATCH_CLUSTERS="far") as second:
            wait_for(lambda: all("4 running" in log(folder) for folder in (named, unnamed)))
            first.send_signal(signal.SIGINT)
            status, _, error = cli("cancel", unnamed / "study.toml")
            assert (status, f"in use by process {second.pid}" in error) == (2, True)
            assert first.wait(60) == 130
        wait_for(lambda: not far.jobs(named, ALIVE))
        assert len(far.jobs(unnamed, "RUNNING")) == 4
        # Neither the study nor the environment names that cluster now.
        status, out, _ = cli("cancel", unnamed / "study.toml")
        assert (status, out.startswith("Cancelled 4 jobs.")) == (0, True)
        wait_for(lambda: not far.jobs(unnamed, ALIVE))
        assert cli("cancel", unnamed / "study.toml")[1].startswith("Nothing is queued")
        (named / "go").touch()
        run_campaign(named / "study.toml")
        assert Counter(state for _, state in far.jobs(named)) == {"CANCELLED": 4, "COMPLETED": 8}
    assert_each_run_counts_once(named)
    assert sorted(job for job, _ in slurm.jobs(slurm.home, "RUNNING")) == sorted(others)
    assert slurm.jobs(tmp_path) == []


@on_slurm
def test_only_what_can_never_work_is_refused_and_calls_back_off(tmp_path, slurm, cli):
    options = 'slurm.partition = "batch,short"\nslurm.mem = "2G"\nslurm.nice = 99\nslurm.time = '
    either = case(tmp_path, "either", f"{options}5", **TRIAL)
    neither = case(tmp_path, "neither", f"{options}99", **TRIAL)
    typo = case(tmp_path, "typo", 'slurm.clusters = "nowhere"', **TRIAL)
    full, unshared = case(tmp_path, "full", **TRIAL), case(tmp_path, "unshared", **TRIAL)
    stamp = "date +%s.%N >> times"
    refuse = f'{stamp}; echo "sbatch: error: AssocMaxSubmitJobLimit" >&2; exit 1'
    paths = {
        either: stand_in(either, "squeue", f'{stamp}; $REAL "$@" | tee -a listed'),
        neither: os.environ["PATH"],
        typo: os.environ["PATH"],
        full: stand_in(full, "sbatch", refuse),
        unshared: stand_in(unshared, "sbatch", LOSE_MOUNT),
    }
    # This fills the node's memory but for one small job, so the job of `either` has to queue.
    blocker = slurm.call("sbatch", "--parsable", "--mem=62500M", "--wrap=sleep 600").strip()
    with ExitStack() as stack:
        checks = {f: stack.enter_context(running(f, "check", PATH=p)) for f, p in paths.items()}
        assert [checks[folder].wait(180) for folder in (neither, typo, unshared)] == [1, 1, 1]
        assert (checks[either].poll(), checks[full].poll()) == (None, None)
        polls = gaps(either / "times")
        (either / "go").touch()
        slurm.call("scancel", blocker)
        assert checks[either].wait(120) == 0
    assert "|PENDING|PartitionTimeLimit|" in (either / "listed").read_text()
    assert "would never start job" in log(neither)
    assert "must be on a file system that the nodes share" in log(unshared)
    assert "SLURM refused the job" in log(typo)
    assert polls.min() >= 2 and polls[-1] > 5
    assert np.all(gaps(full / "times")[:3] >= [2, 4, 8])
    # The cluster that does not exist is not asked about the refused job.
    (typo / "go").touch()
    assert cli("check", study(typo, **TRIAL))[0] == 0


@on_slurm
def test_failed_launches_and_a_full_disk_count_against_no_run(tmp_path, slurm, cli, monkeypatch):
    script = """
        #!/bin/sh
        echo $1 >> ../../../calls
        if [ $1 = 7 ] && [ ! -e ../../../room ]; then cp inputs.json /dev/full || exit; fi
        echo "{\\"y\\": $2}" > outputs.json
    """
    path = study(tmp_path, s_sh=script)
    sbatch = f"""
        echo >> {tmp_path}/n
        [ $(wc -l < {tmp_path}/n) -gt 2 ] && exec $REAL "$@"
        {LOSE_MOUNT}
    """
    monkeypatch.setenv("PATH", stand_in(tmp_path, "sbatch", sbatch))
    status, _, error = cli("run", path)
    assert (status, "No space left on device" in error) == (1, True)
    assert stored(tmp_path / "study.uq")["runs/attempts"].values[7] == 0
    (tmp_path / "room").touch()
    assert cli("run", path)[0] == 0
    assert calls(tmp_path) == Counter([*range(8), 7])
    assert Counter(state for _, state in slurm.jobs(tmp_path)) == {"FAILED": 3, "COMPLETED": 8}
    assert_each_run_counts_once(tmp_path)


@on_slurm
def test_a_coordinator_that_lost_its_lock_leaves_the_jobs_alone(tmp_path, slurm):
    study(tmp_path, execution="workers = 4")
    with running(tmp_path) as run:
        wait_for(lambda: calls(tmp_path).total() == 4)
        run.send_signal(signal.SIGSTOP)
        successor = {"host": "login2", "pid": 4242, "since": time.time(), "running": True}
        (tmp_path / "study.uq/lock").write_text(json.dumps(successor))
        slurm.call("scancel", slurm.jobs(tmp_path)[0][0])
        run.send_signal(signal.SIGCONT)
        assert run.wait(60) == 1
    assert "was taken over by process 4242 on login2" in log(tmp_path)
    assert (len(slurm.jobs(tmp_path, "RUNNING")), len(slurm.jobs(tmp_path))) == (3, 4)
    assert len(list((tmp_path / "study.uq/runs").glob("*/job.sh"))) == 4
