"""Make the runs through a task runner: python task_runner.py processes|dask|ray"""

import sys

from prefect_uq import run_campaign


def processes():
    from prefect.task_runners import ProcessPoolTaskRunner

    return ProcessPoolTaskRunner(max_workers=2)


def dask():
    from prefect_dask import DaskTaskRunner

    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    return DaskTaskRunner(cluster_kwargs=cluster)


def ray():
    from prefect_ray import RayTaskRunner

    return RayTaskRunner(init_kwargs={"num_cpus": 2, "include_dashboard": False})


if __name__ == "__main__":
    name = sys.argv[1]
    task_runner = {"processes": processes, "dask": dask, "ray": ray}[name]()
    print(run_campaign.with_options(task_runner=task_runner)("function.toml", f"{name}.uq"))
