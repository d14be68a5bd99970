"""Starting a Dask cluster for the campaign, and keeping it at strength.

Left alone, a cluster of batch jobs logs a refused submission and waits for ever, and does not
replace a job that has run out of time.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Self

from prefect_uq.errors import CampaignError, count
from prefect_uq.slurm import commands
from prefect_uq.slurm.commands import SlurmError
from prefect_uq.study.settings import Execution

if TYPE_CHECKING:
    from distributed import Client

# Threads will do, since each run is a process of its own. Dask's worker processes would import the
# user's script again.
_LOCAL_DEFAULTS = {
    "dashboard_address": None,
    "silence_logs": logging.CRITICAL,
    "host": "tcp://127.0.0.1",
    "threads_per_worker": 1,
    "processes": False,
}
# Ask for a worker for every waiting run, and keep an idle one for ten minutes: through a check.
_ADAPT_DEFAULTS = {"target_duration": "100ms", "interval": "1s", "wait_count": 600}
_LOOK_SECONDS = 1.0
# SLURM is asked this often about jobs that have no worker, at first and in the end.
_FIRST_QUEUE_SECONDS, _LAST_QUEUE_SECONDS = 2.0, 30.0
# A job whose workers have all been gone this long has ended. A nanny restarts one sooner.
_LOST_SECONDS = 20.0
# If every job has been replaced this often without one result, no further job would give any.
_FRUITLESS_ROUNDS = 3


@contextmanager
def start_cluster(execution: Execution, workers: int) -> Iterator[Any]:
    from distributed import LocalCluster

    kind = resolve_name(execution.cluster_class) if execution.cluster_class else LocalCluster
    given = execution.cluster_kwargs
    if isinstance(kind, type) and issubclass(kind, LocalCluster):
        given = _LOCAL_DEFAULTS | {"n_workers": workers} | given
    with kind(**given) as cluster:
        yield cluster


class Keeper:
    """Watches the workers from a thread. `cluster` is None if the campaign only joined one."""

    def __init__(self, client: "Client", cluster: Any, execution: Execution, workers: int) -> None:
        self._client, self._cluster = client, cluster
        self.adapts = bool(execution.adapt_kwargs)
        self.workers: list[dict[str, Any]] = []
        self._has_jobs = hasattr(cluster, "job_cls")
        self._seen_at: dict[str, float] = {}
        self._replaced, self._reason, self._trouble = 0, "", ""
        self._queue_seconds, self._ask_queue_at = _FIRST_QUEUE_SECONDS, 0.0
        self._closing = threading.Event()
        if self._has_jobs:
            cluster.new_spec["cls"] = self._reporting_refusals(cluster.new_spec["cls"])
        if self.adapts:
            cluster.adapt(**_ADAPT_DEFAULTS | execution.adapt_kwargs)
        elif execution.cluster_class and "n_workers" not in execution.cluster_kwargs:
            # Each allocation is held to the end, since a new one would have to queue again.
            cluster.scale(workers)

    def __enter__(self) -> Self:
        self._look()
        threading.Thread(target=self._watch, name="prefect-uq-dask", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()

    def _reporting_refusals(self, job_class: Any) -> Any:
        from distributed.core import Status

        keeper = self

        class Reporting(job_class):
            async def start(self) -> None:
                try:
                    await super().start()
                except (RuntimeError, OSError) as error:
                    keeper._refused(str(error).rpartition("stderr:")[2].strip())
                    raise

            async def close(self) -> None:
                await super().close()
                # Closing the cluster asserts this of every job that is still in memory.
                self.status = Status.closed

        return Reporting

    def _refused(self, words: str) -> None:
        error = SlurmError(words)
        if error.is_full or error.is_unreachable:
            self._reason = words.splitlines()[0]
        else:
            self._trouble = f"the scheduler refused a job:\n{words}\nCorrect cluster_kwargs."

    def raise_if_hopeless(self) -> None:
        if self._trouble:
            raise CampaignError(f"The Dask cluster of [execution] cannot work: {self._trouble}")

    def saw_a_result(self) -> None:
        self._replaced = 0

    def waiting_for(self) -> str:
        if self.workers:
            return ""
        asked = f" from {count(len(self._cluster.worker_spec), 'job')}" if self._has_jobs else ""
        return f"a Dask worker to connect{asked}" + (f" ({self._reason})" if self._reason else "")

    def _watch(self) -> None:
        while not self._closing.wait(_LOOK_SECONDS):
            # A look that fails tells nothing, and a lost scheduler shows in the runs.
            with suppress(Exception):
                self._look()

    def _look(self) -> None:
        self.workers = list(self._client.sync(self._identity)["workers"].values())
        if self._has_jobs and (ended := self._ended_jobs()):
            self._replace(ended)

    async def _identity(self) -> dict[str, Any]:
        return await self._client.scheduler.identity(n_workers=-1)

    def _ended_jobs(self) -> list[str]:
        now, connected = time.monotonic(), {str(worker["name"]) for worker in self.workers}
        silent = []
        for name, spec in list(self._cluster.worker_spec.items()):
            if connected & {f"{name}{suffix}" for suffix in spec.get("group", [""])}:
                self._seen_at[name] = now
            else:
                silent.append(name)
        lost = {name for name in silent if now - self._seen_at.get(name, now) > _LOST_SECONDS}
        if silent and now >= self._ask_queue_at:
            self._ask_queue_at = now + self._queue_seconds
            self._queue_seconds = min(1.5 * self._queue_seconds, _LAST_QUEUE_SECONDS)
            lost |= self._not_in_queue(silent)
        return sorted(lost)

    def _not_in_queue(self, names: list[str]) -> set[str]:
        """Return the jobs that could not be submitted, or that SLURM says have ended."""
        jobs = {name: job for name in names if (job := self._cluster.workers.get(name))}
        ids = {name: job.job_id for name, job in jobs.items() if job.job_id}
        gone = set(jobs) - set(ids)
        if not ids or not any("sbatch" in job.submit_command for job in jobs.values()):
            return gone
        listed = {job.id: job for job in commands.list_jobs()}
        for name, job in ((name, listed.get(job_id)) for name, job_id in ids.items()):
            if job is None or job.has_ended:
                gone.add(name)
            elif job.is_hopeless:
                self._trouble = f"SLURM would never start job {job.id}: {job.reason}."
            elif job.is_queued:
                self._reason = f"queued, reason: {job.reason}"
        return gone

    def _replace(self, ended: list[str]) -> None:
        cluster, wanted = self._cluster, len(self._cluster.worker_spec)
        was_refused = [
            name for name in ended if not getattr(cluster.workers.get(name), "job_id", 1)
        ]
        self._replaced += len(ended) - len(was_refused)
        if self._replaced >= _FRUITLESS_ROUNDS * wanted:
            self._trouble = (
                f"{count(self._replaced, 'job')} ended before any run finished. Raise their "
                "walltime, or look in their logs for why the workers do not start."
            )
        if self._trouble:
            return
        for name in ended:
            self._seen_at.pop(name, None)
        # The first call returns once the old jobs are closed, so that no new one takes their name.
        cluster.sync(cluster.scale_down, ended)
        if not self.adapts:
            cluster.scale(jobs=wanted)
