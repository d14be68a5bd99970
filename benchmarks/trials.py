"""Campaigns on named problems, under this checkout's code or under the last release's.

A seed fixes a campaign, so each finished one is kept in `.cache/` under a digest of the package's
source and the problem's. An interrupted benchmark goes on where it stopped, and any change of code
runs its campaigns again.
"""

import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, field
from functools import cache
from multiprocessing import get_context
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from functions import PROBLEMS
from kept import CACHE, HERE, PROCESSES, kept, source_digest
from reference import reference
from rough_functions import NOISY, SEEN, UNSEEN
from solvers import SOLVERS

RELEASE = "f73fadb"
RELEASED, CURRENT = "released", "current"
EVERY_PROBLEM = PROBLEMS | SEEN | UNSEEN | NOISY | SOLVERS


@dataclass(frozen=True)
class Trial:
    """`tables` are the study's. A noisy problem's seed is an input only if it is `declared`."""

    problem: str
    seed: int
    tables: dict = field(default_factory=dict)
    declared: bool = False


def at_fixed_size(problem, seed, runs, declared=False):
    """A trial with one check, after exactly this many runs."""
    tables = {"design": {"size": runs}, "stop": {"index_error": 0.02, "max_runs": runs}}
    return Trial(problem, seed, tables, declared)


def to_tolerance(problem, seed, tolerance, max_runs, declared=False):
    return Trial(
        problem, seed, {"stop": {"index_error": tolerance, "max_runs": max_runs}}, declared
    )


def run_trials(trials, code, processes=None):
    """Return each trial's record; see `_campaign`."""
    root = source_of(code)
    digest = source_digest(root)
    with ProcessPoolExecutor(
        processes or PROCESSES, get_context("spawn"), _use_code, (root,)
    ) as pool:
        return list(pool.map(_kept_campaign, trials, [digest] * len(trials)))


@cache
def truth(name):
    """Return {quantity: (value, standard error)} from a large direct estimate."""
    return kept(["truth", name, _fingerprint(name)], lambda: reference(EVERY_PROBLEM[name]))


def source_of(code):
    if code == CURRENT:
        return HERE.parent
    folder = CACHE / RELEASE
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "prefect_uq"], cwd=HERE.parent
        )
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def _use_code(root):
    assert "prefect_uq" not in sys.modules, "a benchmark must not import the package at its top"
    sys.path.insert(0, str(root))


@cache
def _fingerprint(name):
    """Know a problem by its values at two points, so that an edited one is run again."""
    problem = EVERY_PROBLEM[name]
    x = problem.values(np.random.default_rng(0).random((2, len(problem.inputs))))
    y = problem(np.c_[x, [1, 2]] if problem.noisy else x)
    return [f"{value:.4g}" for value in (*y.ravel(), problem.reference_rows)]


def _kept_campaign(trial, digest):
    return kept([digest, asdict(trial), _fingerprint(trial.problem)], lambda: _campaign(trial))


def _campaign(trial):
    """Return the summary, the convergence history, the runs' range and the seconds spent asking."""
    from prefect_uq import Campaign, Study

    problem, unknown_seeds = EVERY_PROBLEM[trial.problem], np.random.default_rng([trial.seed, 7])
    inputs = problem.inputs | ({"rng": {"distribution": "seed"}} if trial.declared else {})
    study = Study(inputs, {"outputs": ["y"]}, seed=trial.seed, **trial.tables)
    seconds, processor, values = 0.0, 0.0, []
    with TemporaryDirectory() as folder:
        campaign = Campaign(study, folder)
        while True:
            start = time.perf_counter(), time.process_time()
            points = campaign.ask()
            seconds += time.perf_counter() - start[0]
            processor += time.process_time() - start[1]
            if points.empty:
                break
            if problem.noisy and not trial.declared:
                points["rng"] = unknown_seeds.integers(2**31, size=len(points))
            values.append(problem(points))
            campaign.tell(pd.DataFrame({"y": list(values[-1])}, index=points.index))
        result = campaign.result()
    history = result.to_xarray()["convergence"].to_dataset().sel(output="y")
    y = np.concatenate(values)
    return {
        "summary": result.summary(),
        "history": {
            key: history[key].values.tolist() for key in ("runs", "cv_error", "index_error")
        },
        "range": [float(y.min()), float(y.max())],
        "seconds": seconds,
        "processor_seconds": processor,
    }
