"""The runs that a dead coordinator began, whose results the store does not have yet.

They are judged by the stored study, since the study file may have been edited since.
"""

import shutil
from pathlib import Path

import numpy as np

from prefect_uq.analysis.training import run_inputs
from prefect_uq.arrays import Floats
from prefect_uq.campaign.unsent import read_unsent
from prefect_uq.errors import CampaignError, InputError, count
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Job, Simulator
from prefect_uq.simulators.deployed import DeployedSimulator
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.simulators.result_files import DamagedResult
from prefect_uq.simulators.single_call import read_reply
from prefect_uq.simulators.slurm_messages import Ending, endings_in_files
from prefect_uq.slurm.cancelling import campaign_tag, cancel_jobs
from prefect_uq.slurm.clusters import Clusters
from prefect_uq.slurm.endings import ending
from prefect_uq.store.outcome import Outcome, RunFailed
from prefect_uq.store.remote import address
from prefect_uq.store.runs import PENDING
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, in_case, inputs_of


class Uncollected:
    """Looks for the store's pending runs in their folders, on SLURM and on the Prefect server."""

    def __init__(self, store: Store) -> None:
        meta, self._folder = store.meta, store.folder
        # The stored version stands for the sources, which need not be there any longer.
        study = Study(**meta.study | {"simulator": meta.study["simulator"] | {"sources": []}})
        self._study = in_case(study)
        kind = DeployedSimulator if study.simulator.deployment else Simulator
        self._simulator = kind(self._study, 1, store.folder / "runs")
        self._simulator.version = meta.simulator_version or ""
        # Without a version, no coordinator has ever run the campaign.
        runs = list(store.runs(PENDING)) if meta.simulator_version else []
        inputs = inputs_of(study, meta.held)
        columns = run_inputs(store, inputs, np.array(runs, np.int64)) if runs else {}
        self._jobs = [
            Job(run, store.attempts(run) + 1, {name: values[k] for name, values in columns.items()})
            for k, run in enumerate(runs)
        ]
        self._tag = meta.flow_run_tag if runs and study.simulator.deployment else None

    def refuse_runs_under_way(self) -> None:
        """Raise `InputError` if any run may yet give a result."""
        folders = [self._simulator.folder(job.sample, job.attempt) for job in self._jobs]
        numbers = {
            "command": sum(map(run_record.is_running, folders)),
            "job": self._unfinished_jobs(folders),
            "flow run": self._unfinished_flow_runs(),
        }
        if what := " and ".join(count(number, noun) for noun, number in numbers.items() if number):
            raise InputError(
                f"{address(self._folder)}: has {what} still queued or running. Repeat this command "
                "when none is left, and it collects their results. Or end them with "
                "`prefect-uq cancel`."
            )

    def outcomes(self) -> list[Outcome]:
        """Return the outcomes of the runs that have finished, without changing anything."""
        simulator, found = self._simulator, dict[int, Outcome]()
        if self._tag and isinstance(simulator, DeployedSimulator):
            # Prefect takes seconds to import, and no other kind of run needs it.
            from prefect_uq.flows.child_runs import deployments_client
            from prefect_uq.flows.work_pool.flow_runs import completed_outcomes

            simulator.tag = self._tag
            with deployments_client(self._folder / "logs") as client:
                found = completed_outcomes(client, simulator, self._jobs)
        each = (
            found.get(job.sample) or read_unsent(simulator, job) or self._in_folder(job)
            for job in self._jobs
        )
        return list(filter(None, each))

    def _unfinished_jobs(self, folders: list[Path]) -> int:
        runs, clusters = self._simulator.runs, Clusters(self._study.execution.slurm)
        tag, asked = campaign_tag(runs), list[str]()
        for folder in folders:
            if tag in (record := run_record.read(folder)).job and not record.ran_to_its_end:
                asked += clusters.of_job(folder, record)
        if asked and not shutil.which("squeue"):
            raise CampaignError("squeue is not on the PATH. Use the cluster's login node.")
        listed = cancel_jobs(runs, asked, choose=lambda job: False)
        if listed.errors:
            raise CampaignError(f"SLURM does not list its jobs: {listed.errors[0]}")
        return listed.spared

    def _unfinished_flow_runs(self) -> int:
        if not self._tag:
            return 0
        from prefect_uq.flows.child_runs import deployments_client
        from prefect_uq.flows.work_pool.cancelling import unfinished_flow_runs

        with deployments_client(self._folder / "logs") as client:
            return len(unfinished_flow_runs(client, self._tag))

    def _in_folder(self, job: Job) -> Outcome | None:
        simulator = self._simulator
        record = run_record.read(folder := simulator.folder(job.sample, job.attempt))
        has_succeeded = record.ran_to_its_end and record.exit == 0 and not record.timeout
        if not has_succeeded or record.identity != simulator.identity(job):
            return None
        if _was_cut_short(folder, record):
            return None
        values, message = None, ""
        try:
            values = self._read(folder)
        except DamagedResult:
            return None
        except RunFailed as error:
            message = str(error)
        return Outcome(job.sample, job.attempt, values, message, record.duration, simulator.version)

    def _read(self, folder: Path) -> dict[str, Floats]:
        settings = self._study.simulator
        if settings.commands:
            return read_outputs(folder, settings, settings.outputs)
        return read_reply(folder)


def _was_cut_short(folder: Path, record: run_record.RunRecord) -> bool:
    """Tell whether SLURM ended a job, or a command's job step, although it exited with 0."""
    if record.job:
        return ending(folder, record, "", {}) != Ending.FINISHED
    return bool(endings_in_files(folder))
