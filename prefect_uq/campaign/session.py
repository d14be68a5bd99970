"""One call of `run`: the locked campaign together with its simulator."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from uuid import UUID

from prefect_uq import limits
from prefect_uq.analysis.failures import failed_runs
from prefect_uq.campaign.locating import FolderLike, StudyLike
from prefect_uq.campaign.loop import Loop
from prefect_uq.campaign.progress import Counts, watcher
from prefect_uq.campaign.run_folders import refuse_foreign_folders
from prefect_uq.campaign.unsent import keep_unsent, read_unsent, unsent_folder
from prefect_uq.cores import usable_cores
from prefect_uq.errors import CampaignError, InputError, count
from prefect_uq.files.writing import make_own_folder, naming, open_to_append
from prefect_uq.repair.opening import examine
from prefect_uq.result import Result
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.simulators.choose import open_simulator
from prefect_uq.simulators.deployed import DeployedSimulator
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.lock import LockLost
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.remote import address, remotes
from prefect_uq.store.runs import DONE, FAILED, PENDING
from prefect_uq.study.cases import refuse_reserved_name
from prefect_uq.study.model import Study
from prefect_uq.study.outputs import check_output_names
from prefect_uq.study.section import KeyProblem

_current: ContextVar["Session | None"] = ContextVar("session", default=None)


class Session:
    """What the flow works with. `workers` is None when the runner may choose."""

    def __init__(self, loop: Loop, simulator: Simulator) -> None:
        self.loop, self.simulator, self.workers = loop, simulator, loop.workers
        self.study, self.folder = loop.study, loop.folder
        # The flow run's id, once it has been cancelled on the server.
        self.cancelled_run: UUID | None = None
        self.result: Result | None = None
        self._has_log_failed = False
        # The jobs that have been handed out and have no stored outcome yet, by their runs.
        self._jobs: dict[int, Job] = {}
        # For each result that could not be sent to the bucket, whether the working copy has it.
        self._unsent: list[bool] = []

    def wanted(self) -> list[int]:
        return self.loop.wanted()

    def awaited(self) -> list[int]:
        return self.loop.awaited()

    def is_pending(self, run: int) -> bool:
        return self.loop.store.status_of(run) == PENDING

    def save(self, *, when_due: bool = False) -> None:
        self.loop.save(when_due=when_due)

    def salvage(self) -> None:
        self.loop.salvage()

    def jobs(self, runs: list[int]) -> list[Job]:
        columns = self.loop.input_values(runs)
        jobs = [
            Job(
                run,
                self.loop.store.attempts(run) + 1,
                {name: values[k] for name, values in columns.items()},
            )
            for k, run in enumerate(runs)
        ]
        refuse_foreign_folders(self.simulator, jobs)
        self._jobs |= {job.sample: job for job in jobs}
        return jobs

    def record(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Store outcomes, leaving a failed run pending while it has retries left."""
        # Attempts are numbered on after `retry`, so every `rounds`-th is the last of its series.
        rounds = self.study.simulator.retries + 1
        marked = [
            replace(self._with_valid_names(o), final=o.attempt % rounds == 0) for o in outcomes
        ]
        try:
            recorded = self.loop.record(marked)
        except CampaignError as error:
            if self.folder in remotes and not isinstance(error, LockLost):
                for outcome in (outcome for outcome in marked if outcome.values):
                    job = self._jobs[outcome.sample]
                    self._unsent.append(keep_unsent(self.simulator, job, outcome))
            raise
        for outcome in recorded:
            self._jobs.pop(outcome.sample, None)
            self.simulator.recorded(outcome)
            if outcome.log:
                self._keep_log(outcome)
        return recorded

    def mention_unsent(self) -> None:
        if kept := self._unsent.count(True):
            watcher().note(
                f"{count(kept, 'finished run')} did not reach the bucket. The same command stores "
                f"what is kept in {unsent_folder(self.simulator)}, if it is run on this machine."
            )
        if lost := self._unsent.count(False):
            watcher().note(
                f"{count(lost, 'finished run')} reached neither the bucket nor this machine's "
                "disk, and will be made again."
            )

    def record_unsent(self) -> None:
        """Store the results that an earlier session could not send to the bucket."""
        if not (folder := unsent_folder(self.simulator)).is_dir():
            return
        runs = list(self.loop.store.runs(PENDING))
        found = (read_unsent(self.simulator, job) for job in (self.jobs(runs) if runs else ()))
        if outcomes := list(filter(None, found)):
            self.record(outcomes)
            self.save()
        shutil.rmtree(folder, ignore_errors=True)

    def _with_valid_names(self, outcome: Outcome) -> Outcome:
        """Fail a result with unusable names, in a study that takes its outputs from the results."""
        if outcome.values and not (self.study.simulator.outputs or self.loop.store.settled):
            try:
                check_output_names(outcome.values)
                refuse_reserved_name(outcome.values if self.study.cases else (), "outputs")
            except KeyProblem as error:
                return outcome.failed(str(error))
        return outcome

    def _keep_log(self, outcome: Outcome) -> None:
        """Append what a function printed to its log. A failure is no reason to stop the runs."""
        path = self.folder / "logs" / "function.log"
        try:
            make_own_folder(path.parent)
            with naming(path), open(open_to_append(path), "a", encoding="utf-8") as file:
                run = self.loop.store.label(outcome.sample)
                file.write(f"--- sample {run}, attempt {outcome.attempt}\n{outcome.log}")
        except OSError as error:
            if not self._has_log_failed:
                logging.getLogger("prefect_uq").warning(
                    f"Warning: {error.filename}: {error.strerror}. What the function prints is "
                    "not kept."
                )
            self._has_log_failed = True

    def counts(self) -> Counts:
        return self.loop.counts()

    def failures_stop_it(self) -> bool:
        return bool(self.loop.failure() or self._misnamed_output())

    def refuse_misnamed_output(self) -> None:
        if evidence := self._misnamed_output():
            raise InputError(
                f"{self.simulator.place}.outputs: {evidence} "
                "Correct the study or the simulator, then run again."
            )

    def changed_simulator_error(self) -> InputError:
        return _changed_simulator_error(self.simulator, self.folder)

    def _misnamed_output(self) -> str | None:
        """Return the first failure's message, if all failures point to a mistyped output name."""
        if self.loop.store.run_count(DONE) or not (messages := failed_runs(self.loop.store)):
            return None
        reasons = [message.split("\n")[0] for message in messages.values()]
        if not all(reason.startswith("missing output") for reason in reasons):
            return None
        return reasons[0] if self.loop.failure() or "Did you mean" in reasons[0] else None


