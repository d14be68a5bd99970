"""The campaign's decisions. The Prefect flow and ask/tell both drive this one class."""

import json
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from os import PathLike
from pathlib import Path

import numpy as np

from prefect_uq.analysis import stopping
from prefect_uq.analysis.check import check_outputs
from prefect_uq.analysis.datasets import sensitivity_dataset, with_check
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.stopping import IN_PROGRESS
from prefect_uq.analysis.unseen import awaits_a_value
from prefect_uq.errors import InputError
from prefect_uq.growth import DirectGrowth, Growth
from prefect_uq.outcome import Outcome
from prefect_uq.sensitivity.integrate import Sample
from prefect_uq.store import commit
from prefect_uq.store.lock import locked
from prefect_uq.store.store import Store, check_folder, open_to_read, revision
from prefect_uq.store.table import DONE, FAILED, PENDING
from prefect_uq.study.changes import differences
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.plan import plan_for
from prefect_uq.study.writing import as_stored
from prefect_uq.surrogates.fitting import Surrogate

StudyLike = Study | str | PathLike[str]
FolderLike = str | PathLike[str] | None


def locate(study: StudyLike, directory: FolderLike) -> tuple[Study, Path]:
    """Read the study if it is a path, and find its campaign folder."""
    if not isinstance(study, Study):
        study = Study.from_file(study)
    if directory is not None:
        return study, Path(directory).absolute()
    return study, study.folder / f"{study.file.stem if study.file else 'study'}.uq"


