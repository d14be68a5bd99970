"""What the tests of flows, task runners and deployments share."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from uuid import uuid4

import xarray as xr
from helpers import ROOT, finish, marked, stored
from servers import background, post, query


def copy_examples(folder):
    shutil.copytree(ROOT / "examples/prefect", folder, dirs_exist_ok=True)


def python(*arguments, cwd, prefix=(), **variables):
    """Run a script to its end, and return what it printed."""
    done = subprocess.run(
        [*prefix, sys.executable, *arguments],
        cwd=cwd,
        env=marked(cwd, **variables),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def assert_same_as_without_prefect(folder):
    """Compare an example's campaign with one whose runs are made through plain ask and tell."""
    study, reference = folder.parent / "function.toml", folder.parent / "reference.uq"
    finish(study, reference, lambda load, height: {"stress": 6 * load * 2.0 / (0.05 * height**2)})
    ours, theirs = stored(folder), stored(reference)
    assert ours.attrs["state"] == "converged"
    xr.testing.assert_equal(ours["design"].dataset, theirs["design"].dataset)
    for group in ("outputs", "convergence", "sensitivity/stress"):
        xr.testing.assert_allclose(ours[group].dataset, theirs[group].dataset, rtol=1e-6, atol=1e-6)
    return int((ours["runs/status"] == 2).sum())


def children(url, parent):
    return query(url, "flow_runs", flow_runs={"parent_flow_run_id": {"any_": [parent["id"]]}})


def tagged(url, folder):
    """Return the flow runs that a deployment has made for the campaign in this folder."""
    tag = stored(folder).attrs["flow_run_tag"]
    return query(url, "flow_runs", flow_runs={"tags": {"all_": [tag]}})


def process_pool(url):
    from prefect.workers.process import ProcessWorker

    template = ProcessWorker.get_default_base_job_template()
    pool = {"name": f"pool-{uuid4().hex[:8]}", "type": "process", "base_job_template": template}
    return post(f"{url}/work_pools/", pool)["name"]


@contextmanager
def worker(pool, folder, **variables):
    environment = marked(folder, PREFECT_WORKER_QUERY_SECONDS="1", **variables)
    arguments = ["-m", "prefect", "worker", "start", "--pool", pool]
    with background(*arguments, cwd=folder, env=environment, log=folder / "worker.log") as process:
        yield process