@contextmanager
def open_session(
    study: StudyLike, directory: FolderLike, workers: int | None, accept_simulator_change: bool
) -> Iterator[Session]:
    """Make every check that needs no Prefect, then lock the campaign and open its simulator.

    If a session is open already, as when the command line calls the flow, that one is given.
    """
    if (session := _current.get()) is not None:
        yield session
        return
    if workers is not None and (type(workers) is not int or not 1 <= workers <= limits.WORKERS):
        raise InputError(
            f"workers must be a whole number from 1 to {limits.WORKERS}, not {workers!r}."
        )
    loop = Loop(study, directory, workers)
    check_runner(loop.study)
    workers = loop.workers
    watcher().waiting("Loading the simulator")
    with open_simulator(loop.study, workers or usable_cores(), loop.folder / "runs") as simulator:
        if not accept_simulator_change and _made_by_another_version(loop.folder, simulator):
            raise _changed_simulator_error(simulator, loop.folder)
        with loop.writing(running=True):
            session = Session(loop, simulator)
            _begin(loop, simulator)
            if loop.folder in remotes:
                session.record_unsent()
            token = _current.set(session)
            try:
                yield session
            finally:
                _current.reset(token)


def _begin(loop: Loop, simulator: Simulator) -> None:
    """Note which version of the simulator makes the coming runs, and the tag of its flow runs."""
    store = loop.store
    store.meta.simulator_version = simulator.version
    if isinstance(simulator, DeployedSimulator):
        store.meta.flow_run_tag = simulator.tag = store.meta.flow_run_tag or simulator.tag
    for view in store.each_case():
        if view.count(FAILED) and not view.count(DONE):
            # Nothing has worked yet, so running again means that something was repaired.
            loop.retry(case=view.cases[0].name or None)
    loop.save()


def _made_by_another_version(folder: Path, simulator: Simulator) -> bool:
    if not holds_campaign(folder):
        return False
    store = examine(folder)[0]
    changed = store.meta.simulator_version not in (None, simulator.version)
    return changed and bool(store.simulator_versions())


def _changed_simulator_error(simulator: Simulator, folder: Path) -> InputError:
    return InputError(
        f"{simulator.place}: has changed since it made the runs in {address(folder)}. Undo the "
        "change, or start a new campaign with --dir. If only its output readers have changed, use "
        "`prefect-uq revise`. If the change does not alter the results, go on with "
        "--accept-simulator-change (in Python, accept_simulator_change=True)."
    )


def check_runner(study: Study) -> None:
    place, execution = f"{study.file or 'The study'}: execution", study.execution
    if execution.runner == "dask" and find_spec("distributed") is None:
        raise InputError(f'{place}.runner: needs the dask extra. In a clone: pip install ".[dask]"')
    if execution.runner == "slurm" and not shutil.which("sbatch"):
        raise InputError(
            f"{place}.runner: sbatch is not on the PATH. Run this on the cluster's login node."
        )
    try:
        if execution.cluster_class:
            resolve_name(execution.cluster_class)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{place}.cluster_class: cannot be imported: {error}. Correct it, or install "
            "its package."
        ) from None
