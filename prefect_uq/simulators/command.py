"""Commands, each run in a folder of its own."""

import errno
import json
import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from prefect_uq.simulators import claim
from prefect_uq.simulators.base import Job, Simulator, Stopped, digest, tail, with_log
from prefect_uq.simulators.processes import describe_exit, end_groups, was_stopped
from prefect_uq.simulators.readers import STDERR, STDOUT, read_outputs
from prefect_uq.simulators.recipe import Recipe
from prefect_uq.store.outcome import Outcome, RunFailed
from prefect_uq.study.model import Study

# With less than this free, a run has most likely failed for lack of space.
_FULL_DISK_BYTES = 2**20
_ADOPTED_POLL_SECONDS = 0.1
_LINES_PER_STREAM = 8


class CommandSimulator(Simulator):
    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        super().__init__(study, workers)
        self._settings, self._runs = study.simulator, runs
        self._recipe = Recipe(study, self.sources)
        self._stamps = self._recipe.stamps()
        self.version = self._recipe.version()

    def has_changed(self) -> bool:
        if (stamps := self._recipe.stamps()) != self._stamps:
            if self._recipe.version() != self.version:
                return True
            self._stamps = stamps
        return False

    def folder(self, sample: int, attempt: int) -> Path:
        return self._runs / (f"{sample:06}" if attempt == 1 else f"{sample:06}.{attempt}")

    def run(self, job: Job) -> Outcome:
        folder = self.folder(job.sample, job.attempt)
        identity = digest([self.version, json.dumps(job.inputs, sort_keys=True)])
        values, message, duration = None, "", 0.0
        try:
            ended = self._adopt(folder, identity) or self._execute(job, folder, identity)
            duration = max(ended.ended - ended.started, 0.0)
            if ended.timeout:
                raise RunFailed(f"timed out after {self.timeout or 0:g} s")
            if ended.exit is None:
                raise RunFailed("the command was killed")
            if ended.exit:
                raise RunFailed(f"the command {describe_exit(ended.exit)}")
            values = read_outputs(
                folder, self._settings.outputs, self.shapes, self._settings.protocol
            )
        except RunFailed as error:
            if shutil.disk_usage(self._runs).free < _FULL_DISK_BYTES:
                # Not the simulator's fault, so the run stays pending.
                shutil.rmtree(folder, ignore_errors=True)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder)) from None
            message = with_log(str(error), _log(folder))
        return Outcome(job.sample, job.attempt, values, message, duration, self.version)

    def _adopt(self, folder: Path, identity: str) -> claim.Claim | None:
        """Take over what an earlier process began here. If nothing usable, clear the way."""
        if not folder.exists():
            return None
        found = claim.read(folder)
        if claim.is_running(folder):
            groups = {found.pid} if found.is_local and found.pid else set()
            if found.identity != identity:
                end_groups(groups)
            self.crew.groups |= groups
            while claim.is_running(folder):
                self.crew.check(_ADOPTED_POLL_SECONDS)
            self.crew.groups -= groups
        found = claim.read(folder)
        finished = found.timeout or not (found.exit is None or was_stopped(found.exit))
        if finished and found.identity == identity:
            return found
        if found.host and not found.is_local and not finished:
            # It may still be running where this machine cannot see it. It keeps its folder.
            folder.rename(f"{folder}.abandoned-{time.time_ns()}")
        else:
            shutil.rmtree(folder)
        return None

    def _execute(self, job: Job, folder: Path, identity: str) -> claim.Claim:
        folder.mkdir(parents=True)
        arguments = self._recipe.prepare(job, folder)
        environment = self._recipe.environment(self.environment())
        with (folder / STDOUT).open("wb", 0) as stdout, (folder / STDERR).open("wb", 0) as stderr:
            streams = {"stdout": stdout, "stderr": stderr, "env": environment}
            process = claim.start(
                folder, arguments, identity, self.timeout, self._settings.stdin, **streams
            )
        self.crew.groups.add(process.pid)
        try:
            if self.crew.stopping.is_set():
                end_groups([process.pid])
            process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            end_groups([process.pid])
            process.wait()
            return claim.Claim(ended=self.timeout or 0, timeout=1)
        except BaseException:
            end_groups([process.pid])
            raise
        finally:
            self.crew.groups.discard(process.pid)
        ended = claim.read(folder)
        if ended.exit is None:
            end_groups([process.pid])
        if ended.exit != 0 and not ended.timeout:
            try:
                self.crew.check_after(process.returncode if ended.exit is None else ended.exit)
            except Stopped:
                # Whatever is stopping the campaign may have failed this run, so it does not count.
                shutil.rmtree(folder, ignore_errors=True)
                raise
        return ended

    def recorded(self, outcome: Outcome) -> None:
        keep = self._settings.keep
        if keep == "none" or (keep == "failed" and outcome.values):
            shutil.rmtree(self.folder(outcome.sample, outcome.attempt), ignore_errors=True)


def _log(folder: Path) -> str:
    """Return the last lines of standard output, then of standard error."""
    lines = []
    for name in (STDOUT, STDERR):
        with suppress(OSError), (folder / name).open("rb") as file:
            lines += tail(file).strip().splitlines()[-_LINES_PER_STREAM:]
    return "\n".join(lines)
