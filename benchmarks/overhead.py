"""Cost per run beside a bare Prefect task and Dakota's fork: python benchmarks/overhead.py"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import xarray as xr
from functions import cube
from tables import header, row

# The number of runs in each timed campaign.
RUNS = 2000
# Each time is the median of this many measurements.
REPEATS = 3
WORKERS = 2
DRIVER = '#!/bin/sh\n{ read count; read x name; } < "$1"\necho "$x" > "$2"\n'
DECK = f"""
method sampling samples {RUNS} seed 1 output silent
variables uniform_uncertain 2 lower_bounds 0 0 upper_bounds 1 1
interface fork analysis_drivers './driver.sh'
responses response_functions 1 no_gradients no_hessians
"""
DAKOTA = """
import sys, time, dakota.environment as dakota
study = dakota.study(callbacks={}, input_string=sys.argv[1])
start = time.perf_counter()
study.execute()
print(time.perf_counter() - start, file=sys.stderr)
"""


def dakota(folder):
    done = subprocess.run(
        [sys.executable, "-c", DAKOTA, DECK], cwd=folder, capture_output=True, check=True
    )
    return float(done.stderr.split()[-1])


def bare_tasks():
    from prefect import flow, task
    from prefect.cache_policies import NO_CACHE

    trivial = task(lambda a: a, cache_policy=NO_CACHE, name="trivial")

    @flow
    def bare():
        start = time.perf_counter()
        for k in range(RUNS // 4):
            trivial(k)
        return 4 * (time.perf_counter() - start)

    return bare()


def campaign(simulator, runs, folder):
    """Time a one-step campaign: making and storing its runs, then the whole flow."""
    from prefect_uq import Study, run_campaign
    from prefect_uq.campaign.progress import Watcher, watched_by

    class Clock(Watcher):
        start = end = None

        def running(self, counts):
            self.start = self.start or time.perf_counter()

        def waiting(self, what):
            if what.startswith("Checking"):
                self.end = self.end or time.perf_counter()

    design, stop = {"initial_groups": runs // 8}, {"max_runs": runs}
    study = Study(cube(2), simulator, seed=1, design=design, stop=stop)
    with watched_by(clock := Clock()):
        start = time.perf_counter()
        result = run_campaign(study, folder, workers=WORKERS)
        whole = time.perf_counter() - start
    assert result.summary()["runs"]["done"] == runs
    return clock.end - clock.start, whole


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        folder = Path(name)
        os.environ |= {"PREFECT_HOME": name, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
        os.environ.pop("PREFECT_API_URL", None)
        from prefect_uq.flows.server import prefect_api

        (driver := folder / "driver.sh").write_text(DRIVER)
        driver.chmod(0o755)
        command = {"command": [str(driver)], "protocol": "dakota", "outputs": ["y"]}
        with prefect_api(folder):
            function, program, tasks, forks = [], [], [], []
            for k in range(REPEATS):
                function.append(campaign(lambda x1, x2: x1 + x2, RUNS, folder / f"f{k}"))
                program.append(campaign(command, RUNS, folder / f"c{k}"))
                forks.append(dakota(folder))
                tasks.append(bare_tasks())
                # The server needs a while to record those tasks, which would slow the next one.
                time.sleep(10)
            header("Simulator", "Peer, ms a run", "Running and storing", "Whole flow")
            for kind, ours, peer in (("function", function, tasks), ("command", program, forks)):
                parts = map(median, zip(*ours, strict=True))
                cells = (f"{1000 * s / RUNS:.2f} ({s / median(peer):.2f}×)" for s in parts)
                row(kind, f"{1000 * median(peer) / RUNS:.2f}", *cells)
            step, _ = campaign(lambda x1, x2: time.sleep(1) or x1, 40, folder / "slow")
        runs = xr.open_zarr(folder / "slow/samples.zarr", group="runs", chunks=None)
        print(
            "\nWorkers busy with 40 one-second runs: "
            f"{runs['duration'].sum().item() / WORKERS / step:.1%}"
        )
