"""Starting a Dask cluster for the campaign, and replacing the workers that it loses.

A Dask cluster whose workers are batch jobs has two gaps, which `ClusterMonitor` fills. If the batch
scheduler refuses a job, the cluster only logs that and waits for ever. And it does not replace a
job that has run out of time.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Self

from prefect_uq.campaign.progress import watcher
from prefect_uq.errors import CampaignError, count
from prefect_uq.flows.runners import dask_security
from prefect_uq.flows.runners.dask_jobs import worker_job
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import SlurmError
from prefect_uq.slurm.pacing import LONGEST_POLL_WAIT, Backoff
from prefect_uq.slurm.unstartable import StartForecast
from prefect_uq.study.settings import Execution

if TYPE_CHECKING:
    from distributed import Client

# The defaults for a local cluster. Its workers are threads, because each run already has a process
# of its own, and because Dask's worker processes would import the user's script again.
_LOCAL_DEFAULTS = {
    "dashboard_address": None,
    "silence_logs": logging.CRITICAL,
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "processes": False,
}
# The defaults for an adaptive cluster. It asks for a worker for every waiting run, and keeps an
# idle worker for ten minutes, so that workers are not given up during a convergence check.
_ADAPT_DEFAULTS = {"target_duration": "100ms", "interval": "1s", "wait_count": 600}
# The time between requests to the Dask scheduler for its list of workers.
_POLL_SECONDS = 1.0
# A job counts as ended once all its workers have been disconnected for this long. Dask's nanny
# process restarts a crashed worker in less time.
_LOST_SECONDS = 20.0
# The campaign gives up once the jobs have been replaced this many times each without any result.
_MAX_ROUNDS_WITHOUT_RESULT = 3


@contextmanager
def start_cluster(execution: Execution, workers: int, runs: Path) -> Iterator[Any]:
    """Start the study's `cluster_class`, or else a local cluster, and close it on exit.

    `runs` is the folder of the campaign's runs, which batch jobs are taken to see.
    """
    from distributed import LocalCluster

    kind = resolve_name(execution.cluster_class) if execution.cluster_class else LocalCluster
    given, first_workers, has_own_keys = dict(execution.cluster_kwargs), 0, False
    is_open_on_purpose = given.get("security") is False
    needs_keys = dask_security.needs_keys(kind, given)
    if is_open_on_purpose:
        del given["security"]
    with ExitStack() as stack:
        if isinstance(kind, type) and issubclass(kind, LocalCluster):
            given = _LOCAL_DEFAULTS | {"n_workers": workers} | given
            given |= {"security": True} if needs_keys else {}
            if is_open_on_purpose and "://" not in str(given["host"]):
                given.setdefault("protocol", "tcp://")
        elif hasattr(kind, "job_cls"):
            # No job may be submitted before its class has been replaced, below.
            first_workers, has_own_keys = given.pop("n_workers", 0), needs_keys
            if needs_keys:
                given = stack.enter_context(dask_security.secured_jobs(kind, given, runs))
        cluster = stack.enter_context(kind(**given))
        if hasattr(cluster, "job_cls"):
            cluster.new_spec["cls"] = worker_job(cluster.new_spec["cls"], runs, has_own_keys)
        if first_workers:
            cluster.scale(first_workers)
        address = str(getattr(cluster, "scheduler_address", ""))
        if address.startswith(dask_security.OPEN_PROTOCOLS) and not is_open_on_purpose:
            watcher().note(
                f"The Dask cluster at {address} has no TLS, so anyone who can reach it can run "
                "code as you. Remove any protocol from cluster_kwargs and set security = true "
                "there, or accept this with security = false."
            )
        yield cluster


class ClusterMonitor:
    """Scales a Dask cluster, tracks its workers from a thread, and replaces batch jobs that end.

    `cluster` is None if the campaign joined a running scheduler. The workers are then only tracked.
    """

    def __init__(self, client: "Client", cluster: Any, execution: Execution, workers: int) -> None:
        self._client, self._cluster = client, cluster
        self.adapts = bool(execution.adapt_kwargs)
        self.workers: list[dict[str, Any]] = []
        self._has_jobs = hasattr(cluster, "job_cls")
        self._seen_at: dict[str, float] = {}
        self._replaced, self._waiting_reason, self._fatal_problem = 0, "", ""
        self._between_polls, self._ask_queue_at = Backoff(LONGEST_POLL_WAIT), 0.0
        self._forecast = StartForecast(execution.cluster_kwargs.get("queue"))
        self._closing = threading.Event()
        if self.adapts:
            cluster.adapt(**_ADAPT_DEFAULTS | execution.adapt_kwargs)
        elif execution.cluster_class and "n_workers" not in execution.cluster_kwargs:
            # The workers are kept until the campaign ends, because new ones would have to queue.
            cluster.scale(workers)

    def __enter__(self) -> Self:
        self._poll()
        threading.Thread(target=self._watch, name="prefect-uq-dask", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()

    def _record_refusal(self, message: str) -> None:
        """Record why a job was refused. Only a full queue or an unreachable SLURM is temporary."""
        error = SlurmError(message)
        if error.is_queue_full or error.is_unreachable:
            self._waiting_reason = message.splitlines()[0]
        else:
            self._fatal_problem = (
                f"the scheduler refused a job:\n{message}\nCorrect cluster_kwargs."
            )

    def raise_if_broken(self) -> None:
        """Raise `CampaignError` if the cluster has a problem that waiting will not solve."""
        if self._fatal_problem:
            raise CampaignError(
                f"The Dask cluster of [execution] cannot work: {self._fatal_problem}"
            )

    def record_result(self) -> None:
        """Note that a run has finished, which resets the count of replaced jobs."""
        self._replaced = 0

    def waiting_for(self) -> str:
        """Describe what the campaign is waiting for, or return "" if a worker is connected."""
        if self.workers:
            return ""
        asked = f" from {count(len(self._cluster.worker_spec), 'job')}" if self._has_jobs else ""
        return f"a Dask worker to connect{asked}" + (
            f" ({self._waiting_reason})" if self._waiting_reason else ""
        )

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_SECONDS):
            # A failed poll is ignored. If the scheduler is lost, the runs will report that.
            with suppress(Exception):
                self._poll()

    def _poll(self) -> None:
        """Update the list of workers, and replace any batch jobs that have ended."""
        self.workers = list(self._client.sync(self._identity)["workers"].values())
        if not self._has_jobs:
            return
        while refusals := self._cluster.new_spec["cls"].refusals:
            self._record_refusal(refusals.pop())
        if ended := self._ended_jobs():
            self._replace(ended)

    async def _identity(self) -> dict[str, Any]:
        return await self._client.scheduler.identity(n_workers=-1)

    def _ended_jobs(self) -> list[str]:
        """Return the jobs that lost their workers some time ago, or that have left the queue."""
        now, connected = time.monotonic(), {str(worker["name"]) for worker in self.workers}
        disconnected = []
        for name, spec in list(self._cluster.worker_spec.items()):
            if connected & {f"{name}{suffix}" for suffix in spec.get("group", [""])}:
                self._seen_at[name] = now
            else:
                disconnected.append(name)
        lost = {name for name in disconnected if now - self._seen_at.get(name, now) > _LOST_SECONDS}
        if disconnected and now >= self._ask_queue_at:
            self._ask_queue_at = now + self._between_polls.lengthen()
            lost |= self._not_in_queue(disconnected)
        return sorted(lost)

    def _not_in_queue(self, names: list[str]) -> set[str]:
        """Return those of the named jobs that were never submitted, or that SLURM says have ended.

        For the others, record why they are still queued, or that SLURM could never start them.
        """
        jobs = {name: job for name in names if (job := self._cluster.workers.get(name))}
        ids = {name: (job.cluster, job.job_id) for name, job in jobs.items() if job.job_id}
        gone = set(jobs) - set(ids)
        if not ids or not any("sbatch" in job.submit_command for job in jobs.values()):
            return gone
        clusters = {cluster for cluster, _ in ids.values()}
        listed = {(job.cluster, job.id): job for on in clusters for job in commands.list_jobs(on)}
        for name, job in ((name, listed.get(job_id)) for name, job_id in ids.items()):
            if job is None or job.has_ended:
                gone.add(name)
            elif self._forecast.never_starts(job):
                self._fatal_problem = f"SLURM would never start job {job.id}: {job.reason}."
            elif job.is_queued:
                self._waiting_reason = f"queued, reason: {job.reason}"
        return gone

    def _replace(self, ended: list[str]) -> None:
        """Replace the `ended` jobs with new ones, unless too many have ended without any result."""
        cluster, wanted = self._cluster, len(self._cluster.worker_spec)
        was_refused = [
            name for name in ended if not getattr(cluster.workers.get(name), "job_id", 1)
        ]
        self._replaced += len(ended) - len(was_refused)
        if self._replaced >= _MAX_ROUNDS_WITHOUT_RESULT * wanted:
            self._fatal_problem = (
                f"{count(self._replaced, 'job')} ended before any run finished. Raise their "
                "walltime, or look in their logs for why the workers do not start."
            )
        if self._fatal_problem:
            return
        for name in ended:
            self._seen_at.pop(name, None)
        # Wait for the old jobs to close before scaling up, so that no new job takes a name in use.
        cluster.sync(cluster.scale_down, ended)
        if not self.adapts:
            cluster.scale(jobs=wanted)
