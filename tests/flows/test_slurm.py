"""One job for each run, on a real SLURM."""

import json
import signal
import subprocess
from collections import Counter

import numpy as np
import pytest
from helpers import needs, stored, wait_for
from slurm_cluster import CPUS
from slurm_studies import SIMULATOR, assert_each_run_counts_once, calls, running, stand_in, study

from prefect_uq import CampaignError, run_campaign

on_slurm = needs("slurmctld")
pytestmark = pytest.mark.usefixtures("server")
MPI_PROGRAM = """
    #include <mpi.h>
    #include <stdio.h>
    #include <stdlib.h>
    int main(int argc, char **argv) {
        int rank; double sum;
        MPI_Init(&argc, &argv);
        MPI_Comm_rank(MPI_COMM_WORLD, &rank);
        double part = (rank + 1) * atof(argv[rank + 1]);
        MPI_Reduce(&part, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
        if (rank == 0) printf("y = %.17g\\n", sum);
        return MPI_Finalize();
    }
"""


@on_slurm
def test_two_rank_mpi_program_with_set_up_lines(tmp_path, slurm, cli):
    folder = tmp_path / "a folder's 100% name"
    folder.mkdir()
    execution = """
        slurm = { partition = "batch", time = "0:05:00", ntasks = 2, job_name = "beam" }
        setup = [
            "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
            "export OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_btl=self,vader",
            "export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_mpi_yield_when_idle=1",
        ]
    """.replace("        ", "")
    simulator = 'command = ["mpirun", "{{ study_dir }}/sum", "{{ a }}", "{{ b }}"]'
    path = study(folder, simulator, execution, "{ y = { regex = 'y = (.*)' } }", sum_c=MPI_PROGRAM)
    subprocess.run(["mpicc", "sum.c", "-o", "sum"], cwd=folder, check=True)
    status, out, _ = cli("check", path)
    assert (status, "y = 1.5" in out, len(slurm.jobs(folder))) == (0, True, 1)
    assert run_campaign(path).summary()["state"] == "converged"
    tree = stored(folder / "study.uq")
    np.testing.assert_allclose(tree["outputs/y"], tree["design/x"].values @ [1, 2])
    assert slurm.call("squeue", "-h", "--states=all", "-o", "%C %j").count("2 beam-") == 9


@on_slurm
def test_functions_run_as_jobs_and_srun_works(tmp_path, slurm):
    model = """
        import os, subprocess
        def f(a, b):
            assert a > 0.125, "too thin"
            tasks = subprocess.check_output(["srun", "printenv", "SLURM_PROCID"]).split()
            return {"y": [a, len(tasks), int(os.environ["SLURM_JOB_ID"])]}
    """
    path = study(tmp_path, 'function = "m.py:f"', "slurm.ntasks = 2", m_py=model)
    assert run_campaign(path).summary()["runs"] == {"done": 7, "failed": 1, "pending": 0}
    tree = stored(tmp_path / "study.uq")
    done = tree["runs/status"].values == 2
    _, tasks, ids = tree["outputs/y"].values[done].T
    assert (set(tasks), len(set(ids))) == ({2}, 7)
    assert "AssertionError: too thin" in tree["runs/message"].values[~done][0]


@on_slurm
def test_jobs_outlive_a_kill_and_none_is_submitted_twice(tmp_path, slurm):
    study(tmp_path, execution=f"slurm.cpus-per-task = {CPUS // 2}")
    # The third submission kills the campaign, and only then reaches the controller.
    count = f"echo >> {tmp_path}/n; [ $(wc -l < {tmp_path}/n) = 3 ] && kill -9 $PPID && sleep 6"
    path = stand_in(tmp_path, "sbatch", f'{count}\nexec $REAL "$@" > /dev/null')
    with running(tmp_path, PATH=path) as first:
        assert first.wait(120) == -9
    with running(tmp_path):
        wait_for(lambda: "2 running, 6 queued" in (tmp_path / "log").read_text())
    (tmp_path / "go").touch()
    wait_for(lambda: len(calls(tmp_path)) >= 4)
    with running(tmp_path) as last:
        assert last.wait(180) == 0
    assert (calls(tmp_path), len(slurm.jobs(tmp_path))) == (Counter(range(8)), 8)
    assert_each_run_counts_once(tmp_path)


@on_slurm
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP], ids=["Ctrl-C", "hang-up"])
def test_ctrl_c_cancels_the_campaigns_jobs_and_no_others(tmp_path, slurm, number):
    study(tmp_path, execution="slurm.cpus-per-task = 4")
    slurm.call("sbatch", "--job-name=uq-0-other", "--wrap=sleep 600")
    with running(tmp_path) as run:
        wait_for(lambda: len(calls(tmp_path)) == 3 and len(slurm.jobs(tmp_path)) == 8)
        run.send_signal(number)
        assert run.wait(60) == 130
    left = 0 if number == signal.SIGINT else 8
    wait_for(lambda: len(slurm.jobs(tmp_path, "PENDING,RUNNING,COMPLETING")) == left, 30)
    assert len(slurm.jobs(slurm.home, "RUNNING")) == 1
    (tmp_path / "go").touch()
    assert run_campaign(tmp_path / "study.toml").summary()["state"] == "converged"
    assert len(slurm.jobs(tmp_path)) == 16 - left
    assert_each_run_counts_once(tmp_path)


