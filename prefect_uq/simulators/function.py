"""A simulator that calls a Python function in worker processes, each of which makes many runs."""

import fcntl
import os
import pickle
import re
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.writing import write_file
from prefect_uq.simulators.base import (
    Job,
    Launch,
    Report,
    Simulator,
    digest,
    run_name,
    tail,
    with_log,
)
from prefect_uq.simulators.callables import definition, pickled
from prefect_uq.simulators.processes import GuardedProcess, describe_exit
from prefect_uq.simulators.single_call import CALL_FILE, read_reply
from prefect_uq.store.outcome import Outcome, RunFailed
from prefect_uq.study.model import Study, read_by_formulas

# The number of bytes that are kept from the end of what a call prints.
_LOG_BYTES = 64_000
# The lines of Python's crash report that are not about the user's code. They are removed from logs.
_OUR_FRAMES = re.compile(
    r'^(  File ".*(simulators/worker\.py|runpy>)"|Extension modules).*\n', re.M
)
# On a cluster a worker process exits after being idle this long, because nothing else would end it
# if the campaign were killed.
_IDLE_SECONDS_ON_CLUSTER = 60


class _Worker:
    """A child process that calls the function on request, with its connection and its log.

    A standard process pool is not used, because its workers either run the user's script again or
    keep running after the parent is ended by `kill -9`.
    """

    def __init__(self, folder: Path, environment: dict[str, str]) -> None:
        self.connection, theirs = Pipe()
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        # TemporaryFile ignores the "a". Without this flag, the child would go on writing at its old
        # position once the log is emptied, and leave NUL bytes before that.
        fcntl.fcntl(self._log, fcntl.F_SETFL, os.O_APPEND)
        with theirs:
            self._child = GuardedProcess(
                [sys.executable, "-Pum", "prefect_uq.simulators.worker", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdout=self._log,
                stderr=self._log,
                cwd=folder if folder.is_dir() else None,
                env=environment,
            )
        self.process = self._child.process

    def ask(self, request: Any, timeout: float | None) -> Any:
        """Send a request and return the reply.

        Raises TimeoutError after `timeout` seconds, or EOFError if the process has died.
        """
        deadline = time.monotonic() + (timeout or float("inf"))
        try:
            self.connection.send(request)
            # A child of the function may hold the connection open after the worker has died.
            while not self.connection.poll(min(1.0, max(deadline - time.monotonic(), 0))):
                if self.process.poll() is not None:
                    raise EOFError
                if time.monotonic() >= deadline:
                    raise TimeoutError
            return self.connection.recv()
        except ConnectionError:
            raise EOFError from None

    def take_log(self) -> str:
        """Return what the process has printed since this was last called, and empty the log."""
        if text := tail(self._log, size=_LOG_BYTES):
            self._log.truncate(0)
        return _OUR_FRAMES.sub("", text)

    def kill(self) -> None:
        self._child.kill()

    def __del__(self) -> None:
        self._log.close()


class FunctionSimulator(Simulator):
    """Calls the study's function in worker processes, so that a crash fails only its own run.

    One worker is started at once, to check that the function loads and to find its source files.
    """

    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        super().__init__(study, workers, runs)
        function = study.simulator.function
        self._setup: dict[str, Any] = {
            "names": list(study.inputs),
            "optional": read_by_formulas(study),
            "shapes": self.shapes,
            "rules": {name: spec.rule for name, spec in study.simulator.outputs.items()},
            "vectorized": self.vectorized,
            "folder": str(study.folder),
            "path": [str(study.folder), *(os.path.abspath(entry) for entry in sys.path)],
            "idle_seconds": None,
        }
        if callable(function):
            self._setup["pickled"], source = pickled(function, self.place), definition(function)
        else:
            source = self._load_reference(function)
        try:
            worker, loaded = self._start_worker()
        except RunFailed as error:
            raise InputError(f"{self.place}.function: {error}") from None
        if study.execution.runner == "local":
            self.children.idle.append(worker)
        else:
            self._discard(worker)
        self.version = digest([source, *map(Path, loaded["files"]), *self.sources])
        self.imports_prefect = loaded["imports_prefect"]
        self.is_flow_or_task = loaded["is_flow_or_task"]

    def __getstate__(self) -> dict[str, Any]:
        """A simulator is pickled only to be sent to a cluster's workers."""
        return vars(self) | {"_setup": self._setup | {"idle_seconds": _IDLE_SECONDS_ON_CLUSTER}}

    def _load_reference(self, reference: str) -> object:
        """Add a reference such as "model.py:solve" or "package.module:solve" to the workers' setup.

        Returns the function's name and the file's source (None for a module), for the version hash.
        """
        self._setup["reference"] = reference
        where, name = reference.rsplit(":", 1)
        if where.endswith(".py"):
            path = self.study_folder / where
            if not path.is_file():
                raise InputError(
                    f"{self.place}.function: there is no file {where} in {self.study_folder}. "
                    "Give its path from the study's folder."
                )
            self._setup |= {"file": str(path), "source": path.read_bytes()}
            self._setup["path"].insert(0, str(path.parent))
        return name, self._setup.get("source")

    def _start_worker(self) -> tuple[_Worker, dict[str, Any]]:
        """Start a worker, and return it with what it has found out about the function.

        Raises `RunFailed` if the worker cannot load the function.
        """
        worker = _Worker(self.study_folder, self.environment())
        self.children.workers.add(worker)
        try:
            self.children.raise_if_stopping()
            try:
                reply = worker.ask(self._setup, None)
            except EOFError:
                reply = f"the process loading it {self._describe_death(worker)}."
        except BaseException:
            self._discard(worker)
            raise
        if isinstance(reply, str):
            self._discard(worker)
            raise RunFailed(with_log(reply, worker.take_log()))
        return worker, reply

    def _describe_death(self, worker: _Worker) -> str:
        """Describe how a worker exited, or raise `Stopped` if the campaign is stopping."""
        status = worker.process.wait()
        self.children.raise_if_stop_ended_run(status)
        return describe_exit(status)

    def _take_worker(self) -> _Worker:
        """Return an idle worker that is still alive, or else start a new one."""
        with suppress(IndexError):
            while True:
                worker = self.children.idle.pop()
                # An idle worker sends nothing, so its connection is readable only if it has died.
                if not worker.connection.poll():
                    return worker
                self._discard(worker)
        return self._start_worker()[0]

    def _discard(self, worker: _Worker) -> None:
        worker.kill()
        self.children.workers.discard(worker)

    def stage(self, job: Job, folder: Path) -> Launch:
        parent = self.parent and self.parent.without_secrets()
        write_file(
            folder / CALL_FILE, pickle.dumps((self._setup, job.inputs, parent, run_name([job])))
        )
        return Launch([sys.executable, "-Pum", "prefect_uq.simulators.single_call"])

    def read(self, folder: Path) -> dict[str, Floats]:
        return read_reply(folder)

    def recorded(self, outcome: Outcome) -> None:
        if outcome.values:
            shutil.rmtree(self.folder(outcome.sample, outcome.attempt), ignore_errors=True)

    def run(self, job: Job) -> Outcome:
        return self._call([job])[0]

    def run_batch(self, jobs: list[Job], report: Report) -> None:
        if not self.vectorized:
            return super().run_batch(jobs, report)
        parts = [jobs]
        while parts:
            part = parts.pop()
            if not (outcomes := self._call(part)):
                # The whole call failed. Retry each half, to narrow down which runs cause that.
                parts += [part[len(part) // 2 :], part[: len(part) // 2]]
            elif not report(outcomes):
                break
        return None

    def _call(self, jobs: list[Job]) -> list[Outcome]:
        """Call the function once for these jobs, and return their outcomes.

        If a call for several jobs fails as a whole, the list is empty, since it is not known which
        job caused the failure. The call's time is divided equally among the jobs.
        """
        start, log = time.perf_counter(), ""
        reply: Any
        try:
            worker = self._take_worker()
        except RunFailed as error:
            reply, duration = str(error), 0.0
        else:
            try:
                request = [job.inputs for job in jobs], self.parent, run_name(jobs)
                timeout = self.timeout and self.timeout * len(jobs)
                reply, duration = worker.ask(request, timeout)
                log = worker.take_log()
                self.children.idle.append(worker)
            except (TimeoutError, EOFError) as error:
                duration = time.perf_counter() - start
                reply = f"timed out after {self.timeout or 0:g} s"
                if isinstance(error, EOFError):
                    reply = f"the function's process {self._describe_death(worker)}"
                self._discard(worker)
                log = worker.take_log()
        if isinstance(reply, str) and len(jobs) > 1:
            return []
        outcomes = []
        results: list[Any] = [reply] if isinstance(reply, str) else reply
        for job, result in zip(jobs, results, strict=True):
            failed = isinstance(result, str)
            values, message = (None, with_log(result, log)) if failed else (result, "")
            share, printed = duration / len(jobs), log if job is jobs[0] else ""
            outcomes.append(
                Outcome(job.sample, job.attempt, values, message, share, self.version, log=printed)
            )
        return outcomes
