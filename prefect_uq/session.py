"""One sitting of `run`: the locked campaign together with its simulator."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from prefect_uq import limits
from prefect_uq.analysis.failures import failed_runs
from prefect_uq.errors import InputError
from prefect_uq.loop import FolderLike, Loop, StudyLike
from prefect_uq.outcome import Outcome
from prefect_uq.processes import usable_cores
from prefect_uq.progress import Counts, watcher
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.simulators.choose import open_simulator
from prefect_uq.store.store import check_folder, open_to_read
from prefect_uq.store.table import DONE, FAILED, PENDING
from prefect_uq.study.model import Study
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.simulator import check_output_names

_current: ContextVar["Session | None"] = ContextVar("session", default=None)


class Session:
    def __init__(self, loop: Loop, simulator: Simulator, workers: int | None) -> None:
        self.loop, self.simulator, self.workers = loop, simulator, workers

    def jobs(self, samples: list[int]) -> list[Job]:
        store = self.loop.store
        rows = self.loop.inputs.rows(store.x(np.array(samples, dtype=np.int64)))
        return [Job(s, store.attempts(s) + 1, row) for s, row in zip(samples, rows, strict=True)]

    def record(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Store outcomes, leaving a failed run pending while it has retries left."""
        loop = self.loop
        # `retry` queues a run again after its last attempt, so counting in rounds renews them.
        rounds = loop.study.simulator.retries + 1
        marked = [replace(self._named(o), final=o.attempt % rounds == 0) for o in outcomes]
        recorded = loop.record(marked)
        for outcome in recorded:
            self.simulator.recorded(outcome)
            if outcome.log:
                self._keep_log(outcome)
        return recorded

    def _named(self, outcome: Outcome) -> Outcome:
        """A study that names no outputs takes their names from the results."""
        if outcome.values and not self.loop.study.simulator.outputs and not self.loop.store.settled:
            try:
                check_output_names(outcome.values)
            except KeyProblem as error:
                return outcome.failed(str(error))
        return outcome

    def _keep_log(self, outcome: Outcome) -> None:
        path = self.loop.folder / "logs" / "function.log"
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                file.write(f"--- sample {outcome.sample}, attempt {outcome.attempt}\n{outcome.log}")

    def counts(
        self, in_flight: int = 0, seconds_each: float | None = None, slots: int = 1
    ) -> Counts:
        store = self.loop.store
        pending = store.count(PENDING)
        left = seconds_each and seconds_each * -(-pending // slots)
        return Counts(store.count(DONE), store.count(FAILED), pending, in_flight, left)

    def misnamed_output(self) -> str | None:
        """Return the evidence that an output's name is a slip in the study, not a run's failure."""
        store = self.loop.store
        if store.count(DONE) or not (messages := list(failed_runs(store).values())):
            return None
        reasons = [message.split("\n")[0] for message in messages]
        if not all(reason.startswith("missing output") for reason in reasons):
            return None
        return reasons[0] if self.loop.failure() or "Did you mean" in reasons[0] else None

    def _begin(self) -> None:
        loop, store = self.loop, self.loop.store
        store.attrs["simulator_version"] = self.simulator.version
        if store.count(FAILED) and not store.count(DONE):
            # Nothing has worked yet, so running again means that something was repaired.
            loop.retry()
        loop.save()


@contextmanager
def open_session(
    study: StudyLike, directory: FolderLike, workers: int | None, accept_simulator_change: bool
) -> Iterator[Session]:
    """Refuse all that can be refused without Prefect, then hold the campaign for a run.

    The flow opens a session too. It gets the one that its caller has already opened for it.
    """
    if (session := _current.get()) is not None:
        yield session
        return
    if workers is not None and (type(workers) is not int or not 1 <= workers <= limits.WORKERS):
        raise InputError(
            f"workers must be a whole number from 1 to {limits.WORKERS}, not {workers!r}."
        )
    loop = Loop(study, directory)
    _check_dask(loop.study)
    workers = workers or loop.study.execution.workers
    watcher().waiting("Loading the simulator")
    with open_simulator(loop.study, workers or usable_cores(), loop.folder / "runs") as simulator:
        if not accept_simulator_change and _made_by_another_version(loop.folder, simulator):
            raise changed_simulator(simulator, loop.folder)
        with loop.writing(running=True):
            session = Session(loop, simulator, workers)
            session._begin()
            token = _current.set(session)
            try:
                yield session
            finally:
                _current.reset(token)


def _made_by_another_version(folder: Path, simulator: Simulator) -> bool:
    if not check_folder(folder):
        return False
    store = open_to_read(folder)
    if store.attrs.get("simulator_version", simulator.version) == simulator.version:
        return False
    # Results that were told or imported have no version.
    return any(any(table.notes("version", table.rows(DONE))) for table in store.tables)


def changed_simulator(simulator: Simulator, folder: Path) -> InputError:
    return InputError(
        f"{simulator.place}: has changed since it made the runs in {folder}. Undo the change, or "
        "start a new campaign with --dir. If the change does not alter the results, go on with "
        "--accept-simulator-change (in Python, accept_simulator_change=True)."
    )


def _check_dask(study: Study) -> None:
    place, execution = f"{study.file or 'The study'}: execution", study.execution
    if execution.runner == "dask" and find_spec("prefect_dask") is None:
        raise InputError(f'{place}.runner: needs the dask extra. In a clone: pip install ".[dask]"')
    try:
        if execution.cluster_class:
            resolve_name(execution.cluster_class)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{place}.cluster_class: cannot be imported: {error}. Correct it, or install "
            "its package."
        ) from None
