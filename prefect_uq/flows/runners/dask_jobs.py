"""The batch jobs that hold Dask workers, with what dask-jobqueue's own lack."""

import os
import shlex
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

from prefect_uq.slurm.cancelling import campaign_tag
from prefect_uq.slurm.clusters import Receipt
from prefect_uq.slurm.commands import LOCAL

# The prefix of an empty file, among the runs' folders, whose name ends in that of a SLURM cluster
# to which workers' jobs were sent.
_CLUSTER_MARK = ".dask-jobs-on-"


def worker_job(job_class: Any, runs: Path, has_own_keys: bool) -> Any:
    """Return a subclass of dask-jobqueue's `job_class` for the campaign whose runs are in `runs`.

    Its `refusals` collects the messages of failed submissions. A SLURM job bears the campaign's tag
    in its name, and is cancelled on the cluster that has it.
    """
    import dask
    from distributed.core import Status

    is_slurm = "sbatch" in job_class.submit_command

    class WorkerJob(job_class):
        refusals: ClassVar[list[str]] = []
        cluster = LOCAL

        def __init__(self, *arguments: Any, **options: Any) -> None:
            if is_slurm:
                section = options.get("config_name") or self.config_name
                name = options.get("job_name") or dask.config.get(f"jobqueue.{section}.name", "")
                options["job_name"] = f"{name or 'dask'}{campaign_tag(runs)}dask"
            if has_own_keys:
                options["security"] = _with_quoted_paths(options["security"])
            super().__init__(*arguments, **options)

        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, OSError) as error:
                self.refusals.append(str(error).rpartition("stderr:")[2].strip())
                raise

        def _job_id_from_submit_output(self, out: str) -> str:
            if not (is_slurm and (receipt := Receipt.parse(out)).id):
                return super()._job_id_from_submit_output(out)
            self.cluster = receipt.cluster
            if self.cluster:
                self.cancel_command = f"{job_class.cancel_command} --clusters={self.cluster}"
            with suppress(OSError):
                runs.mkdir(exist_ok=True)
                os.close(os.open(runs / f"{_CLUSTER_MARK}{self.cluster}", os.O_CREAT | os.O_EXCL))
            return receipt.id

        async def close(self) -> None:
            await super().close()
            # When the cluster closes, Dask asserts that every job it still holds has this status.
            self.status = Status.closed

    return WorkerJob


def clusters_of_worker_jobs(runs: Path) -> list[str]:
    """Return the SLURM clusters to which the campaign has ever sent jobs for Dask workers."""
    return [mark.name.removeprefix(_CLUSTER_MARK) for mark in runs.glob(f"{_CLUSTER_MARK}*")]


def _with_quoted_paths(security: Any) -> Any:
    """Return a stand-in for a job's `security`, whose paths go into the job's script unquoted."""
    files = security.get_tls_config_for_role("worker")
    quoted = {key: path and shlex.quote(path) for key, path in files.items()}
    return SimpleNamespace(get_tls_config_for_role=lambda role: quoted)