class Loop:
    """Every method but the constructor needs `with loop.writing():` around it."""

    def __init__(self, study: StudyLike, directory: FolderLike = None) -> None:
        self.study, self.folder = locate(study, directory)
        self.inputs = Inputs(self.study)
        self.surrogates: dict[str, Surrogate] = {}
        self._store: Store | None = None
        self._sample: Sample | None = None
        self._guard = threading.RLock()
        self._save_after = 0.0
        if check_folder(self.folder):
            self._refuse_changes(Store(self.folder))

    @property
    def store(self) -> Store:
        assert self._store is not None
        return self._store

    @property
    def state(self) -> str:
        return self.store.attrs["state"]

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
                if self._store is None or self.store.revision != revision(self.folder):
                    self._open()
                yield
            except BaseException:
                # Memory may now be ahead of the disk.
                self._store = None
                raise

    def _open(self) -> None:
        check_folder(self.folder)
        self._store = store = Store(self.folder)
        self.surrogates = {}
        if store.attrs:
            self._refuse_changes(store)
        seed = store.attrs.get("seed", self.study.seed)
        seed = secrets.randbits(32) if seed is None else seed
        store.set_study(as_stored(self.study) | {"seed": seed})
        plan = plan_for(self.study, self.inputs, seed)
        store.attrs["step"] = plan.step
        direct = self.study.sensitivity.method == "direct"
        self._growth = (DirectGrowth if direct else Growth)(self.study, self.inputs, plan, store)
        self._sample = Sample(self.inputs.d, self.inputs.points, seed)
        self._growth.withdraw_excess()
        self.save()

    def _refuse_changes(self, store: Store) -> None:
        given = as_stored(self.study)
        stored = store.study
        if store.settled and not stored["simulator"]["outputs"]:
            stored = stored | {"simulator": {"outputs": {name: {} for name in store.outputs}}}
        lines = differences(stored, given, store.count(DONE) > 0)
        step = plan_for(self.study, self.inputs, 0).step
        if not lines and step != store.attrs["step"]:
            lines = [f"design.size: was {store.attrs['step']}, is now {step}"]
        if lines:
            raise InputError(
                f"{self.study.file or 'The study'}: differs from the campaign in {self.folder}:\n"
                + "".join(f"  {line}\n" for line in lines[:20])
                + "Undo the change, or start a new campaign in another folder with --dir."
            )

    def design(self) -> None:
        """Release the first groups of a new campaign."""
        if not len(self.store.latin):
            self.enrich()

    def wanted(self) -> list[int]:
        """Return the samples to run now, in design order."""
        return [] if self.failure() else self.store.samples(PENDING)

    def record(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Make outcomes durable, and return them as recorded. Safe to call from any thread."""
        with self._guard:
            recorded = [self.store.conform(outcome) for outcome in outcomes]
            self.store.record(recorded)
            return recorded

    def failure(self) -> str | None:
        with self._guard:
            return stopping.failure_stop(self.store, self.study.stop)

    def check(self) -> str:
        """Cross-validate and estimate the indices, unless that is done. Return the state."""
        store = self.store
        self.save()
        if self.state == IN_PROGRESS and not store.count(PENDING) and self._check_is_due():
            assert self._sample is not None
            found = check_outputs(
                self.study, self.inputs, store, self._sample, self._growth.matrices()
            )
            history = with_check(store.dataset("convergence"), store.count(DONE), found)
            second = self.study.sensitivity.second_order
            store.put_results(
                history.assign_attrs(of=self._fingerprint()),
                {
                    k: sensitivity_dataset(found[k], v, self.inputs, second)
                    for k, v in store.outputs.items()
                },
            )
            self.surrogates = {name: f.surrogate for name, f in found.items() if f.surrogate}
            self.save()
        return self.state

    def enrich(self) -> None:
        """Release the next groups, doubling the stored design if it has none left."""
        self._growth.grow()
        self.save()

    def retry(self, samples: Sequence[int] | None = None) -> list[int]:
        """Queue the failed runs again, or the named ones."""
        store = self.store
        samples = store.samples(FAILED) if samples is None else list(dict.fromkeys(samples))
        for sample in samples:
            if not store.status_of(sample) or store.table_of(sample) is store.imported:
                raise InputError(
                    f"Sample {sample} is not one of this campaign's runs, so nothing was queued. "
                    "`prefect-uq export` lists them."
                )
        store.record([Outcome(s, store.attempts(s), None, final=False) for s in samples])
        self.save()
        return samples

    def snapshot(self) -> Snapshot:
        current = {} if self._check_is_due() else self.surrogates
        store = self.store if self.store.settled else open_to_read(self.folder)
        return Snapshot(self.study, store, current)

    def save(self, *, when_due: bool = False) -> None:
        """Bring the Zarr arrays up to date. `when_due` keeps this to a small share of the time."""
        with self._guard:
            if (start := time.monotonic()) < self._save_after and when_due:
                return
            self.store.settle()
            self.store.attrs |= {"failure": self.failure(), "state": self._decide()}
            self.store.save()
            self._save_after = time.monotonic() + max(1.0, 50 * (time.monotonic() - start))

    def salvage(self) -> None:
        """After an interruption, move the journal into the arrays, trusting nothing in memory."""
        with self._guard:
            commit.recover(self.folder)
            self._open()

    def _decide(self) -> str:
        store, stop = self.store, self.study.stop
        if self.failure():
            return stopping.STOPPED_BY_FAILURES
        if store.count(PENDING) or not len(store.latin) or self._check_is_due():
            return IN_PROGRESS
        if not (missed := stopping.unmet(store, stop)) and not awaits_a_value(store, self.inputs):
            return stopping.CONVERGED
        if not self._growth.can_grow():
            return stopping.BUDGET_EXHAUSTED
        may_stall = stop.on_stall and self.study.sensitivity.method != "direct"
        if may_stall and stopping.has_stalled(store, missed, self.inputs):
            return stopping.STALLED
        return IN_PROGRESS

    def _check_is_due(self) -> bool:
        history = self.store.dataset("convergence")
        if history is None or history.attrs.get("of") != self._fingerprint():
            return True
        return self.store.dataset(f"sensitivity/{history['output'].values[0]}") is None

    def _fingerprint(self) -> str:
        """Sum up everything that a check's result depends on."""
        study, stop = self.store.study, self.study.stop
        settings = [study["surrogate"], study["sensitivity"], stop.index_error, not stop.cv_error]
        digest = sha256(json.dumps(settings, sort_keys=True).encode())
        for table in self.store.tables:
            rows = table.rows(DONE)
            digest.update(np.stack([rows, table.attempts[rows]]).astype("<i8").tobytes())
        return digest.hexdigest()[:16]