@on_slurm
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ('partition = "nowhere"', "invalid partition specified: nowhere"),
        ("colour = 3", "unrecognized option '--colour=3'"),
        ('time = "99:00:00"', "would never start job .* Partition(TimeLimit|Config)"),
    ],
)
def test_a_refusal_stops_at_once_in_slurms_words(tmp_path, slurm, options, words):
    with pytest.raises(CampaignError, match=words):
        run_campaign(study(tmp_path, execution=f"slurm = {{ {options} }}"))
    assert stored(tmp_path / "study.uq")["runs/attempts"].values.tolist() == [0] * 8
    assert slurm.jobs(tmp_path, "PENDING") == []


@on_slurm
def test_a_full_queue_and_a_lost_answer_are_waited_out(tmp_path, slurm):
    """Limits for each user need SLURM's database, so a script words the refusal as it does."""
    study(tmp_path)
    script = f"""
        if [ $(squeue -h | wc -l) -ge 3 ]; then
            echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1
        fi
        $REAL "$@"
        mkdir {tmp_path}/once 2> /dev/null || exit 0
        echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1
    """
    with running(tmp_path, PATH=stand_in(tmp_path, "sbatch", script)) as run:
        wait_for(lambda: "waiting for room in SLURM's queue" in (tmp_path / "log").read_text())
        (tmp_path / "go").touch()
        assert run.wait(180) == 0
    assert (calls(tmp_path), len(slurm.jobs(tmp_path))) == (Counter(range(8)), 8)


@on_slurm
def test_a_controller_that_is_down_loses_nothing(tmp_path, slurm):
    study(tmp_path, execution="workers = 4")
    with running(tmp_path) as run:
        wait_for(lambda: len(calls(tmp_path)) == 4)
        slurm.stop_controller()
        try:
            (tmp_path / "go").touch()
            wait_for(lambda: "controller to answer" in (tmp_path / "log").read_text())
        finally:
            slurm.start_controller()
        assert run.wait(240) == 0
    assert calls(tmp_path) == Counter(range(8))
    assert_each_run_counts_once(tmp_path)


@on_slurm
def test_node_failure_and_preemption_do_not_count_against_a_run(tmp_path, slurm):
    study(tmp_path)
    with running(tmp_path) as run:
        wait_for(lambda: calls(tmp_path).total() == 8)
        slurm.call("scontrol", "update", f"nodename={slurm.node}", "state=down", "reason=test")
        # The node may be back by itself, which makes this request invalid.
        slurm.call("scontrol", "update", f"nodename={slurm.node}", "state=resume", check=False)
        wait_for(lambda: calls(tmp_path).total() == 16)
        slurm.call("sbatch", "--partition=urgent", f"--ntasks={CPUS}", "--wrap=true")
        wait_for(lambda: calls(tmp_path).total() == 24)
        (tmp_path / "go").touch()
        assert run.wait(180) == 0
    states = Counter(state for _, state in slurm.jobs(tmp_path))
    assert states == {"NODE_FAIL": 8, "PREEMPTED": 8, "COMPLETED": 8}
    assert_each_run_counts_once(tmp_path)


@on_slurm
def test_running_out_of_time_or_memory_is_named(tmp_path, slurm, cli):
    script = """
        #!/bin/sh
        echo "{\\"y\\": $2}" > outputs.json
        # A solver that saves its state and exits well when told to stop has still not finished.
        [ $1 = 1 ] && trap "exit 0" TERM && sleep 600
        [ $1 = 2 ] && python3 -c "import time; x = b'1' * 400_000_000; time.sleep(600)"
        [ $1 = 4 ] && exec srun sh -c 'trap "exit 0" TERM; sleep 600 & wait'
        # Only the step runs out of time, and the job completes.
        [ $1 = 5 ] && scontrol update job=$SLURM_JOB_ID TimeLimit=30 &&
            exec srun --time=1 sh -c 'trap "exit 0" TERM; sleep 600 & wait'
        exit $(($1 == 3))
    """
    path = study(tmp_path, execution='slurm = { time = 1, mem = "100M" }', s_sh=script)
    path.write_text(path.read_text().replace("[stop]", "[stop]\nmax_failed_share = 1"))
    assert json.loads(cli("run", path, "--json")[1])["runs"]["failed"] == 5
    messages = stored(tmp_path / "study.uq")["runs/message"].values
    assert all(messages[k].startswith("the job ran out of time") for k in (1, 4, 5))
    assert messages[2].startswith("the job ran out of memory")
    assert messages[3] == "the command exited with status 1"


@on_slurm
@pytest.mark.parametrize(
    ("simulator", "execution", "words"),
    [
        (SIMULATOR, 'setup = ["true", "module lode x"]', "execution.setup failed: module lode x"),
        (SIMULATOR + "\ntimeout = 1", "", "timed out after 1 s"),
    ],
)
def test_check_names_a_jobs_failure(tmp_path, slurm, cli, simulator, execution, words):
    status, _, error = cli("check", study(tmp_path, simulator, execution))
    assert (status, words in error) == (1, True)


@on_slurm
def test_revise_refuses_while_jobs_are_left_and_then_collects_them(tmp_path, slurm, cli):
    path = study(tmp_path, execution="workers = 2")
    with running(tmp_path):
        wait_for(lambda: len(calls(tmp_path)) == 2)
    path.write_text(path.read_text().replace("high = 1", "high = 2"))
    status, _, error = cli("revise", path)
    assert status == 2 and "2 jobs still queued or running" in error
    (tmp_path / "go").touch()
    wait_for(lambda: not slurm.jobs(tmp_path, "PENDING,RUNNING,COMPLETING"))
    assert "Not yet stored: 2 finished runs" in cli("cancel", path)[1]
    assert "2 finished runs carry over" in cli("revise", path)[1]
