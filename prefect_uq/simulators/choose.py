"""Choosing and opening the kind of simulator that a study describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prefect_uq.errors import InputError
from prefect_uq.simulators.base import Simulator, stop_simulator
from prefect_uq.simulators.command import CommandSimulator
from prefect_uq.simulators.deployed import DeployedSimulator
from prefect_uq.simulators.function import FunctionSimulator
from prefect_uq.study.model import Study, in_case


@contextmanager
def open_simulator(study: Study, workers: int, runs: Path) -> Iterator[Simulator]:
    """Yield the study's simulator, and end its child processes when the block is left.

    Mistakes that can be found without making a run raise `InputError` at once. `workers` is the
    number of runs that share this machine, and `runs` is the folder for the runs' folders.
    """
    simulator: Simulator
    study = in_case(study)
    if study.simulator.commands:
        simulator = CommandSimulator(study, workers, runs)
    elif study.simulator.function is not None:
        simulator = FunctionSimulator(study, workers, runs)
    elif study.simulator.deployment:
        simulator = DeployedSimulator(study, workers, runs)
    elif not study.stop.max_runs:
        # The study uses only imported runs.
        simulator = Simulator(study, workers, runs)
    else:
        raise InputError(
            f"{study.file or 'The study'}: simulator: has no function or command to run. Add one, "
            "or make the runs elsewhere with `prefect-uq ask` and `prefect-uq tell`."
        )
    try:
        yield simulator
    finally:
        stop_simulator(simulator.token)
