"""What function and command simulators have in common."""

import json
import os
import re
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import IO, Any, Protocol, Self
from uuid import uuid4

from prefect_uq.arrays import Floats
from prefect_uq.cores import usable_cores
from prefect_uq.errors import InputError
from prefect_uq.simulators.processes import end_groups, was_stopped
from prefect_uq.store.cases import run_label, run_number
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study
from prefect_uq.study.outputs import known_shapes

# The environment variables that set how many threads the common numerical libraries use.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Only this many bytes of a source file, and the file's size, go into the simulator's version.
_HASHED_BYTES = 64 * 2**20
# A batch starts no more runs after this many seconds, in case its runs have become slow.
BATCH_SECONDS = 1.0
# After a signal has ended a run, we wait this long to see whether the campaign is stopping too.
_SIGNAL_DELAY_SECONDS = 2.0
# The number of bytes that are read from the end of a log by default.
_LOG_TAIL_BYTES = 2000
# The number of log lines that a failure's message keeps. This limit and the next two leave enough
# to show the cause, and keep the message small enough to store for every run.
_LOG_LINES = 12
# The number of characters that a failure's message keeps of each log line.
_LINE_LENGTH = 300
# The number of characters that a failure's message keeps of the reason.
_REASON_LENGTH = 1000
_FOLDER_NAME = re.compile(r"(?P<sample>\d+)(-case(?P<case>\d+))?(\.(?P<attempt>\d+))?")


@dataclass(frozen=True)
class Job:
    """One attempt at one run: its number, the attempt's (from 1), and the input values.

    With cases, `sample` is a run's number as store/cases.py gives it.
    """

    sample: int
    attempt: int
    inputs: dict[str, Any]


def run_name(jobs: list[Job]) -> str:
    """Return the name by which Prefect shows the task run or flow run that makes these runs."""
    first, last = jobs[0], jobs[-1]
    if first is not last:
        return f"runs {run_label(first.sample)} to {run_label(last.sample)}"
    attempt = f", attempt {first.attempt}" if first.attempt > 1 else ""
    return f"run {run_label(first.sample)}{attempt}"


class Parent(Protocol):
    """A Prefect context that can be sent to a worker process; see tasks/children.py."""

    def adopt(self, function: Callable, name: str) -> Callable: ...

    def without_secrets(self) -> Self: ...


@dataclass(frozen=True)
class Launch:
    """How to start the process of a run whose folder has been prepared.

    `arguments` is the command line, and `stdin` names a file to use as standard input. `variables`
    are added to the environment, and the folders in `path` are put at the front of PATH.
    """

    arguments: list[str]
    stdin: str | None = None
    variables: dict[str, str] = field(default_factory=dict)
    path: list[str] = field(default_factory=list)

    def environment(self, base: dict[str, str]) -> dict[str, str]:
        """Return the environment `base` with this launch's variables and PATH folders added."""
        merged = base | self.variables
        if self.path:
            merged["PATH"] = os.pathsep.join([*self.path, merged.get("PATH", "")])
        return merged


# Code that waits for a run checks at this interval whether the campaign is stopping.
STOP_CHECK_SECONDS = 0.2
# A callback that receives the outcomes of finished runs, and returns whether to start more runs.
Report = Callable[[list[Outcome]], bool]


class Stopped(Exception):
    """Raised in place of an outcome when the campaign is stopping. The run stays pending."""


@dataclass
class ChildProcesses:
    """The child processes that one simulator has started from the current Python process."""

    # This event is set when the campaign stops. No run may start after that.
    stopping: threading.Event = field(default_factory=threading.Event)
    # The process group ids of the commands that are running.
    groups: set[int] = field(default_factory=set)
    # All the worker processes of a function simulator, whether busy or idle.
    workers: set[Any] = field(default_factory=set)
    # The workers that are waiting for their next call.
    idle: list[Any] = field(default_factory=list)
    # A cache of `Simulator.environment`, keyed by the number of runs that share the machine.
    environments: dict[int, dict[str, str]] = field(default_factory=dict)

    def raise_if_stopping(self, wait: float = 0.0) -> None:
        """Raise `Stopped` if the campaign is stopping, or begins to stop within `wait` seconds."""
        if self.stopping.wait(wait):
            raise Stopped

    def raise_if_stop_ended_run(self, status: int) -> None:
        """Raise `Stopped` if a run ended with the exit `status` while the campaign was stopping.

        A scheduler signals every process of a job, and its signal may reach a run before it reaches
        the campaign. So if the status shows such a signal, this waits briefly before deciding.
        """
        self.raise_if_stopping(_SIGNAL_DELAY_SECONDS if was_stopped(status) else 0.0)


