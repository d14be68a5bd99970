"""Holding a campaign for writing: its lock, its open store, and when that is saved."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from prefect_uq.campaign.decisions import Decisions
from prefect_uq.campaign.locating import (
    FolderLike,
    StudyLike,
    locate,
    refuse_changes,
    with_measurements,
)
from prefect_uq.errors import InputError
from prefect_uq.repair.damage import Damage
from prefect_uq.repair.opening import examine, judge, open_overview
from prefect_uq.store import commit
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.lock import locked
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.remote import refresh
from prefect_uq.store.reservation import refuse_reserved
from prefect_uq.store.runs import DONE, PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.derived_inputs import undefined_inputs
from prefect_uq.study.model import inputs_of
from prefect_uq.study.variable_order import with_stored_order

# While runs arrive, the arrays are brought up to date at most this often. The journal keeps the
# results safe in between.
_MIN_SECONDS_BETWEEN_SAVES = 1.0
# Saves are made rarer still if they would take more than this share of the time.
_MAX_SHARE_OF_TIME_SAVING = 0.02
# The longest pause between saves, since one save may have had to wait out an outage of its bucket.
_MAX_SECONDS_BETWEEN_SAVES = 120.0


class Writer:
    """Every method but the constructor needs `with writer.writing():` around it."""

    def __init__(
        self, study: StudyLike, directory: FolderLike = None, workers: int | None = None
    ) -> None:
        self.study, self.folder = locate(study, directory)
        # None leaves the number to the runner.
        self.workers = workers or self.study.execution.workers
        self.inputs = inputs_of(self.study)
        self._decisions: Decisions | None = None
        # Runs are recorded from the threads that made them.
        self._thread_lock = threading.RLock()
        self._next_save = 0.0
        store = open_overview(self.folder) if holds_campaign(self.folder) else None
        if store:
            refuse_changes(store, self.study)
            if store.run_count(DONE):
                self.study = with_stored_order(
                    self.study, store.meta.variable_order, store.meta.study
                )
        self.study = with_measurements(self.study, store)

    @property
    def decisions(self) -> Decisions:
        assert self._decisions is not None
        return self._decisions

    @property
    def store(self) -> Store:
        return self.decisions.store

    def make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (PermissionError, NotADirectoryError) as error:
            message = (
                f"{self.folder}: cannot be created: {error.strerror}. Choose another with --dir."
            )
            raise InputError(message) from None

    @contextmanager
    def writing(self, *, running: bool = False, repairing: bool = False) -> Iterator[Damage | None]:
        """Hold the campaign's lock, starting or recovering the campaign as needed.

        Damage is repaired, and yielded. Only if `repairing` may that give anything up for lost.
        """
        self.make_folder()
        # A flow must be noticed before the lock is taken, or its `tell` would be refused meanwhile.
        if running:
            refuse_reserved(self.folder)
        with locked(self.folder, running=running):
            if running:
                refuse_reserved(self.folder)
            try:
                if repairing or self._decisions is None or self.store.is_outdated():
                    yield self._open(accept_losses=repairing)
                else:
                    commit.recover(self.folder)
                    yield None
            except BaseException:
                # Memory may now hold changes that the disk does not, so read the store again.
                self._decisions = None
                raise

    def _open(self, *, accept_losses: bool = False) -> Damage:
        """Read the store, bring it in line with the study, and save it."""
        refresh(self.folder)
        holds_campaign(self.folder)
        store, damage = examine(self.folder)
        judge(damage, accept_losses=accept_losses)
        self._decisions = Decisions(self.study, store, self.workers)
        self.inputs = self._decisions.inputs
        commit.recover(self.folder)
        # Adopting the study may have queued runs, such as those of a new case.
        self._save_queue()
        return damage

    def _save_queue(self) -> None:
        """Commit newly queued runs. Any whose derived inputs have no value fails without a run."""
        for view, inputs in zip(self.store.each_case(), self.inputs.each_case(), strict=True):
            samples = view.samples(PENDING) if inputs.formulas else []
            problems = undefined_inputs(inputs, view.x(np.array(samples))) if samples else {}
            for row, (_, problem) in problems.items():
                run = view.run_of(samples[row])
                outcome = Outcome(run, view.attempts(run) + 1, None, f"not run: {problem}.")
                view.table_of(run).note(outcome)
        self.save()

    def record(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Make outcomes durable, and return them as recorded. Safe to call from any thread."""
        with self._thread_lock:
            recorded = [self.store.vet(outcome) for outcome in outcomes]
            self.store.record(recorded)
            return recorded

    def save(self, *, when_due: bool = False) -> None:
        """Update the state and the arrays. With `when_due`, skip that soon after the last save."""
        with self._thread_lock:
            if (start := time.monotonic()) < self._next_save and when_due:
                return
            self.decisions.update_state()
            self.store.save()
            end = time.monotonic()
            pause = max(_MIN_SECONDS_BETWEEN_SAVES, (end - start) / _MAX_SHARE_OF_TIME_SAVING)
            self._next_save = end + min(pause, _MAX_SECONDS_BETWEEN_SAVES)

    def salvage(self) -> None:
        """After an interruption, move the journal into the arrays, trusting nothing in memory."""
        with self._thread_lock:
            self._open()
