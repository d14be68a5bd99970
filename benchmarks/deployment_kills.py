"""Kill a deployment's campaign at random: python benchmarks/deployment_kills.py [--kills N]

The runs are flow runs on a real server and a real process worker, which go on through the kills.
"""

import argparse
import os
import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import xarray as xr
from kills import COMMON_SETTINGS
from tables import header, row

sys.path.append(str(Path(__file__).parent.parent / "tests"))

RUNS = 32
STUDY = f"""{COMMON_SETTINGS}
stop = {{ cv_error = 1e-9, max_runs = {RUNS} }}
execution.workers = 2
simulator.deployment = "solve/kills"
"""
FLOW = """
from pathlib import Path
from prefect import flow

@flow
def solve(a, b):
    with open(Path(__file__).with_name("calls"), "a") as log:
        print(a, file=log)
    return abs(a - 0.3) * b
"""
# Each kill comes up to this long after the flow has begun to write.
MAX_SECONDS_TO_KILL = 1.5


def run_with_kills(folder, kills, rng):
    """Run the campaign to its end, and return how many of the kills came before that."""
    arguments, sent = [sys.executable, "-m", "prefect_uq", "run", "study.toml"], 0
    while True:
        with subprocess.Popen(
            arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as run:
            if sent < kills and any(b"Generating" in line for line in run.stdout):
                time.sleep(rng.uniform(0, MAX_SECONDS_TO_KILL))
                run.kill()
            output = run.communicate()[0]
        if run.returncode == 3:
            return sent
        assert run.returncode == -9, output.decode()
        sent += 1


def main(kills, top):
    from helpers import finish, stored, wait_for
    from servers import is_up, prefect_server

    with prefect_server(top / "server") as url:
        os.environ |= {"PREFECT_API_URL": url, "PREFECT_HOME": str(top / "home")}
        wait_for(lambda: is_up(url), 600)
        from prefect import flow
        from prefect_ways import process_pool, tagged, worker

        (top / "flow.py").write_text(FLOW)
        (top / "study.toml").write_text(STUDY)
        pool = process_pool(url)
        source = flow.from_source(str(top), "flow.py:solve")
        source.deploy("kills", work_pool_name=pool, print_next_steps=False)
        finish(top / "study.toml", top / "whole.uq", lambda a, b: abs(a - 0.3) * b)
        whole, sent, totals, rng = stored(top / "whole.uq"), 0, Counter(), random.Random(0)
        with worker(pool, top):
            while sent < kills:
                (folder := top / f"campaign-{totals['campaigns']}").mkdir()
                (folder / "study.toml").write_text(STUDY)
                sent += run_with_kills(folder, kills - sent, rng)
                ours = stored(folder / "study.uq")
                groups = ("design", "outputs", "convergence", "sensitivity/y")
                is_same = all(xr.Dataset.equals(ours[g].dataset, whole[g].dataset) for g in groups)
                flow_runs = len(tagged(url, folder / "study.uq"))
                totals.update(campaigns=1, same=is_same, flow_runs=flow_runs)
    calls = len((top / "calls").read_text().splitlines())
    header("`kill -9`", "Runs", "Flow runs", "Calls of the flow", "Campaigns that end the same")
    same = f"{totals['same']} of {totals['campaigns']}"
    row(sent, RUNS * totals["campaigns"], totals["flow_runs"], calls, same)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    with TemporaryDirectory() as name:
        main(parser.parse_args().kills, Path(name))
