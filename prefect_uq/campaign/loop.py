"""The campaign's decisions. The Prefect flow and ask/tell both drive this one class."""

import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from prefect_uq.analysis import stopping
from prefect_uq.analysis.failures import failed_runs
from prefect_uq.analysis.forecast import Standing, overall_standing
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.campaign.aimed_runs import AimedRuns
from prefect_uq.campaign.direct_growth import DirectGrowth
from prefect_uq.campaign.growth import Growth
from prefect_uq.campaign.imports import import_runs
from prefect_uq.campaign.index_checks import IndexChecks
from prefect_uq.campaign.locating import FolderLike, StudyLike, locate, refuse_changes
from prefect_uq.campaign.told import new_outcomes
from prefect_uq.cores import usable_cores
from prefect_uq.errors import InputError
from prefect_uq.store import commit
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.lock import locked
from prefect_uq.store.metadata import State
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.store.store import Store, open_to_read
from prefect_uq.study.model import inputs_of, plan_of
from prefect_uq.study.seeds import design_seed
from prefect_uq.study.variable_order import variable_order, with_stored_order
from prefect_uq.study.writing import as_stored

# While runs arrive, the arrays are brought up to date at most this often, and in at most this
# share of the time. The journal keeps the results safe in between.
_SAVE_EVERY_SECONDS, _SAVING_SHARE = 1.0, 0.02


