"""Commands, each run in a folder of its own."""

import logging
import shutil
import subprocess
import time
from pathlib import Path

from prefect_uq.arrays import Floats
from prefect_uq.errors import listing
from prefect_uq.simulators import claim
from prefect_uq.simulators.base import Job, Launch, Simulator, Stopped
from prefect_uq.simulators.command_setup import CommandSetup
from prefect_uq.simulators.in_folder import STDERR, STDOUT, run_in_folder
from prefect_uq.simulators.processes import end_groups
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study

_ADOPTED_POLL_SECONDS = 0.1


class CommandSimulator(Simulator):
    def __init__(self, study: Study, workers: int, runs: Path) -> None:
        super().__init__(study, workers, runs)
        self._settings = study.simulator
        self._setup = CommandSetup(study)
        self._stamps = self._setup.stamps()
        self.version = self._setup.version()
        if unused := self._setup.unused_inputs():
            logging.getLogger("prefect_uq").warning(
                f"Warning: no template or argument uses {listing(unused)}. Unless the solver reads "
                "inputs.json, it never sees them, and they will seem not to matter."
            )

    def has_changed(self) -> bool:
        if (stamps := self._setup.stamps()) != self._stamps:
            if self._setup.version() != self.version:
                return True
            self._stamps = stamps
        return False

    def stage(self, job: Job, folder: Path) -> Launch:
        return self._setup.prepare(job, folder)

    def read(self, folder: Path) -> dict[str, Floats]:
        return read_outputs(folder, self._settings, self._settings.outputs)

    def run(self, job: Job) -> Outcome:
        def execute(job: Job, folder: Path, identity: str) -> claim.Claim:
            return self._adopt(folder, identity) or self._execute(job, folder, identity)

        return run_in_folder(self, job, execute)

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
        finished = found.ran_to_its_end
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
        launch = self.stage(job, folder)
        environment = launch.environment(self.environment())
        with (folder / STDOUT).open("wb", 0) as stdout, (folder / STDERR).open("wb", 0) as stderr:
            streams = {"stdout": stdout, "stderr": stderr, "env": environment}
            process = claim.start(
                folder, launch.arguments, identity, self.timeout, launch.stdin, **streams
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
