"""Where runs are made. Each value of `execution.runner` has a module here."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from prefect_uq.flows.runners.dask import open_dask
from prefect_uq.flows.runners.local import open_local
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.flows.runners.slurm import open_slurm
from prefect_uq.simulators.base import Simulator
from prefect_uq.study.settings import Execution

# Each takes the study's [execution] table, the simulator, and the workers asked for, if any.
_Opener = Callable[[Execution, Simulator, int | None], AbstractContextManager[Runner]]
_RUNNERS: dict[str, _Opener] = {"local": open_local, "dask": open_dask, "slurm": open_slurm}


def open_runner(
    execution: Execution, simulator: Simulator, workers: int | None
) -> AbstractContextManager[Runner]:
    return _RUNNERS[execution.runner](execution, simulator, workers)
