"""Runners, which execute the simulator's runs. Each value of `execution.runner` has a module."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from prefect_uq.flows.runners.dask import open_dask
from prefect_uq.flows.runners.local import open_local
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.flows.runners.slurm import open_slurm
from prefect_uq.simulators.base import Simulator
from prefect_uq.simulators.deployed import DeployedSimulator
from prefect_uq.study.settings import Execution

# A function that starts a runner, and has the same arguments as `open_runner`.
_Opener = Callable[[Execution, Simulator, int | None], AbstractContextManager[Runner]]
# The function that starts each value of `execution.runner`.
_RUNNERS: dict[str, _Opener] = {"local": open_local, "dask": open_dask, "slurm": open_slurm}


def open_runner(
    execution: Execution, simulator: Simulator, workers: int | None
) -> AbstractContextManager[Runner]:
    """Return a context manager that starts the runner which the [execution] table names.

    `workers` is the number of runs to make at once, or None for the runner's own default.
    """
    if isinstance(simulator, DeployedSimulator):
        # A trial run of any other simulator does without Prefect, which takes seconds to import.
        from prefect_uq.flows.runners.deployment import open_deployment

        return open_deployment(simulator, workers)
    return _RUNNERS[execution.runner](execution, simulator, workers)
