"""A task runner that the user gives makes the runs."""

import os
import signal

import pytest
from helpers import TWO_INPUTS, lines, marked, stored, survivors, wait_for, write
from prefect.task_runners import ProcessPoolTaskRunner
from prefect_ways import assert_same_as_without_prefect, copy_examples, python
from servers import background, task_names

from prefect_uq import InputError, run_campaign

SLOW = pytest.mark.slow
# This model notes the command line of the process that has started its own.
NOTING = """
import psutil
with open("parents", "a") as file:
    print(psutil.Process().parent().cmdline(), file=file)
"""
# Ray looks for the machine's address and its cloud, so it gets a network with loopback alone.
ONLY_LOOPBACK = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
RAY_VARIABLES = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def noting_examples(folder):
    copy_examples(folder)
    with open(folder / "model.py", "a") as file:
        file.write(NOTING)


@SLOW
@pytest.mark.parametrize("name", ["processes", "dask"])
def test_the_runs_are_its_tasks_and_the_results_are_the_same(tmp_path, server, name):
    noting_examples(tmp_path)
    python("task_runner.py", name, cwd=tmp_path)
    assert_same_as_without_prefect(tmp_path / f"{name}.uq")
    assert any("multiprocessing" in line for line in lines(tmp_path / "parents"))
    assert task_names(server, name).count("run 0") == 1
    wait_for(lambda: not survivors(tmp_path), 30)


@SLOW
def test_a_simulator_that_is_a_task_has_its_runs_name_to_itself(tmp_path, server):
    study = (
        f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"\n[design]\nsize = 8\n[stop]\nmax_runs = 8'
    )
    model = "from prefect import task\n@task\ndef f(a, b): return a + b"
    script = """
    from prefect.task_runners import ProcessPoolTaskRunner
    from prefect_uq import run_campaign
    if __name__ == "__main__":
        run_campaign.with_options(task_runner=ProcessPoolTaskRunner(1))("pooled.toml")
    """
    write(tmp_path, pooled_toml=study, m_py=model, go_py=script)
    python("go.py", cwd=tmp_path)
    wait_for(lambda: {"run 0", "worker for run 0"} <= set(task_names(server, "pooled")), 30)
    assert task_names(server, "pooled").count("run 0") == 1


@SLOW
def test_ray_with_the_campaigns_temporary_server(tmp_path):
    noting_examples(tmp_path)
    home = {"PREFECT_HOME": str(tmp_path / "home")}
    python("task_runner.py", "ray", cwd=tmp_path, prefix=ONLY_LOOPBACK, **RAY_VARIABLES, **home)
    assert_same_as_without_prefect(tmp_path / "ray.uq")
    assert any("ray::" in line for line in lines(tmp_path / "parents"))


@SLOW
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda one: one.name)
def test_a_crash_costs_one_run_and_no_process_outlives_the_campaign(tmp_path, server, number):
    model = """
    import os, time
    def f(a, b):
        with open("calls", "a") as log:
            print(a, file=log)
        if (calls := len(open("calls").readlines())) == 2:
            os._exit(1)
        time.sleep(1000 if calls > 4 else 0.25)
        return a + b
    """
    script = """
    from prefect.task_runners import ProcessPoolTaskRunner
    from prefect_uq import run_campaign
    if __name__ == "__main__":
        run_campaign.with_options(task_runner=ProcessPoolTaskRunner(1))("study.toml")
    """
    study = f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"'
    write(tmp_path, study_toml=study, m_py=model, go_py=script)
    with background("go.py", cwd=tmp_path, env=marked(tmp_path), log=tmp_path / "log") as process:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 5)
        os.kill(process.pid, number)
        process.wait(60)
        wait_for(lambda: not survivors(tmp_path), 30)
    if number == signal.SIGINT:
        assert stored(tmp_path / "study.uq")["runs/status"].values[:5].tolist() == [2, 3, 2, 2, 1]


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ('function = "m.py:f"\n[execution]\nrunner = "dask"', 'execution.runner = "dask"'),
        ('deployment = "solve/cluster"\noutputs = ["y"]', "simulator.deployment"),
    ],
    ids=["runner", "deployment"],
)
def test_one_that_contradicts_the_study_is_refused(tmp_path, tables, named):
    path = write(tmp_path, study_toml=f"{TWO_INPUTS}[simulator]\n{tables}", m_py="def f(a, b): ...")
    with pytest.raises(InputError, match=f"{named} and the flow's ProcessPoolTaskRunner"):
        run_campaign.with_options(task_runner=ProcessPoolTaskRunner())(path)
