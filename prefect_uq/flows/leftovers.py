"""Ending the work that a dead coordinator has left behind, for `prefect-uq cancel`."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from prefect_uq.errors import CampaignError, InputError
from prefect_uq.flows.runners.dask_jobs import clusters_of_worker_jobs
from prefect_uq.flows.trial import TRIAL_SUFFIX
from prefect_uq.flows.uncollected import Uncollected
from prefect_uq.repair.opening import examine, open_overview
from prefect_uq.simulators import run_record
from prefect_uq.simulators.disk_space import as_disk_full
from prefect_uq.simulators.processes import end_groups
from prefect_uq.slurm.cancelling import cancel_jobs
from prefect_uq.slurm.clusters import Clusters
from prefect_uq.store.checksums import ZARR
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.lock import LOCK, locked
from prefect_uq.store.remote import remotes
from prefect_uq.study.model import Study
from prefect_uq.study.settings import Execution


@dataclass(frozen=True)
class Leftovers:
    """What is known of a coordinator's work.

    `campaign` is the campaign's folder. `folders` has its runs' folder, and that of the trial run
    of `check` if there is one. `study` is None if it cannot be read.
    """

    campaign: Path
    folders: list[Path]
    study: Study | None


@dataclass(frozen=True)
class Ended:
    """How many things of one kind were ended, such as 3 of "job", and what stood in the way."""

    noun: str
    number: int
    problems: list[str] = field(default_factory=list)


def _end_slurm_jobs(left: Leftovers) -> Ended:
    """Cancel the jobs of the SLURM runner, and those that hold Dask workers."""
    execution = left.study.execution if left.study else Execution()
    clusters, ended, problems = Clusters(execution.slurm), 0, list[str]()
    uses_slurm = execution.runner == "slurm" or "SLURM" in (execution.cluster_class or "")
    for runs in left.folders:
        asked = clusters.for_new_jobs() if uses_slurm else []
        asked += clusters_of_worker_jobs(runs)
        for folder in _run_folders(runs):
            if (record := run_record.read(folder)).job and not record.ran_to_its_end:
                asked += clusters.of_job(folder, record)
        if asked and not shutil.which("squeue"):
            return Ended("job", 0, ["squeue is not on the PATH. Use the cluster's login node."])
        result = cancel_jobs(runs, asked)
        ended, problems = ended + result.cancelled, problems + result.errors
    return Ended("job", ended, problems)


def _end_local_commands(left: Leftovers) -> Ended:
    groups, elsewhere = set[int](), set[str]()
    for folder in (folder for runs in left.folders for folder in _run_folders(runs)):
        if run_record.is_running(folder):
            groups |= run_record.process_groups(folder)
            if not ((record := run_record.read(folder)).is_local or record.job):
                elsewhere.add(record.host)
    end_groups(groups)
    problems = [f"commands are running on {host}. Use that machine." for host in sorted(elsewhere)]
    return Ended("local run", len(groups), problems)


def _end_flow_runs(left: Leftovers) -> Ended:
    """Cancel the flow runs of `simulator.deployment`."""
    try:
        tag = holds_campaign(left.campaign) and open_overview(left.campaign).meta.flow_run_tag
    except (CampaignError, InputError) as error:
        # A store that cannot be read must not keep other kinds of work from being ended.
        has_flow_runs = left.study and left.study.simulator.deployment
        return Ended("flow run", 0, [str(error)] if has_flow_runs else [])
    if not tag:
        return Ended("flow run", 0)
    # Prefect takes seconds to import, and no other kind of work needs it.
    from prefect_uq.flows.child_runs import deployments_client
    from prefect_uq.flows.work_pool.cancelling import cancel_flow_runs

    try:
        with deployments_client(left.campaign / "logs") as client:
            return Ended("flow run", cancel_flow_runs(client, tag))
    except CampaignError as error:
        return Ended("flow run", 0, [str(error)])


def count_uncollected(campaign: Path) -> int:
    """Return how many finished runs the next `run` will collect, as far as that can be told."""
    with suppress(CampaignError, InputError):
        if holds_campaign(campaign):
            return len(Uncollected(examine(campaign)[0]).outcomes())
    return 0


def _run_folders(runs: Path) -> list[Path]:
    return sorted(runs.glob("[0-9]*"))


# A function for each kind of work that can outlive a coordinator. All are tried whatever the
# study's runner, since that may have been changed.
_KINDS: tuple[Callable[[Leftovers], Ended], ...] = (
    _end_slurm_jobs,
    _end_local_commands,
    _end_flow_runs,
)


def end_leftovers(campaign: Path, study: Study | None) -> list[Ended]:
    """End the campaign's work of every kind. Refuse while a coordinator holds the campaign."""
    trial = campaign.with_suffix(TRIAL_SUFFIX)
    left = Leftovers(campaign, [campaign / "runs", *([trial] if trial.is_dir() else [])], study)
    with ExitStack() as stack:
        try:
            if (campaign / LOCK).exists() or (campaign in remotes and (campaign / ZARR).exists()):
                stack.enter_context(locked(campaign, running=False))
        except OSError as error:
            # The lock was free, but there is no room to sign it. The jobs may be filling the disk.
            if not as_disk_full(error, campaign):
                raise
        return [end(left) for end in _KINDS]
