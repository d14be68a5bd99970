"""How busy 64 workers are kept, with and without running ahead: python benchmarks/busy_workers.py

Which runs a campaign starts and waits for does not depend on timing. So each campaign is made
once, and its steps are then replayed on a simulated clock with many draws of the run times.
"""

import argparse
import heapq
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
import xarray as xr
from functions import cube
from tables import header, row
from trials import EVERY_PROBLEM

from prefect_uq import Study, run_campaign
from prefect_uq.campaign.loop import Loop

WORKERS = 64
# The standard deviation of the logarithm of a run's time.
SIGMA = 0.5
# Each campaign is replayed this many times, with new random run times.
REPLAYS = 40
# The time that a check takes, as a share of the median run time.
CHECK_TIME = 0.01
# The index_error to which each function is run.
TO_TOLERANCE = {
    "borehole": 0.02,
    "ishigami": 0.02,
    "piston": 0.02,
    "sobol_g": 0.02,
    "curved_jump": 0.05,
    "noisy_plane": 0.07,
    "growing_noise": 0.07,
    "noisy_borehole": 0.05,
}
# The campaigns that spend their whole budget use a surrogate that is quick to fit.
QUICK_SURROGATE = {"surrogate": {"method": "polynomial_chaos"}}


def steps_of(name, seed, run_ahead, stop, **tables):
    """Return each step's wanted samples in order, and those that its check waits for."""
    problem, steps = EVERY_PROBLEM[name], []
    inputs = problem.inputs | ({"rng": {"distribution": "seed"}} if problem.noisy else {})
    execution = {"workers": WORKERS, "run_ahead": run_ahead}
    study = Study(inputs, {"outputs": ["y"]}, seed=seed, stop=stop, execution=execution, **tables)
    with TemporaryDirectory() as folder, (loop := Loop(study, folder)).writing():
        loop.design()
        while loop.state == "in_progress":
            steps.append((loop.wanted(), awaited := sorted(loop.awaited())))
            if awaited:
                y = problem(pd.DataFrame(loop.input_values(awaited)))
                loop.tell(pd.DataFrame({"y": list(y)}, index=awaited))
            loop.check()
            loop.enrich()
    return steps


def replay(steps, rng):
    """Return the wall time and the busy share. A free worker takes the first wanted run."""
    free, ends, now, work = [0.0] * WORKERS, {}, 0.0, 0.0
    for wanted, awaited in steps:
        released_at, unstarted = now, {sample for sample in awaited if sample not in ends}
        now = max([now, *(ends[sample] for sample in awaited if sample in ends)])
        for sample in (sample for sample in wanted if sample not in ends):
            if not unstarted and free[0] >= now + CHECK_TIME:
                break
            duration = rng.lognormal(0, SIGMA)
            ends[sample] = max(free[0], released_at) + duration
            heapq.heapreplace(free, ends[sample])
            work += duration
            if sample in unstarted:
                unstarted.remove(sample)
                now = max(now, ends[sample])
        now += CHECK_TIME
    return now, work / (WORKERS * now)


def measured(campaigns):
    """Return the mean runs, wall time and busy share."""
    rng = np.random.default_rng(0)
    runs = np.mean([sum(len(awaited) for _, awaited in steps) for steps in campaigns])
    return runs, *np.mean(
        [replay(steps, rng) for steps in campaigns for _ in range(REPLAYS)], axis=0
    )


def simulated(seeds):
    header("Budget", "Busy, running ahead", "Busy, without")
    for budget in (256, 1000):
        stop = {"index_error": 0.001, "max_runs": budget, "on_stall": False}
        both = [
            measured([steps_of("sobol_g", 0, ahead, stop, **QUICK_SURROGATE)])
            for ahead in (True, False)
        ]
        row(f"{budget:,}", *(f"{busy:.0%}" for _, _, busy in both))
    header("Function", "index_error", "Runs without", "Runs", "Wall time")
    for name, tolerance in TO_TOLERANCE.items():
        stop = {"index_error": tolerance, "max_runs": 2048}
        ahead, plain = (
            measured([steps_of(name, seed, on, stop) for seed in range(seeds)])
            for on in (True, False)
        )
        row(name, tolerance, f"{plain[0]:.0f}", f"{ahead[0]:.0f}", f"{ahead[1] / plain[1]:.2f}×")


def real(median_seconds):
    """Measure the flow with commands that sleep, from the first run's start to the last's end."""
    header("Real commands", "Busy", "Seconds")
    script = 'date +%s.%N > began; sleep $1; echo "y = $2"'
    seconds = f"{{{{ {median_seconds} * 2.718281828 ** z }}}}"
    simulator = {
        "command": ["sh", "-c", script, "sh", seconds, "{{ (x1 - 0.3) | abs * x2 }}"],
        "outputs": {"y": {"regex": "y = (.*)"}},
    }
    inputs = cube(2) | {"z": {"distribution": "normal", "mean": 0, "std": SIGMA}}
    for budget in (256, 1000):
        stop = {"index_error": 0.0001, "max_runs": budget, "on_stall": False}
        study = Study(inputs, simulator, seed=0, stop=stop, **QUICK_SURROGATE)
        with TemporaryDirectory() as folder:
            run_campaign(study, folder, workers=WORKERS)
            tree = xr.open_datatree(Path(folder, "samples.zarr"), engine="zarr")
            files = list(Path(folder, "runs").glob("*/began"))
            first = min(float(path.read_text()) for path in files)
            wall = max(path.with_name("stdout.log").stat().st_mtime for path in files) - first
            work = sum(float(g["duration"].sum()) for g in tree.subtree if g.name == "runs")
        row(f"{budget:,} runs", f"{work / (WORKERS * wall):.0%}", f"{wall:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--real", type=float, metavar="SECONDS", help="the median run's sleep")
    args = parser.parse_args()
    real(args.real) if args.real else simulated(args.seeds)
