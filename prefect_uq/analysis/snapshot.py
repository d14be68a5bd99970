"""The campaign's study, state and runs, copied from the store at one moment."""

from dataclasses import replace

import numpy as np

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.failures import failed_runs
from prefect_uq.analysis.prediction import Predictor
from prefect_uq.analysis.training import read_training
from prefect_uq.errors import InputError, choices
from prefect_uq.store.folder import campaign_name
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE, FAILED, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, in_case, inputs_of, plan_of


class Snapshot:
    """The campaign's study, state and runs at one moment, with no reference to the store."""

    def __init__(self, study: Study, store: Store) -> None:
        self.study = study
        self.inputs = inputs_of(study, store.meta.held)
        self.folder = store.folder
        self.meta = replace(store.meta)
        self.outputs = dict(store.outputs)
        self.is_checked = store.results.has_any_check()
        self.training = read_training(store, self.inputs)
        self.predictor = Predictor(study, self.inputs, store, self.training)
        # The message of each failed run, by its label.
        self.failures = failed_runs(store)
        self.failure_regions = failure_regions(store, self.inputs)

        statuses = {"done": DONE, "failed": FAILED, "pending": PENDING}
        self.counts = {name: store.run_count(status) for name, status in statuses.items()}
        # How many finished runs were imported, carried over from before the study was revised, or
        # made as copies of the design's runs.
        self.imported, self.carried, self.extra = (
            int(np.count_nonzero(table.run_status == DONE))
            for table in (store.imported, store.carried, store.extra)
        )
        aimed = np.nonzero(store.aimed.run_status == DONE)[0]
        self.aimed_purposes = store.aimed.design("purpose")[aimed].tolist() if len(aimed) else []

        # The design's rows, including those that are only planned.
        self.status = store.latin.status.copy()
        self.x = store.latin.x
        self.unit = store.latin.design("unit")
        self.group = store.latin.design("group")

        # Each case as a campaign of its own, if the study has cases.
        self.cases = {
            name: Snapshot(in_case(study, name), store.in_case(position))
            for position, name in enumerate(study.cases)
        }

    @property
    def name(self) -> str:
        return campaign_name(self.folder)

    @property
    def state(self) -> State:
        return self.meta.state

    @property
    def design_is_used_up(self) -> bool:
        """Whether the design is of a kind that cannot grow, and every row is queued or run."""
        limit = plan_of(self.study).limit
        is_left = (self.status == PLANNED) & self.inputs.allows(self.x)
        return limit is not None and len(self.status) >= limit and not is_left.any()

    def output(self, name: str | None) -> str:
        """Check an output's name and return it. None stands for the first output."""
        if name is None and self.outputs:
            return next(iter(self.outputs))
        if name is None or name not in self.outputs:
            raise InputError(
                f"There is no output {name!r}. {choices(name, self.outputs, 'outputs')}"
            )
        return name