class Loop:
    """Every method but the constructor and `peek` needs `with loop.writing():` around it."""

    def __init__(
        self, study: StudyLike, directory: FolderLike = None, workers: int | None = None
    ) -> None:
        self.study, self.folder = locate(study, directory)
        # None leaves the number to the runner.
        self.workers = workers or self.study.execution.workers
        self.inputs = inputs_of(self.study)
        self._store: Store | None = None
        self._guard = threading.RLock()
        self._save_after = 0.0
        if holds_campaign(self.folder):
            refuse_changes(store := Store(self.folder), self.study)
            if store.count(DONE):
                self.study = with_stored_order(
                    self.study, store.meta.variable_order, store.meta.study
                )

    @property
    def store(self) -> Store:
        assert self._store is not None
        return self._store

    @property
    def state(self) -> State:
        return self.store.meta.state

    @property
    def history(self) -> xr.Dataset | None:
        return self.store.results.history

    @property
    def runs_ahead(self) -> bool:
        if (chosen := self.study.execution.run_ahead) is not None:
            return chosen
        return (self.workers or 0) > self.study.design.group_size

    def standing(self) -> Standing | None:
        results = self.store.results
        return overall_standing(
            self.history, results.by_output(), results.probabilities, self.study
        )

    def count(self, status: int) -> int:
        return self.store.count(status)

    def attempts(self, sample: int) -> int:
        return self.store.attempts(sample)

    def is_pending(self, sample: int) -> bool:
        return self.store.status_of(sample) == PENDING

    def failure_messages(self) -> list[str]:
        return list(failed_runs(self.store).values())

    @property
    def knows_outputs(self) -> bool:
        """Whether the study or the first results have named the outputs."""
        return bool(self.study.simulator.outputs) or self.store.settled

    @contextmanager
    def writing(self, *, running: bool = False) -> Iterator[None]:
        """Hold the campaign's lock, starting or recovering the campaign as needed."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (PermissionError, NotADirectoryError) as error:
            message = (
                f"{self.folder}: cannot be created: {error.strerror}. Choose another with --dir."
            )
            raise InputError(message) from None
        with locked(self.folder, running=running):
            try:
                commit.recover(self.folder)
                if self._store is None or self.store.is_outdated():
                    self._open()
                    self.save()
                yield
            except BaseException:
                # Memory may now be ahead of the disk.
                self._store = None
                raise

    def peek(self) -> Snapshot | None:
        """Return the results without taking the lock or writing, unless a check is due first."""
        try:
            self._open()
            self._update_state()
            return None if self._is_ready_for_check() else self.snapshot()
        finally:
            self._store = None

    def _open(self) -> None:
        """Read the store and bring it in line with the study, in memory alone."""
        holds_campaign(self.folder)
        self._store = store = Store(self.folder)
        if store.meta.study:
            refuse_changes(store, self.study)
        seed = store.meta.seed if store.meta.study else self.study.seed
        seed = secrets.randbits(32) if seed is None else seed
        self.inputs = inputs_of(self.study, store.meta.held)
        plan = plan_of(self.study, design_seed(seed, store.meta.series))
        store.set_study(as_stored(self.study) | {"seed": seed}, plan.step)
        if self.study.simulator.protocol == "dakota":
            store.meta.variable_order = variable_order(self.study)
        direct = self.study.sensitivity.method == "direct"
        ahead_for = (self.workers or usable_cores()) if self.runs_ahead else None
        kind = DirectGrowth if direct else Growth
        self._growth = kind(self.study, self.inputs, plan, store, ahead_for)
        self._aimed = AimedRuns(self.study, self.inputs, store, self.workers)
        self._indices = IndexChecks(self.study, self.inputs, store, self._growth)
        self._growth.withdraw_excess()

    def begin_with(self, simulator_version: str) -> None:
        """Start a sitting of `run`, whose runs this version of the simulator will make."""
        self.store.meta.simulator_version = simulator_version
        if self.count(FAILED) and not self.count(DONE):
            # Nothing has worked yet, so running again means that something was repaired.
            self.retry()
        self.save()

    def design(self) -> None:
        """Release the first groups of a new campaign."""
        if self._owes_first_groups():
            self._growth.grow(self.store)
            self.save()

    def _owes_first_groups(self) -> bool:
        """Carried runs are checked first, and so are imported ones if one group was asked for."""
        store = self.store
        may_do_without = self.study.design.first_size <= store.meta.step and store.imported.exists
        if store.latin.released or store.carried.exists or may_do_without:
            return False
        return self._growth.can_grow()

    def wanted(self) -> list[int]:
        """Return the samples to run now, those that the next check waits for first."""
        if self.failure():
            return []
        samples = np.array(self.store.samples(PENDING), np.int64)
        if self.store.meta.horizon is not None:
            samples = samples[np.argsort(self._growth.places(samples), kind="stable")]
        return samples.tolist()

    def awaited(self) -> list[int]:
        """Return the wanted samples that the next check waits for."""
        return [] if self.failure() else self._unfinished()

    def _unfinished(self) -> list[int]:
        pending = self.store.samples(PENDING)
        # Until enough results agree on the outputs' shapes, every run has a say.
        if self.store.meta.horizon is None or not self.store.settled:
            return pending
        return np.setdiff1d(pending, self._growth.ahead()).tolist()

    def _judged(self) -> Store:
        """Return the store as the next check sees it, whichever runs ahead have finished."""
        return self.store.without(self._growth.ahead())

    def input_values(self, samples: Sequence[int]) -> dict[str, list[Any]]:
        """Return what the simulator gets for samples given in rising order, by input."""
        at = np.array(samples, dtype=np.int64)
        with self._guard:
            x, seeds = self.store.x(at), self.store.seeds(at, len(self.inputs.seeds))
        return self.inputs.columns(x, seeds)

    def record(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Make outcomes durable, and return them as recorded. Safe to call from any thread."""
        with self._guard:
            marks = self.study.simulator.failure_value
            recorded = [self.store.conform(outcome).unless_marked(marks) for outcome in outcomes]
            self.store.record(recorded)
            return recorded

    def tell(self, results: pd.DataFrame) -> None:
        """Record the results of runs that the user made, or refuse them all."""
        if outcomes := new_outcomes(results, self.store, self.inputs):
            self.record(outcomes)
            self.save()

    def import_runs(self, runs: pd.DataFrame) -> int:
        added = import_runs(runs, self.store, self.inputs, self.study.design.group_size)
        # Before any run of the design, the imported ones give results by themselves.
        if self.check() == State.IN_PROGRESS and not self.store.latin.released:
            self.design()
            self.enrich()
        return added

    def failure(self) -> str | None:
        with self._guard:
            return stopping.failure_stop(self.store, self.study.stop)

    def check(self) -> State:
        """Estimate the indices and probabilities, unless that is done. Return the state.

        Other threads may record meanwhile, but not save.
        """
        with self._guard:
            self.save()
            if not self._is_ready_for_check():
                return self.state
            judged = self._judged()
            is_last = not (self._growth.can_grow() or len(self._growth.ahead()))
            limits_are_due = self._aimed.check_is_due(judged)
            indices_are_due = self._indices.check_is_due(judged)
        indices = self._indices.check(judged, is_last) if indices_are_due else None
        probabilities = self._aimed.check(judged) if limits_are_due else None
        with self._guard:
            if indices:
                self.store.results.put(*indices)
            if limits_are_due:
                self.store.results.put_probabilities(probabilities)
            self.save()
            return self.state

    def enrich(self) -> None:
        """After a check, release the next runs. If it found the end, wait for the runs ahead."""
        with self._guard:
            if self.state != State.IN_PROGRESS or self._unfinished() or self._check_is_due():
                return
            judged = self._judged()
            self._aimed.release(self._growth.room())
            if self._design_verdict(judged) == State.IN_PROGRESS:
                self._growth.grow(judged)
            else:
                self.store.meta.horizon = None
            self.save()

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
        self.save()
        return samples

    def answers(self) -> Snapshot:
        return self.snapshot()

    def snapshot(self) -> Snapshot:
        store = self.store if self.store.settled else open_to_read(self.folder)
        return Snapshot(self.study, store)

    def save(self, *, when_due: bool = False) -> None:
        """Bring the Zarr arrays up to date. `when_due` keeps this to a small share of the time."""
        with self._guard:
            if (start := time.monotonic()) < self._save_after and when_due:
                return
            self._update_state()
            self.store.save()
            end = time.monotonic()
            self._save_after = end + max(_SAVE_EVERY_SECONDS, (end - start) / _SAVING_SHARE)

    def _update_state(self) -> None:
        self.store.settle()
        self.store.meta.failure = self.failure()
        self.store.meta.state = self._decide()
        if self.state == State.FAILED and not self.store.meta.failure:
            self.store.meta.failure = "every run failed"

    def salvage(self) -> None:
        """After an interruption, move the journal into the arrays, trusting nothing in memory."""
        with self._guard:
            commit.recover(self.folder)
            self._open()
            self.save()

    def _decide(self) -> State:
        if self.failure():
            return State.FAILED
        store = self.store
        has_work = store.count(PENDING) or len(self._growth.ahead()) or self._owes_first_groups()
        return State.IN_PROGRESS if has_work or self._check_is_due() else self._verdict(store)

    def _verdict(self, store: Store) -> State:
        """Say what the last check means for the runs that it judged."""
        state = self._design_verdict(store)
        if state == State.IN_PROGRESS or not store.count(DONE) or self._aimed.are_settled():
            return state
        if self._aimed.are_wanted():
            return State.IN_PROGRESS if self._growth.room() > 0 else State.BUDGET_EXHAUSTED
        return State.STALLED if state == State.CONVERGED else state

    def _design_verdict(self, store: Store) -> State:
        """Say the same of the design alone, which serves every criterion but the probabilities'."""
        stop = self.study.stop
        if not store.count(DONE):
            spent = State.FAILED if store.count(FAILED) else State.BUDGET_EXHAUSTED
            return State.IN_PROGRESS if self._growth.can_grow() else spent
        if stopping.has_converged(store, stop, self.inputs):
            return State.CONVERGED
        if not self._growth.can_grow():
            return State.BUDGET_EXHAUSTED
        may_stall = stop.on_stall and self.study.sensitivity.method != "direct"
        if may_stall and stopping.has_stalled(store, stop, self.inputs):
            return State.STALLED
        return State.IN_PROGRESS

    def _is_ready_for_check(self) -> bool:
        running = self.state == State.IN_PROGRESS
        return running and not self._unfinished() and self._check_is_due()

    def _check_is_due(self) -> bool:
        judged = self._judged()
        return bool(judged.count(DONE)) and (
            self._indices.check_is_due(judged) or self._aimed.check_is_due(judged)
        )
