"""Cost of recording a result as the store grows: python benchmarks/store_scale.py"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import pandas as pd
from functions import TARGETS
from tables import header, row

from prefect_uq import Campaign, Study
from prefect_uq.campaign.loop import Loop
from prefect_uq.store.outcome import Outcome, collect
from prefect_uq.study.writing import as_stored, as_toml

PROBLEM = TARGETS["borehole"]
# The design has this many runs beyond the stored ones, for the timed calls and the resumed flow.
SPARE = 80
MEASURED = """
import resource, subprocess, sys
command = [sys.executable, "-m", "prefect_uq", "run", sys.argv[1]]
subprocess.run(command, capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def milliseconds(action, items):
    times = []
    for item in items:
        start = time.perf_counter()
        action(item)
        times.append(1000 * (time.perf_counter() - start))
    return f"{median(times):.2f}"


def measure(stored, folder):
    size = stored + SPARE
    simulator = {
        "function": f"{Path(__file__).parent.absolute()}/functions.py:borehole",
        "outputs": ["y"],
    }
    study = Study(PROBLEM.inputs, simulator, seed=1, design={"size": size}, stop={"max_runs": size})
    path = folder / "study.toml"
    path.write_text(as_toml(as_stored(study)))
    campaign = Campaign(path)
    points = campaign.ask()
    results = pd.DataFrame({"y": PROBLEM(points)}, index=points.index)
    campaign.tell(results[:stored])
    told = milliseconds(campaign.tell, (results[k : k + 1] for k in range(stored, stored + 30)))
    loop = Loop(path)
    with loop.writing():
        outcomes = (
            [Outcome(k, 1, collect(results.y[k], {"y": ()}))]
            for k in range(stored + 30, stored + 60)
        )
        journalled = milliseconds(loop.record, outcomes)
    memory = subprocess.run(
        [sys.executable, "-c", MEASURED, path], capture_output=True, check=True
    ).stdout
    files = sum(item.is_file() for item in (folder / "study.uq").rglob("*"))
    report = (folder / "study.uq/report.html").stat().st_size / 1e6
    row(f"{stored:,}", journalled, told, files, f"{float(memory):.0f}", f"{report:.2f}")


if __name__ == "__main__":
    header(
        "Stored runs", "Record, ms", "`tell`, ms", "Files", "Resume to the end, MB", "Report, MB"
    )
    for stored in (1000, 100_000):
        with TemporaryDirectory() as name:
            os.environ["PREFECT_HOME"] = name
            measure(stored, Path(name))
