"""The campaign's steps: design, run, check, enrich. The flow and ask/tell both drive this class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.analysis.training import run_inputs
from prefect_uq.campaign.failure_stop import failure_stop
from prefect_uq.campaign.imports import import_runs
from prefect_uq.campaign.progress import Counts, watcher
from prefect_uq.campaign.told import new_outcomes
from prefect_uq.campaign.writer import Writer
from prefect_uq.errors import InputError, choices
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.protocol import CheckContext
from prefect_uq.repair.opening import open_to_read
from prefect_uq.store.cases import run_number, sample_of
from prefect_uq.store.metadata import State
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.model import runs_per_sample


class Loop(Writer):
    """Every method but the constructor needs `with loop.writing():` around it."""

    @property
    def state(self) -> State:
        return self.store.meta.state

    def counts(self) -> Counts:
        done, failed, pending = map(self.store.run_count, (DONE, FAILED, PENDING))
        return Counts(done, failed, pending, in_flight=0, seconds_left=None)

    def design(self) -> None:
        """Queue the first runs of a new campaign for the simulator."""
        if self.decisions.schedule.needs_first_step():
            self.decisions.schedule.release_first_step()
            self._save_queue()

    def wanted(self) -> list[int]:
        """Return the runs to make now, first those that the next convergence check needs."""
        return [] if self.failure() else self.decisions.schedule.pending()

    def awaited(self) -> list[int]:
        """Return the runs that must be made before convergence can next be checked."""
        return [] if self.failure() else self.decisions.schedule.awaited()

    def failure(self) -> str | None:
        """Say why failed runs end the campaign, if they do. Safe to call from any thread."""
        with self._thread_lock:
            return failure_stop(self.store, self.study.stop)

    def input_values(self, runs: Sequence[int]) -> dict[str, list[Any]]:
        """Return what the simulator gets in these runs, by input."""
        with self._thread_lock:
            return run_inputs(self.store, self.inputs, np.array(runs, np.int64))

    def check(self) -> State:
        """Redo each analysis that is out of date, commit the results, and return the state.

        Other threads may record runs meanwhile, but must not save.
        """
        with self._thread_lock:
            self.save()
            decisions, schedule = self.decisions, self.decisions.schedule
            if not decisions.is_between_steps() or not (due := decisions.due_questions()):
                return self.state
            view = schedule.view_for_check()
            is_last = not (schedule.budget().design_can_grow or schedule.has_runs_ahead())
            fingerprints = [question.fingerprint(view) for question in due]
        watcher().checking(self.counts())
        workers = self.workers and -(-self.workers // runs_per_sample(self.study))
        context = CheckContext(is_last, workers)
        for question, fingerprint in zip(due, fingerprints, strict=True):
            result = question.check(view, context) if fingerprint else None
            # This changes only the memory. A later check, as of the worst case, may build on it.
            with self._thread_lock:
                question.store_check(self.store, result, fingerprint)
        with self._thread_lock:
            self.save()
            return self.state

    def enrich(self) -> None:
        """Once the results are up to date, queue the runs that the analyses want next."""
        with self._thread_lock:
            if self.decisions.is_between_steps() and not self.decisions.due_questions():
                self.decisions.schedule.release_next()
                self._save_queue()

    def answers(self) -> Answers:
        # A reader fixes the outputs' shapes at once, while this store waits for more results.
        return Answers(self.study, self.store if self.store.settled else open_to_read(self.folder))

    def tell(self, results: pd.DataFrame) -> None:
        """Record the results of runs that the user made, or refuse them all."""
        if outcomes := new_outcomes(results, self.store, self.inputs):
            self.record(outcomes)
            self.save()

    def import_runs(self, runs: pd.DataFrame) -> int:
        """Add runs made outside the design, and return how many are new."""
        added = import_runs(runs, self.store, self.inputs, self.study.design.group_size)
        # If the design has not begun, it begins only if the imported runs are not enough.
        if self.check() == State.IN_PROGRESS and not self.store.latin.released:
            self.design()
            self.enrich()
        return added

    def retry(self, samples: Sequence[int] | None = None, case: str | None = None) -> list[int]:
        """Queue the failed runs again, or those of the named samples, and return their numbers.

        Of a named sample that has failed in some cases, only those runs are queued.
        """
        store, names = self.store, list(self.study.cases)
        if case is not None and case not in names:
            hint = choices(case, names, "cases") if names else "The study has no [cases]."
            raise InputError(f"There is no case {case!r}, so nothing was queued. {hint}")
        view = store if case is None else store.in_case(names.index(case))
        runs = [run for run in view.runs(FAILED) if store.table_of(run) in store.paid_tables]
        if samples is not None:
            runs = [run for sample in dict.fromkeys(samples) for run in _to_retry(view, sample)]
        store.record([Outcome(run, store.attempts(run), None, final=False) for run in runs])
        self._save_queue()
        return runs


def _to_retry(store: Store, sample: int) -> list[int]:
    runs = [run_number(sample, case.number) for case in store.cases if sample_of(sample) == sample]
    runs = [run for run in runs if store.status_of(run)]
    if not runs or store.table_of(sample) not in store.paid_tables:
        raise InputError(
            f"Sample {sample} is not one of this campaign's runs, so nothing was queued. "
            "`prefect-uq export` lists them."
        )
    return [run for run in runs if store.status_of(run) == FAILED] or runs
