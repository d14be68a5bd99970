"""A simulator that runs an external command, with a separate folder for each run."""

import logging
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

from prefect_uq.arrays import Floats
from prefect_uq.errors import listing
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Job, Launch, Simulator, Stopped
from prefect_uq.simulators.command_setup import CommandSetup
from prefect_uq.simulators.in_folder import (
    STDERR,
    STDOUT,
    run_in_folder,
    set_aside,
    set_aside_other_run,
)
from prefect_uq.simulators.processes import end_groups
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.simulators.slurm_messages import (
    MAX_SIGNALLED,
    SIGNALLED_TOO_OFTEN,
    Ending,
    endings_in_files,
    likeliest,
)
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study

# The interval at which we check whether a run that an earlier process started has ended.
_TAKE_OVER_POLL_SECONDS = 0.1
# Why a run fails if its command calls srun, and the step passes one of SLURM's limits.
_SLURM_LIMITS = {
    Ending.OUT_OF_TIME: "a job step ran out of time at SLURM's limit",
    Ending.OUT_OF_MEMORY: "a job step ran out of memory",
}


class CommandSimulator(Simulator):
    """Prepares a folder for each run, runs the study's command in it, and reads the outputs."""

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
        # The files' contents are hashed only if their modification times or sizes have changed.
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
        def execute(job: Job, folder: Path, identity: str) -> RunRecord:
            record = self._take_over(folder, identity) or self._execute(job, folder, identity)
            tries = 1
            while cause := _cut_short_by_slurm(folder, record):
                confirm_lock(folder)
                if cause in _SLURM_LIMITS or tries == MAX_SIGNALLED:
                    run_record.mark_cut_short(folder)
                    return replace(record, reason=_SLURM_LIMITS.get(cause, SIGNALLED_TOO_OFTEN))
                self.children.raise_if_stopping()
                shutil.rmtree(folder)
                record, tries = self._execute(job, folder, identity), tries + 1
            return record

        return run_in_folder(self, job, execute)

    def _take_over(self, folder: Path, identity: str) -> RunRecord | None:
        """Return the record of a run that an earlier process started in `folder`, if it is usable.

        It is usable if it has the same `identity` and was not interrupted. A run that is still
        going is waited for, or ended if it is local and has another identity. If there is no usable
        run, the folder is removed or renamed, and None is returned.
        """
        if not folder.exists():
            return None
        found = run_record.read(folder)
        if run_record.is_running(folder):
            groups = run_record.process_groups(folder)
            if found.identity != identity:
                end_groups(groups)
            self.children.groups |= groups
            while run_record.is_running(folder):
                self.children.raise_if_stopping(_TAKE_OVER_POLL_SECONDS)
            self.children.groups -= groups
        found = run_record.read(folder)
        finished = found.ran_to_its_end
        if finished and found.identity == identity:
            return found
        confirm_lock(folder)
        if finished:
            set_aside_other_run(folder)
        elif found.host and not found.is_local:
            # The run may still be going on another host, so its folder is moved, not deleted.
            set_aside(folder)
        else:
            shutil.rmtree(folder)
        return None

    def _execute(self, job: Job, folder: Path, identity: str) -> RunRecord:
        """Create and fill the run's folder, run the command to its end, and return its record."""
        folder.mkdir(parents=True)
        launch = self.stage(job, folder)
        environment = launch.environment(self.environment())
        with (folder / STDOUT).open("wb", 0) as stdout, (folder / STDERR).open("wb", 0) as stderr:
            streams = {"stdout": stdout, "stderr": stderr, "env": environment}
            process = run_record.start(
                folder, launch.arguments, identity, self.timeout, launch.stdin, **streams
            )
        self.children.groups.add(process.pid)
        try:
            if self.children.stopping.is_set():
                end_groups([process.pid])
            process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            end_groups([process.pid])
            process.wait()
            return RunRecord(ended=self.timeout or 0, timeout=1)
        except BaseException:
            end_groups([process.pid])
            raise
        finally:
            self.children.groups.discard(process.pid)
        ended = run_record.read(folder)
        if ended.exit is None:
            end_groups([process.pid])
        if ended.exit == 0 and ended.is_local and ended.pid == process.pid:
            run_record.note_sizes(folder)
        if ended.exit != 0 and not ended.timeout:
            try:
                self.children.raise_if_stop_ended_run(
                    process.returncode if ended.exit is None else ended.exit
                )
            except Stopped:
                # Stopping the campaign may have caused this failure. Remove the folder, so that the
                # run is made again on resuming instead of being counted as failed. If the record is
                # another run's, the folder now belongs to whoever has taken the campaign over.
                if ended.is_local and ended.pid == process.pid:
                    shutil.rmtree(folder, ignore_errors=True)
                raise
        return ended

    def recorded(self, outcome: Outcome) -> None:
        keep = self._settings.keep
        if keep == "none" or (keep == "failed" and outcome.values):
            shutil.rmtree(self.folder(outcome.sample, outcome.attempt), ignore_errors=True)


def _cut_short_by_slurm(folder: Path, record: RunRecord) -> Ending | None:
    """Return how SLURM cut short a step that the command started with srun, if it did."""
    if record.timeout:
        return None
    return likeliest(endings_in_files(folder, os.environ.get("SLURM_JOB_ID", ""), record.started))
