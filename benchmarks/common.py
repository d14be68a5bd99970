"""What the campaign benchmarks share. Import it before Prefect."""

import os
from tempfile import TemporaryDirectory

os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import numpy as np
import pandas as pd

from prefect_uq import Campaign, Study


def campaign(problem, seed, **tables):
    """Run a campaign with default settings but for `tables`; return its summary and indices."""
    study = Study(problem.inputs, {"outputs": ["y"]}, seed=seed, **tables)
    with TemporaryDirectory() as folder:
        runs = Campaign(study, folder)
        while len(points := runs.ask()):
            runs.tell(pd.DataFrame({"y": problem(points)}, index=points.index))
        result = runs.result()
    table = result.to_pandas()
    ends = [np.r_[table["first" + end], table["total" + end]] for end in ("", "_low", "_high")]
    return result.summary(), *ends


def error_at(problem, truth, runs, seed, **design):
    """The worst index error of a campaign of exactly `runs` runs."""
    stop = {"cv_error": 1e-300, "max_runs": runs}
    value = campaign(problem, seed, stop=stop, design={"initial_groups": runs // 8, **design})[1]
    return np.abs(value - truth).max()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