# Each simulator's child processes, by its token. They cannot be kept on the simulator itself,
# because it is pickled and sent to Dask workers.
_children_by_token: dict[str, ChildProcesses] = {}


def stop_simulator(token: str) -> None:
    """End the child processes of the simulator with this token, and let it start no more."""
    children = _children_by_token.setdefault(token, ChildProcesses())
    children.stopping.set()
    end_groups(list(children.groups))
    for worker in list(children.workers):
        worker.kill()


class Simulator:
    """The user's model, as something that turns a `Job` into an `Outcome`.

    `run` makes a run on this machine. A cluster runner instead calls `stage` to prepare a folder,
    starts the process itself, and then calls `read`. `version` is a hash of the model's code and
    files, and `runs` is the folder that holds the runs' folders.
    """

    version = ""
    # Whether the model's code imports Prefect, and whether it is itself a flow or a task.
    imports_prefect = is_flow_or_task = False
    # The flow run whose children any flow runs and task runs of the model are to be.
    parent: Parent | None = None

    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        self.runs = runs
        self.token = uuid4().hex
        self.place = place_of(study)
        self.study_folder = study.folder
        self.timeout = study.simulator.timeout
        self.steps = study.simulator.steps or []
        self.shapes = known_shapes(study.simulator.outputs)
        self._formulas = {k: str(item.formula) for k, item in study.inputs.items() if item.formula}
        # How many runs share this machine's cores.
        self.workers = workers
        self.vectorized = study.simulator.vectorized
        self.sources = [existing_path(study, "sources", name) for name in study.simulator.sources]

    @property
    def children(self) -> ChildProcesses:
        return _children_by_token.get(self.token) or _children_by_token.setdefault(
            self.token, ChildProcesses()
        )

    def environment(self) -> dict[str, str]:
        """Return the environment for a run, with the cores divided among the concurrent runs.

        Thread counts that the user has set are kept. If OMP_NUM_THREADS is set, it is also the
        default for the other libraries.
        """
        known = self.children.environments
        if self.workers not in known:
            threads = os.environ.get("OMP_NUM_THREADS", str(max(1, usable_cores() // self.workers)))
            known[self.workers] = dict.fromkeys(THREAD_VARIABLES, threads) | dict(os.environ)
        return known[self.workers]

    def folder(self, sample: int, attempt: int) -> Path:
        return run_folder(self.runs, sample, attempt)

    def identity(self, job: Job) -> str:
        """Return a hash of the simulator's version and the job's inputs.

        A run that is found in an existing folder is reused only if it has the same hash. A derived
        input counts by its formula, since its last digit may differ on another processor.
        """
        return digest([self.version, json.dumps(job.inputs | self._formulas, sort_keys=True)])

    def stage(self, job: Job, folder: Path) -> Launch:
        """Write the files that the run needs into its empty folder, and return how to start it."""
        raise self._nothing_to_run()

    def read(self, folder: Path) -> dict[str, Floats]:
        """Return the outputs that a finished run left in its folder, or raise `RunFailed`."""
        raise self._nothing_to_run()

    def run(self, job: Job) -> Outcome:
        """Make one attempt at a run. If it fails, return a failed outcome instead of raising."""
        raise self._nothing_to_run()

    def _nothing_to_run(self) -> InputError:
        return InputError(f"{self.place}: has no function or command to run. Add one.")

    def run_batch(self, jobs: list[Job], report: Report) -> None:
        """Run the jobs in order, and pass each outcome to `report` before starting the next.

        The remaining jobs are left unstarted once `report` returns False or `BATCH_SECONDS` have
        passed.
        """
        deadline = time.monotonic() + BATCH_SECONDS
        for job in jobs:
            self.children.raise_if_stopping()
            if not report([self.run(job)]) or time.monotonic() > deadline:
                return

    def collect_batch(self, jobs: list[Job]) -> list[Outcome]:
        """Run a batch on a cluster's worker, and return the outcomes up to its end or a stop."""
        outcomes: list[Outcome] = []

        def keep(ended: list[Outcome]) -> bool:
            outcomes.extend(ended)
            return True

        with suppress(Stopped):
            self.run_batch(jobs, keep)
        return outcomes

    def recorded(self, outcome: Outcome) -> None:
        """Remove any files of the run that are not to be kept, now that its outcome is stored."""

    def has_changed(self) -> bool:
        """Tell whether the model's files were edited since `version` was computed."""
        return False


def run_folder(runs: Path, run: int, attempt: int) -> Path:
    """Return an attempt's folder: 000012 for sample 12's first attempt, 000012.2 for its second.

    In the case numbered 3, those are 000012-case3 and 000012-case3.2.
    """
    name = run_label(run, digits=6)
    return runs / (name if attempt == 1 else f"{name}.{attempt}")


def attempt_in_folder(name: str) -> tuple[int, int] | None:
    """Return the run and the attempt that a folder is named for, if any."""
    if not (found := _FOLDER_NAME.fullmatch(name)):
        return None
    return run_number(int(found["sample"]), int(found["case"] or 0)), int(found["attempt"] or 1)


def place_of(study: Study) -> str:
    """Return the prefix by which error messages point to the study's [simulator] table."""
    return f"{study.file}: simulator" if study.file else "simulator"


def existing_path(study: Study, key: str, name: str) -> Path:
    """Return the absolute path of `name`, which the setting `simulator.<key>` gives.

    The name is relative to the study's folder. Raises `InputError` if nothing is there, or if it is
    a folder that contains the study, which only the `link` setting may name.
    """
    place = f"{place_of(study)}.{key}"
    if not (path := Path(os.path.abspath(study.folder / name))).exists():
        raise InputError(f"{place}: there is no {name} in {study.folder}. Correct the path.")
    if study.folder.is_relative_to(path) and key != "link":
        raise InputError(f"{place}: {name} holds the study itself. Name the files in it.")
    return path


def source_files(source: Path) -> list[Path]:
    """Return a file itself, or the files in a folder and its subfolders, in order."""
    paths = sorted(source.rglob("*")) if source.is_dir() else [source]
    return [path for path in paths if path.is_file() and "__pycache__" not in path.parts]


def digest(parts: Iterable[object]) -> str:
    """Return a short hash of the parts.

    A `Path` contributes the contents of its file, or of all files in its folder, but not its
    location. Any other part contributes its `repr`.
    """
    result = sha256()
    for part in parts:
        if isinstance(part, Path):
            for path in source_files(part):
                with path.open("rb") as file:
                    result.update(b"%d " % path.stat().st_size + file.read(_HASHED_BYTES))
        else:
            result.update(repr(part).encode())
    return result.hexdigest()[:12]


def tail(file: IO[bytes], size: int = _LOG_TAIL_BYTES) -> str:
    """Return the last `size` bytes of an open file as text, without moving its read position."""
    end = os.fstat(file.fileno()).st_size
    start = max(0, end - size)
    return os.pread(file.fileno(), end - start, start).decode(errors="replace")


def with_log(reason: str, log: str, lines: int | None = _LOG_LINES) -> str:
    """Return a failure's message: the reason, then the log's last `lines` lines (all if None)."""
    last = log.strip().splitlines()[-(lines or 0) :]
    text = "\n".join([reason[:_REASON_LENGTH], *(line[:_LINE_LENGTH] for line in last)])
    return printable(text)


def printable(text: str) -> str:
    """Replace unprintable characters other than tabs and newlines by spaces."""
    return "".join(c if c.isprintable() or c in "\n\t" else " " for c in text)
