"""The campaign's steps: design, run, check, enrich. The flow and ask/tell both drive this class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.campaign.failure_stop import failure_stop
from prefect_uq.campaign.imports import import_runs
from prefect_uq.campaign.progress import Counts
from prefect_uq.campaign.told import new_outcomes
from prefect_uq.campaign.writer import Writer
from prefect_uq.errors import InputError
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.protocol import CheckContext, CheckResult, Question
from prefect_uq.repair.opening import open_to_read
from prefect_uq.store.metadata import State
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.derived_inputs import undefined_inputs


class Loop(Writer):
    """Every method but the constructor needs `with loop.writing():` around it."""

    @property
    def state(self) -> State:
        return self.store.meta.state

    def counts(self) -> Counts:
        done, failed, pending = map(self.store.count, (DONE, FAILED, PENDING))
        return Counts(done, failed, pending, in_flight=0, seconds_left=None)

    def design(self) -> None:
        """Queue the first runs of a new campaign for the simulator."""
        if self.decisions.schedule.needs_first_step():
            self.decisions.schedule.release_first_step()
            self._save_queue()

    def wanted(self) -> list[int]:
        """Return the samples to run now, first those that the next convergence check needs."""
        return [] if self.failure() else self.decisions.schedule.pending()

    def awaited(self) -> list[int]:
        """Return the samples that must be run before convergence can next be checked."""
        return [] if self.failure() else self.decisions.schedule.awaited()

    def failure(self) -> str | None:
        """Say why failed runs end the campaign, if they do. Safe to call from any thread."""
        with self._thread_lock:
            return failure_stop(self.store, self.study.stop)

    def input_values(self, samples: Sequence[int]) -> dict[str, list[Any]]:
        """Return what the simulator gets for samples given in rising order, by input."""
        at = np.array(samples, dtype=np.int64)
        with self._thread_lock:
            x, seeds = self.store.x(at), self.store.seeds(at, len(self.inputs.seeds))
        return self.inputs.columns(x, seeds)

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
        context = CheckContext(is_last, self.workers)
        results = [
            question.check(view, context) if fingerprint else None
            for question, fingerprint in zip(due, fingerprints, strict=True)
        ]
        with self._thread_lock:
            for question, result, fingerprint in zip(due, results, fingerprints, strict=True):
                _store_check(self.store, question, result, fingerprint)
            self.save()
            return self.state

    def enrich(self) -> None:
        """Once the results are up to date, queue the runs that the analyses want next."""
        with self._thread_lock:
            if self.decisions.is_between_steps() and not self.decisions.due_questions():
                self.decisions.schedule.release_next()
                self._save_queue()

    def _save_queue(self) -> None:
        """Commit newly queued runs. Any whose derived inputs have no value fails without a run."""
        store, samples = self.store, self.store.samples(PENDING) if self.inputs.formulas else []
        problems = undefined_inputs(self.inputs, store.x(np.array(samples))) if samples else {}
        for row, (_, problem) in problems.items():
            sample = samples[row]
            outcome = Outcome(sample, store.attempts(sample) + 1, None, f"not run: {problem}.")
            store.table_of(sample).note(outcome)
        self.save()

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

    def retry(self, samples: Sequence[int] | None = None) -> list[int]:
        """Queue the failed runs again, or the named ones."""
        store = self.store
        samples = store.samples(FAILED) if samples is None else list(dict.fromkeys(samples))
        for sample in samples:
            if not store.status_of(sample) or store.table_of(sample) not in store.paid_tables:
                raise InputError(
                    f"Sample {sample} is not one of this campaign's runs, so nothing was queued. "
                    "`prefect-uq export` lists them."
                )
        store.record([Outcome(s, store.attempts(s), None, final=False) for s in samples])
        self._save_queue()
        return samples


def _store_check(
    store: Store, question: Question, result: CheckResult | None, fingerprint: str | None
) -> None:
    """Replace one analysis's stored results, or drop them if the study no longer asks for it."""
    if result is None or fingerprint is None:
        store.results.drop(question.groups)
        return
    store.results.put(question.groups, result.datasets, fingerprint)
    if result.surrogate_settings is not None:
        store.results.put_surrogate_settings(result.surrogate_settings)
