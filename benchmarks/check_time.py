"""Time and memory of one convergence check, beside one SMT fit: python benchmarks/check_time.py"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import cube
from scipy.stats import qmc
from tables import header, row

from prefect_uq import Campaign, Study


def model(x, elements):
    """A test function with a kink, so that no surrogate is exact and every candidate is fitted."""
    t, weights = np.linspace(0, 1, elements + 1)[1:], 1 / np.arange(1, x.shape[1] + 1)
    return np.sin(3 * np.outer(x @ weights, t)) + np.outer(
        np.abs(x[:, 0] - 0.3) * x[:, 1], np.cos(3 * t)
    )


def check(runs, d, elements):
    stop = {"index_error": 0.02, "max_runs": runs}
    study = Study(cube(d), {"outputs": ["y"]}, seed=1, design={"size": runs}, stop=stop)
    with TemporaryDirectory() as folder:
        campaign = Campaign(study, folder)
        points = campaign.ask()
        campaign.tell(
            pd.DataFrame({"y": list(model(points.to_numpy(), elements).squeeze())}, points.index)
        )
        start = time.process_time()
        campaign.ask()
        return time.process_time() - start, resource.getrusage(
            resource.RUSAGE_SELF
        ).ru_maxrss / 1024


def smt_fit():
    from smt.surrogate_models import KRG

    x = qmc.LatinHypercube(10, rng=1).random(256)
    kriging = KRG(print_global=False)
    kriging.set_training_values(x, model(x, 1))
    start = time.process_time()
    kriging.train()
    return time.process_time() - start


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(
            f"One SMT Kriging fit at 256 runs and 10 inputs: {pool.submit(smt_fit).result():.1f} s"
        )
        header("Runs", "Inputs", "Elements", "Check, s", "Peak memory, MB")
        for size in ((256, 10, 1), (5000, 10, 1), (256, 50, 1), (256, 10, 1000)):
            seconds, memory = pool.submit(check, *size).result()
            row(*(f"{n:,}" for n in size), f"{seconds:.1f}", f"{memory:.0f}")
