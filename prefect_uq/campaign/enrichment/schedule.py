"""Which runs are queued when, and which of them the next convergence check waits for."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.analysis.criteria import furthest_from_target
from prefect_uq.campaign.enrichment.aimed import release_aimed
from prefect_uq.campaign.enrichment.design import DesignGrowth
from prefect_uq.campaign.enrichment.saltelli import SaltelliGrowth
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError, listing
from prefect_uq.questions.protocol import AimedPoints, Budget, MoreDesign, Question
from prefect_uq.samplers.plans import Plan
from prefect_uq.store.cases import sample_of
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, runs_per_sample


def runs_ahead(study: Study, workers: int | None) -> bool:
    """Tell whether runs are queued beyond the next convergence check, to keep workers busy."""
    if (chosen := study.execution.run_ahead) is not None:
        return chosen
    return (workers or 0) > study.design.group_size * runs_per_sample(study)


class Schedule:
    """Turns each analysis's requests into pending runs. It edits the store in memory only."""

    def __init__(
        self,
        study: Study,
        inputs: Inputs,
        plan: Plan,
        store: Store,
        questions: Sequence[Question],
        workers: int | None,
    ) -> None:
        self._study, self._inputs, self._store, self._questions = study, inputs, store, questions
        samples_at_once = (workers or usable_cores()) / runs_per_sample(study)
        to_keep_busy = samples_at_once if runs_ahead(study, workers) else None
        kind = SaltelliGrowth if study.sensitivity.method == "direct" else DesignGrowth
        self._design = kind(study, inputs, plan, store, to_keep_busy)
        self._design.budget.adjust_queue()

    def budget(self) -> Budget:
        repeats_per_run = self._design_request(self._questions, self._store).repeats_per_run
        return Budget(self._design.budget.samples_left(), self._design.can_grow(repeats_per_run))

    def has_runs_ahead(self) -> bool:
        return bool(len(self._design.samples_ahead()))

    def view_for_check(self) -> Store:
        """Return the store without the runs queued beyond the next convergence check.

        Whether those have finished yet is a matter of timing, which must decide nothing.
        """
        return self._store.without(self._design.samples_ahead())

    def pending(self) -> list[int]:
        """Return the pending runs, first those that the next convergence check needs."""
        runs = np.array(self._store.runs(PENDING), np.int64)
        if self._store.meta.first_row_ahead is not None:
            runs = runs[np.argsort(self._design.design_rows(sample_of(runs)), kind="stable")]
        return runs.tolist()

    def awaited(self) -> list[int]:
        """Return the pending runs that the next convergence check waits for."""
        pending = self._store.runs(PENDING)
        # Until enough results agree on the outputs' shapes, any run may be needed to decide them.
        if self._store.meta.first_row_ahead is None or not self._store.settled:
            return pending
        runs = np.array(pending, np.int64)
        return runs[~np.isin(sample_of(runs), self._design.samples_ahead())].tolist()

    def needs_first_step(self) -> bool:
        """Tell whether the design must begin before convergence is checked for the first time.

        Runs carried over from before the study was revised are checked first, since they may be
        enough. So are imported runs, if the study asks for a first step of only one group.
        """
        store = self._store
        imports_may_do = self._study.design.first_size <= store.meta.step and store.imported.exists
        if store.latin.released or store.carried.exists or imports_may_do:
            return False
        return self.budget().design_can_grow

    def release_first_step(self) -> None:
        self._design.grow(self._store, self._design_request(self._questions, self._store))

    def release_next(self) -> None:
        """Queue the runs that the unfinished analyses want.

        Runs at points that an analysis has chosen itself come first, and then more of the design.
        """
        view, meta = self.view_for_check(), self._store.meta
        before = self._design.budget.samples_left(), meta.first_row_ahead
        for question in self._unfinished(view):
            if isinstance(points := question.next_runs(view), AimedPoints):
                room = self._design.budget.samples_left()
                release_aimed(self._store, self._inputs, points, question.purposes, room)
        # Ask again which analyses are unfinished, because those runs may have used up the budget.
        asking = [q for q in self._unfinished(view) if isinstance(q.next_runs(view), MoreDesign)]
        if (asking or not view.run_count(DONE)) and self.budget().design_can_grow:
            self._design.grow(view, self._design_request(asking or self._questions, view))
        else:
            # The next convergence check then waits for the runs that were queued early, and
            # includes them.
            meta.first_row_ahead = None
        if before == (self._design.budget.samples_left(), None) and meta.first_row_ahead is None:
            # Going on would repeat this step for ever.
            names = listing(type(question).__name__ for question in self._unfinished(view))
            raise CampaignError(f"{names} wants more runs, but asks for none that can be made.")

    def _unfinished(self, view: Store) -> list[Question]:
        if not view.run_count(DONE):
            return []
        budget = self.budget()
        return [q for q in self._questions if q.verdict(view, budget).state == State.IN_PROGRESS]

    @staticmethod
    def _design_request(questions: Sequence[Question], store: Store) -> MoreDesign:
        """Merge what these analyses want of the design's next step."""
        requests = [r for q in questions if isinstance(r := q.next_runs(store), MoreDesign)]
        return MoreDesign(
            furthest_from_target(request.status for request in requests),
            max((request.repeats_per_run for request in requests), default=0.0),
            lambda: next(filter(None, (request.diagnostic_runs() for request in requests)), None),
        )
