"""A simulator that is a Prefect deployment. flows/work_pool/ makes its runs."""

from pathlib import Path
from typing import Any
from uuid import uuid4

from prefect_uq.arrays import Floats
from prefect_uq.simulators.base import Simulator, digest
from prefect_uq.simulators.curves import from_named
from prefect_uq.store.outcome import collect
from prefect_uq.study.model import Study, read_by_formulas


class DeployedSimulator(Simulator):
    """Says what to give the deployment's flow, and how to read what it gives back."""

    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        super().__init__(study, workers, runs)
        self.deployment = str(study.simulator.deployment)
        self.inputs, self.optional_inputs = list(study.inputs), read_by_formulas(study)
        self.version = digest([self.deployment, *self.sources])
        # The tag of the flow runs. A campaign replaces it with the one that it has stored.
        self.tag = f"prefect-uq-{uuid4().hex[:16]}"
        self._rules = {name: spec.rule for name, spec in study.simulator.outputs.items()}

    def outputs(self, result: Any) -> dict[str, Floats]:
        """Return the flow's result as outputs, or raise `RunFailed`."""
        return collect(from_named(result, self._rules), self.shapes)
