"""What function and command simulators have in common."""

import json
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from prefect_uq.arrays import Floats
from prefect_uq.cores import usable_cores
from prefect_uq.errors import InputError
from prefect_uq.simulators.processes import end_groups, was_stopped
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study
from prefect_uq.study.outputs import known_shapes

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Only the start of a larger source file counts towards the version, with its size.
_HASHED_BYTES = 64 * 2**20
# A batch hands back its unstarted runs after this many seconds, in case they have turned slow.
BATCH_SECONDS = 1.0
_SIGNAL_DELAY_SECONDS = 2.0
# What a failure's message keeps: enough to see the cause, and small enough to store for each run.
_LOG_TAIL_BYTES, _LOG_LINES, _LINE_LENGTH, _REASON_LENGTH = 2000, 12, 300, 1000


@dataclass(frozen=True)
class Job:
    sample: int
    attempt: int
    inputs: dict[str, Any]


@dataclass(frozen=True)
class Launch:
    """How to start a run in its prepared folder. `path` goes before the PATH's own folders."""

    arguments: list[str]
    stdin: str | None = None
    variables: dict[str, str] = field(default_factory=dict)
    path: list[str] = field(default_factory=list)

    def environment(self, base: dict[str, str]) -> dict[str, str]:
        merged = base | self.variables
        if self.path:
            merged["PATH"] = os.pathsep.join([*self.path, merged.get("PATH", "")])
        return merged


# Whatever waits for a run looks this often whether the campaign is stopping.
STOP_CHECK_SECONDS = 0.2
# Takes outcomes as their runs end, and says whether to start more.
Report = Callable[[list[Outcome]], bool]


class Stopped(Exception):
    """The campaign is stopping. The run stays pending."""


@dataclass
class ChildProcesses:
    """The processes that one simulator has started from this process."""

    stopping: threading.Event = field(default_factory=threading.Event)
    groups: set[int] = field(default_factory=set)
    workers: set[Any] = field(default_factory=set)
    idle: list[Any] = field(default_factory=list)
    # By the number of runs that share the machine.
    environments: dict[int, dict[str, str]] = field(default_factory=dict)

    def raise_if_stopping(self, wait: float = 0.0) -> None:
        """Raise if the campaign is stopping, or starts to within `wait` seconds."""
        if self.stopping.wait(wait):
            raise Stopped

    def raise_if_stop_ended_run(self, status: int) -> None:
        """Raise if a run's exit status is only the campaign's own stop.

        A scheduler signals every process of a job, and may reach a run before the campaign.
        """
        self.raise_if_stopping(_SIGNAL_DELAY_SECONDS if was_stopped(status) else 0.0)


# Simulators travel to Dask workers by pickle, so their processes are looked up by token.
_children_by_token: dict[str, ChildProcesses] = {}


def stop_simulator(token: str) -> None:
    """End every process of a simulator, and let it start no more."""
    children = _children_by_token.setdefault(token, ChildProcesses())
    children.stopping.set()
    end_groups(list(children.groups))
    for worker in list(children.workers):
        worker.kill()


class Simulator(ABC):
    version: str

    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        self.runs = runs
        self.token = uuid4().hex
        self.place = place_of(study)
        self.study_folder = study.folder
        self.timeout = study.simulator.timeout
        self.steps = study.simulator.steps or []
        self.shapes = known_shapes(study.simulator.outputs)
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
        """Share the cores between the runs, unless the user has said how."""
        known = self.children.environments
        if self.workers not in known:
            threads = os.environ.get("OMP_NUM_THREADS", str(max(1, usable_cores() // self.workers)))
            known[self.workers] = dict.fromkeys(THREAD_VARIABLES, threads) | dict(os.environ)
        return known[self.workers]

    def folder(self, sample: int, attempt: int) -> Path:
        return run_folder(self.runs, sample, attempt)

    def identity(self, job: Job) -> str:
        """Sum up what a run's result depends on, so that an earlier one can be taken over."""
        return digest([self.version, json.dumps(job.inputs, sort_keys=True)])

    @abstractmethod
    def stage(self, job: Job, folder: Path) -> Launch:
        """Fill an empty folder with all that a process needs to make this run by itself."""

    @abstractmethod
    def read(self, folder: Path) -> dict[str, Floats]:
        """Return what that process has left in the folder, or raise `RunFailed`."""

    @abstractmethod
    def run(self, job: Job) -> Outcome:
        """Make one attempt. A failure is an outcome, not an exception."""

    def run_batch(self, jobs: list[Job], report: Report) -> None:
        """Report each outcome before the next run starts, for as long as `report` says go on."""
        deadline = time.monotonic() + BATCH_SECONDS
        for job in jobs:
            self.children.raise_if_stopping()
            if not report([self.run(job)]) or time.monotonic() > deadline:
                return

    def recorded(self, outcome: Outcome) -> None:  # noqa: B027
        """Tidy up after an outcome is safe in the store."""

    def has_changed(self) -> bool:
        """Tell whether the next run would be made by another version."""
        return False


def run_folder(runs: Path, sample: int, attempt: int) -> Path:
    return runs / (f"{sample:06}" if attempt == 1 else f"{sample:06}.{attempt}")


def place_of(study: Study) -> str:
    return f"{study.file}: simulator" if study.file else "simulator"


def existing_path(study: Study, key: str, name: str) -> Path:
    """Return a file or folder that the simulator's `key` names, which must exist."""
    place = f"{place_of(study)}.{key}"
    if not (path := Path(os.path.abspath(study.folder / name))).exists():
        raise InputError(f"{place}: there is no {name} in {study.folder}. Correct the path.")
    if study.folder.is_relative_to(path) and key != "link":
        raise InputError(f"{place}: {name} holds the study itself. Name the files in it.")
    return path


def digest(parts: Iterable[object]) -> str:
    """Name a version of the simulator. A path stands for its contents, wherever it is."""
    result = sha256()
    for part in parts:
        if isinstance(part, Path):
            for path in sorted(part.rglob("*")) if part.is_dir() else [part]:
                if path.is_file() and "__pycache__" not in path.parts:
                    with path.open("rb") as file:
                        result.update(b"%d " % path.stat().st_size + file.read(_HASHED_BYTES))
        else:
            result.update(repr(part).encode())
    return result.hexdigest()[:12]


def tail(file: IO[bytes], size: int = _LOG_TAIL_BYTES) -> str:
    """Return the end of a log."""
    end = os.fstat(file.fileno()).st_size
    start = max(0, end - size)
    return os.pread(file.fileno(), end - start, start).decode(errors="replace")


def with_log(reason: str, log: str, lines: int | None = _LOG_LINES) -> str:
    """Follow a reason by a log's last lines."""
    last = log.strip().splitlines()[-(lines or 0) :]
    text = "\n".join([reason[:_REASON_LENGTH], *(line[:_LINE_LENGTH] for line in last)])
    return printable(text)


def printable(text: str) -> str:
    """Blank out the characters that steer a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else " " for c in text)


# Former names, kept until their importers have moved.
dismiss = stop_simulator
beside = existing_path
