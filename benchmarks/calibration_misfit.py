"""Calibrations whose model or noise is wrong: python benchmarks/calibration_misfit.py [PROBLEM...]

Every fourth stretch of the measurements is held out, and the 90% bands of a new measurement should
hold those. Each seed has its own measurements. "right model" shows how often a misfit is reported
when there is none.

HYMOD is fitted to the gauge that the package spotpy ships with it: once to all four years, for the
best run's Nash–Sutcliffe efficiency, and once without each year, for the bands on that year.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import PROCESSES, source_digest
from calibration import TOLERANCE, once, run
from calibration_problems import loguniform, uniform
from scipy.signal import lfilter
from tables import header, row

from prefect_uq import Campaign, Study

# The measurements are cut into this many stretches.
STRETCHES = 16
MAX_RUNS = 200


def decay(t, amplitude, rate, offset):
    return offset + amplitude * np.exp(-rate * t)


DECAY_INPUTS = {"amplitude": uniform(0.5, 3), "rate": loguniform(0.2, 5), "offset": uniform(-1, 1)}
DECAY_TRUTH = {"amplitude": 1.6, "rate": 1.2, "offset": 0.1}


@dataclass(frozen=True)
class Misfit:
    """The `decay` model, fitted to measurements of the curve `real`."""

    count: int
    noise: float
    is_noise_stated: bool = True
    real: Callable | None = None  # by default the model itself, at `DECAY_TRUTH`
    correlation: float = 0.0  # of the errors at neighbouring times

    def measured(self, t, rng):
        shocks = rng.normal(size=self.count)
        shocks[1:] *= np.sqrt(1 - self.correlation**2)
        errors = self.noise * lfilter([1], [1, -self.correlation], shocks)
        return (self.real(t) if self.real else decay(t, **DECAY_TRUTH)) + errors


PROBLEMS = {
    "right model": Misfit(64, 0.03),
    "a second decay": Misfit(64, 0.005, real=lambda t: np.exp(-4 * t) + 0.9 * np.exp(-0.5 * t)),
    "a missing ripple": Misfit(
        160, 0.01, real=lambda t: decay(t, **DECAY_TRUTH) + 0.08 * np.sin(7 * t)
    ),
    "a power law, learnt noise": Misfit(96, 0.004, False, real=lambda t: 2 / (1 + 2 * t)),
    "correlation 0.9": Misfit(256, 0.05, correlation=0.9),
    "correlation 0.7, learnt noise": Misfit(96, 0.05, False, correlation=0.7),
    "correlation 0.97, learnt noise": Misfit(1024, 0.05, False, correlation=0.97),
}


def fit(inputs, model, measured, is_held_out, noise, seed):
    """Calibrate to the measurements that are not held out. Return the summary and a score."""
    observed = {"values": np.where(is_held_out, np.nan, measured).tolist()}
    study = Study(
        inputs,
        {"outputs": ["y"]},
        observations={"y": observed | ({"noise": noise} if noise else {})},
        stop={"posterior_error": TOLERANCE, "max_runs": MAX_RUNS},
        seed=seed,
    )
    with TemporaryDirectory() as folder:
        summary = run(Campaign(study, folder), model, inputs).summary()
    found = summary["calibration"]
    low, high = (
        np.array(found["outputs"]["y"]["measurement_quantiles"][p]) for p in ("0.05", "0.95")
    )
    is_inside = (low <= measured) & (measured <= high)
    return found, {
        "runs": summary["runs"]["done"],
        "converged": summary["state"] == "converged",
        "reported": found["observations"]["y"]["misfit"] is not None,
        "held": float(is_inside[is_held_out].mean()) if is_held_out.any() else np.nan,
    }


def score(name, seed):
    problem = PROBLEMS[name]
    t = np.linspace(0, 4, problem.count)
    measured = problem.measured(t, np.random.default_rng(seed))
    is_held_out = np.arange(problem.count) * STRETCHES // problem.count % 4 == 1
    noise = problem.is_noise_stated and problem.noise
    found, result = fit(DECAY_INPUTS, partial(decay, t), measured, is_held_out, noise, seed)
    ends = {key: one["quantiles"] for key, one in found["inputs"].items()}
    holds = [ends[key]["0.05"] <= value <= ends[key]["0.95"] for key, value in DECAY_TRUTH.items()]
    return result | {"inputs_held": np.nan if problem.real else float(np.mean(holds))}


def score_hymod(year_left_out, seed):
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    catchment = spot_setup()
    measured = np.array(catchment.evaluation())
    years = np.array([day.year for day in catchment.date[-len(measured) :]])
    inputs = {
        "capacity": uniform(1, 500),
        "variability": uniform(0.1, 2),
        "quick_share": uniform(0.1, 0.99),
        "slow_rate": uniform(0.001, 0.1),
        "quick_rate": uniform(0.1, 0.99),
    }

    def model(**columns):
        rows = np.hstack(list(columns.values())).tolist()
        return np.array([catchment.simulation(one) for one in rows])

    found, result = fit(inputs, model, measured, years == year_left_out, None, seed)
    return result | {"efficiency": found["best_run"]["residuals"]["y"]["efficiency"]}


def main(pool, names, seeds):
    key = [source_digest(), Path(__file__).read_bytes()]
    header("Problem", "Misfit reported", "Median runs", "Held out in the band", "True inputs held")
    for name in (name for name in names if name in PROBLEMS):
        table = pd.DataFrame(pool.map(partial(once, key, score, name), range(seeds)))
        inputs = "" if PROBLEMS[name].real else f"{table.inputs_held.mean():.0%}"
        reported = f"{table.reported.sum()} of {seeds}"
        row(name, reported, f"{table.runs.median():.0f}", f"{table.held.mean():.0%}", inputs)
    if "HYMOD" in names:
        header("Year left out", "Seed", "Runs", "Converged", "Best efficiency", "Held in the band")
        years = [None, None, None, 2013, 2014, 2015, 2016]
        scores = pool.map(partial(once, key, score_hymod), years, range(len(years)))
        for seed, (year, one) in enumerate(zip(years, scores, strict=True)):
            held = f"{one['held']:.0%}" if year else ""
            row(
                year or "None",
                seed,
                one["runs"],
                one["converged"],
                f"{one['efficiency']:.3f}",
                held,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*PROBLEMS, "HYMOD"])
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(PROCESSES) as processes:
        main(processes, arguments.problems, arguments.seeds)
