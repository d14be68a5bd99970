"""Cost of recording a run, against another version: python benchmarks/recording.py CHECKOUT

Each version has a process and a campaign of its own. They take turns, one call at a time, so that
whatever else the machine is doing slows both alike.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import TARGETS
from tables import header, row

import prefect_uq
from prefect_uq import Campaign, Study
from prefect_uq.campaign.loop import Loop
from prefect_uq.store.outcome import Outcome, collect

PROBLEM = TARGETS["borehole"]
# How many times each way of recording is timed.
CALLS = {"Record": 1000, "`tell`": 100, "Open and `tell`": 30}
# The design has this many runs beyond the stored ones: enough for those calls, in whole groups.
SPARE = 1200


def actions(stored, folder):
    """Store some runs, then yield a function for each further run that records it."""
    size = stored + SPARE
    simulator, design, stop = {"outputs": ["y"]}, {"size": size}, {"max_runs": size}
    study = Study(PROBLEM.inputs, simulator, seed=1, design=design, stop=stop)
    points = Campaign(study, folder).ask()
    results = pd.DataFrame({"y": PROBLEM(points)}, index=points.index)
    Campaign(study, folder).tell(results[:stored])
    samples = iter(range(stored, size))
    with (loop := Loop(study, folder)).writing():
        for _, k in zip(range(CALLS["Record"]), samples, strict=False):
            yield partial(loop.record, [Outcome(k, 1, collect(results.y[k], {"y": ()}))])
        loop.save()
    campaign = Campaign(study, folder)
    for _, k in zip(range(CALLS["`tell`"]), samples, strict=False):
        yield partial(campaign.tell, results[k : k + 1])
    for k in samples:
        yield partial(lambda told: Campaign(study, folder).tell(told), results[k : k + 1])


def serve(checkout, stored):
    """Make one call for each line of input, and print its elapsed and processor time."""
    assert Path(prefect_uq.__file__).is_relative_to(checkout), prefect_uq.__file__
    with TemporaryDirectory() as folder:
        for action, _ in zip(actions(stored, folder), sys.stdin, strict=False):
            elapsed, processor = time.perf_counter(), time.process_time()
            action()
            times = [time.perf_counter() - elapsed, time.process_time() - processor]
            print(json.dumps(times), flush=True)


def start(checkout, stored):
    return subprocess.Popen(
        [sys.executable, __file__, checkout, "--serve", str(stored)],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def one_call(process):
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare(other, stored):
    with ExitStack() as stack:
        checkouts = (other, Path(__file__).resolve().parent.parent)
        processes = [stack.enter_context(start(checkout, stored)) for checkout in checkouts]
        for name, calls in CALLS.items():
            times = [[one_call(process) for process in processes] for _ in range(calls)]
            before, now = 1000 * np.mean(times, axis=0)
            ratios = (f"{ratio:.2f}" for ratio in now / before)
            row(f"{stored:,}", name, f"{before[0]:.2f}", f"{now[0]:.2f}", *ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=lambda name: Path(name).resolve())
    parser.add_argument("--stored", type=int, nargs="+", default=[1000, 100_000])
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve is not None:
        serve(args.checkout, args.serve)
    else:
        header("Stored runs", "Call", "Other, ms", "This, ms", "Ratio", "Ratio of processor time")
        for stored in args.stored:
            compare(args.checkout, stored)
