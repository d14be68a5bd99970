"""Running campaigns on named problems, in several processes.

A seed determines a campaign, so each finished one is cached under a digest of the package's source
and of the problem. An interrupted benchmark resumes, and any change of code runs it again.
"""

import time
from dataclasses import asdict, dataclass, field
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import PROCESSES, cached, source_digest
from functions import PROBLEMS
from reference import reference
from rough_functions import NOISY, SEEN, UNSEEN
from solvers import SOLVERS
from versions import THIS_CHECKOUT, pool_for

from prefect_uq import Campaign, Study

EVERY_PROBLEM = PROBLEMS | SEEN | UNSEEN | NOISY | SOLVERS


@dataclass(frozen=True)
class Trial:
    """One campaign to run: a problem's name, the study's seed and further `tables` of the study.

    A noisy problem needs a random seed for each run. If that is `declared`, it is an input of the
    study. Otherwise the campaign does not know that the problem is noisy.
    """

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


def run_trials(trials, checkout=THIS_CHECKOUT, processes=PROCESSES):
    """Return each trial's record, as `_campaign` makes it."""
    with pool_for(checkout, processes) as pool:
        return list(pool.map(_cached_campaign, trials, [source_digest(checkout)] * len(trials)))


@cache
def truth(name):
    """Return {quantity: (value, standard error)} from a large direct estimate."""
    return cached(["truth", name, _fingerprint(name)], lambda: reference(EVERY_PROBLEM[name]))


@cache
def _fingerprint(name):
    """Identify a problem by its values at two points, so that editing it invalidates the cache."""
    problem = EVERY_PROBLEM[name]
    x = problem.values(np.random.default_rng(0).random((2, len(problem.inputs))))
    y = problem(np.c_[x, [1, 2]] if problem.noisy else x)
    return [f"{value:.4g}" for value in (*y.ravel(), problem.reference_rows)]


def _cached_campaign(trial, digest):
    return cached([digest, asdict(trial), _fingerprint(trial.problem)], lambda: _campaign(trial))


def _campaign(trial):
    """Return the summary, the convergence history, the runs' range and the seconds spent asking."""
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
