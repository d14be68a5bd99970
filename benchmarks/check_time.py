"""Time and memory of convergence checks: python benchmarks/check_time.py [--beside CHECKOUT]"""

import argparse
import resource
import time
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import pandas as pd
from functions import cube
from scipy.stats import qmc
from tables import header, row
from versions import THIS_CHECKOUT, add_beside, pool_for

from prefect_uq import Campaign, Study

# The runs, inputs and elements of each measurement, and whether the design grows to that size in
# steps with a check after each. Otherwise there is one check.
SIZES = {
    "campaign": (256, 10, 1, True),
    "small": (256, 10, 1, False),
    "large": (5000, 10, 1, False),
    "wide": (256, 50, 1, False),
    "array": (256, 10, 1000, False),
}


def model(x, elements):
    """A test function with a kink, so that no surrogate is exact and every candidate is fitted."""
    t, weights = np.linspace(0, 1, elements + 1)[1:], 1 / np.arange(1, x.shape[1] + 1)
    return np.sin(3 * np.outer(x @ weights, t)) + np.outer(
        np.abs(x[:, 0] - 0.3) * x[:, 1], np.cos(3 * t)
    )


def checks(runs, d, elements, in_steps):
    """Return the number of checks, their processor seconds, and the peak memory in megabytes."""
    # In steps, the target is one that the function cannot meet, so that all runs are made.
    stop = {"cv_error": 1e-4} if in_steps else {"index_error": 0.02}
    design = {} if in_steps else {"size": runs}
    study = Study(
        cube(d), {"outputs": ["y"]}, seed=1, design=design, stop=stop | {"max_runs": runs}
    )
    seconds = []
    with TemporaryDirectory() as folder:
        campaign = Campaign(study, folder)
        points = campaign.ask()
        while len(points):
            y = model(points.to_numpy(), elements).squeeze()
            campaign.tell(pd.DataFrame({"y": list(y)}, points.index))
            start = time.process_time()
            points = campaign.ask()
            seconds.append(time.process_time() - start)
    return len(seconds), sum(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def smt_fit():
    from smt.surrogate_models import KRG

    x = qmc.LatinHypercube(10, rng=1).random(256)
    kriging = KRG(print_global=False)
    kriging.set_training_values(x, model(x, 1))
    start = time.process_time()
    kriging.train()
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=list(SIZES), help=", ".join(SIZES))
    parser.add_argument("--smt", action="store_true", help="also time one fit of SMT's Kriging")
    add_beside(parser)
    args = parser.parse_args()
    header("Checkout", "Runs", "Inputs", "Elements", "Checks", "Seconds", "Peak memory, MB")
    for size in map(SIZES.get, args.sizes):
        for checkout in args.checkouts:
            with pool_for(checkout, 1) as pool:
                count, seconds, memory = pool.submit(checks, *size).result()
            shape = (f"{n:,}" for n in size[:3])
            row(checkout.name, *shape, count, f"{seconds:.1f}", f"{memory:.0f}")
    if args.smt:
        with pool_for(THIS_CHECKOUT, 1) as pool:
            print(f"\nOne SMT fit at 256 runs and 10 inputs: {pool.submit(smt_fit).result():.1f} s")
