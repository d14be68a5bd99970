"""Kill campaigns at random and compare their ends: python benchmarks/kills.py [--kills N]"""

import argparse
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import xarray as xr
from tables import header, row

sys.path.append(str(Path(__file__).parent.parent / "tests"))

# There are more workers than runs in a group, so runs are started ahead of the checks.
WORKERS = 6
# What every killed campaign has, whichever way makes its runs.
COMMON_SETTINGS = """
seed = 1
inputs.a = { distribution = "uniform", low = 0, high = 1 }
inputs.b = { distribution = "normal", mean = 0, std = 1 }
surrogate.method = "thin_plate"
design = { group_size = 4, initial_groups = 2, groups_per_step = 2, optimization = "none" }
simulator.outputs = ["y"]
"""
STUDY = f"""{COMMON_SETTINGS}
stop = {{ cv_error = 1e-9, max_runs = 128 }}
execution.workers = {WORKERS}
"""
SIMULATORS = {
    "function": 'simulator.function = "model.py:f"',
    "command": 'simulator.command = ["./model.sh", "{{ a }}", "{{ (a - 0.3) | abs * b }}"]',
}
SIMULATORS["slurm"] = SIMULATORS["command"] + '\nexecution.runner = "slurm"'
SIMULATORS["bucket"] = SIMULATORS["function"]
FUNCTION = """
import time
def f(a, b):
    with open("calls", "a") as log:
        print(a, file=log)
    time.sleep(0.03)
    return abs(a - 0.3) * b
"""
SCRIPT = '#!/bin/sh\necho $1 >> ../../../calls\nsleep 0.03\necho "{\\"y\\": $2}" > outputs.json\n'


class InBucket:
    """A campaign in a bucket. The server's own view of the requests tells which runs are stored."""

    def __init__(self, server, folder):
        self._server, self._folder, self.url = server, folder, server.new_url()
        self._stored = set()
        # At each kill, how many runs had been started and which were stored.
        self._at_kills = []
        os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
        server.fault = self._note

    def _note(self, request, serve):
        if request["REQUEST_METHOD"] == "PUT" and "/.log/" in request["PATH_INFO"]:
            body = request["wsgi.input"].getvalue()
            self._stored |= set(map(int, re.findall(rb'\{"sample": (\d+), "attempt"', body)))

    def wait(self, run, rng):
        """Wait for a random request, so that kills fall inside commits on any machine."""
        last = len(self._server.requests) + rng.randrange(200)
        while len(self._server.requests) < last and run.poll() is None:
            time.sleep(0.001)

    def killed(self):
        self._at_kills.append((len(self._calls()), set(self._stored)))
        shutil.rmtree(self._folder / "cache")

    def _calls(self):
        path = self._folder / "calls"
        return list(map(float, path.read_text().split())) if path.exists() else []

    def ended(self):
        """Check that no stored run was made again, and download the store for the comparison."""
        from s3_server import stored_at

        found, calls = stored_at(self.url, self._server), self._calls()
        a = found["design/x"].values[:, 0]
        assert self._stored == set(range(128)) and set(calls) == set(a[:128])
        for started, stored in self._at_kills:
            assert not set(a[sorted(stored)]) & set(calls[started:]), "a stored run was repeated"
        self._server.download(self.url, self._folder / "study.uq")


def campaign(folder, kind, kills, rng, s3=None):
    """Run to the end, with up to `kills` kills; return them by signal, and the repeated runs."""
    folder.mkdir()
    (folder / "study.toml").write_text(STUDY + SIMULATORS[kind])
    (folder / "model.py").write_text(FUNCTION)
    (folder / "model.sh").write_text(SCRIPT)
    (folder / "model.sh").chmod(0o755)
    sent, bucket = Counter(), InBucket(s3, folder) if kind == "bucket" else None
    while True:
        arguments = [sys.executable, "-m", "prefect_uq", "run", "study.toml"]
        arguments += ["--dir", bucket.url] if bucket else []
        with subprocess.Popen(
            arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as run:
            # The clock starts where the flow begins to write.
            if sent.total() < kills and any(b"Generating" in line for line in run.stdout):
                if bucket:
                    bucket.wait(run, rng)
                else:
                    time.sleep(rng.uniform(0, 1.2))
                number = rng.choice([signal.SIGKILL] * 4 + [signal.SIGINT, signal.SIGTERM])
                # SIGINT and SIGTERM cancel jobs, which would hide a job that is submitted twice.
                number = signal.SIGKILL if kind == "slurm" else number
                run.send_signal(number)
            output = run.communicate()[0]
        if run.returncode == 3:
            if bucket:
                bucket.ended()
            return sent, len((folder / "calls").read_text().splitlines()) - 128
        assert run.returncode in (-9, 130), output.decode()
        sent[number.name] += 1
        if bucket:
            bucket.killed()


def tree(folder):
    found = xr.open_datatree(folder / "study.uq/samples.zarr", engine="zarr")
    return [
        found[group].to_dataset() for group in ("design", "outputs", "convergence", "sensitivity/y")
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--simulators", nargs="+", default=list(SIMULATORS))
    args = parser.parse_args()
    each, rng = args.kills // len(args.simulators), random.Random(0)
    with TemporaryDirectory() as name, ExitStack() as stack:
        if "slurm" in args.simulators:
            from slurm_cluster import slurm_cluster

            os.environ |= stack.enter_context(slurm_cluster()).variables
        s3 = None
        if "bucket" in args.simulators:
            from s3_server import s3_server

            os.environ |= (s3 := stack.enter_context(s3_server())).variables
        os.environ["PREFECT_HOME"] = name
        os.environ.pop("PREFECT_API_URL", None)
        from prefect.settings import get_current_settings

        from prefect_uq.flows.server import prefect_api

        header(
            "Simulator",
            "Kills",
            "Of which `kill -9`",
            "Runs repeated",
            "Campaigns that end the same",
        )
        with prefect_api(Path(name)):
            os.environ["PREFECT_API_URL"] = get_current_settings().api.url
            password = get_current_settings().api.auth_string.get_secret_value()
            os.environ["PREFECT_API_AUTH_STRING"] = password
            for kind in args.simulators:
                # A campaign in a bucket is compared with an uninterrupted one in a folder.
                campaign(whole := Path(name, kind), kind.replace("bucket", "function"), 0, rng)
                sent, repeated, same = Counter(), 0, []
                while sent.total() < each:
                    folder = Path(name, f"{kind}-{len(same)}")
                    signals, more = campaign(folder, kind, each - sent.total(), rng, s3)
                    assert more <= WORKERS * signals.total()
                    sent, repeated = sent + signals, repeated + more
                    same.append(all(map(xr.Dataset.equals, tree(folder), tree(whole))))
                row(kind, sent.total(), sent["SIGKILL"], repeated, f"{sum(same)} of {len(same)}")
