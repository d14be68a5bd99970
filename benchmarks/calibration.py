"""Calibrations against exact posteriors: python benchmarks/calibration.py [PROBLEM...]

Each campaign has `posterior_error = 0.2` and at most 192 samples, and is driven by ask and tell.
An error is the largest miss of any 2.5, 25, 50, 75 or 97.5% point, in posterior standard
deviations. PyVBMC and an ensemble smoother solve the same problems.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from cache import HERE, PROCESSES, cached, digest, source_digest
from calibration_peers import ensemble_smoother, pyvbmc
from calibration_problems import NOISE_PRIOR, PROBLEMS, UNSEEN, Exact, quantile_error
from tables import header, row

from prefect_uq import Campaign, Study

TOLERANCE = 0.2
MAX_SAMPLES = 192
# One problem fails in two thirds of its prior, which would end a campaign by default.
MAX_FAILED_SHARE = 0.9
# PyVBMC counts as right if its error is within this.
PEER_TOLERANCE = 0.5
# PyVBMC is run on at most this many inputs. On twelve, it had not ended after ten minutes.
PEER_MAX_INPUTS = 10
# The median of the runs is given for problems of at most this many inputs.
FEW_INPUTS = 8


def study_of(problem, seed, **stop):
    measured, cases = problem.measured(), list(problem.cases)
    parts = [part.tolist() for part in np.split(measured, len(cases) or 1)]
    observed = {
        "values": dict(zip(cases, parts, strict=True)) if cases else parts[0],
        "noise": NOISE_PRIOR if problem.learns_noise else problem.noise,
    }
    limits = {"max_runs": MAX_SAMPLES * len(parts), "max_failed_share": MAX_FAILED_SHARE}
    stop = {"posterior_error": TOLERANCE} | limits | stop
    tables = {"cases": problem.cases} if cases else {}
    simulator = {"outputs": ["y"]}
    return Study(
        problem.inputs, simulator, observations={"y": observed}, stop=stop, seed=seed, **tables
    )


def run(campaign, model, names):
    """Make the runs that a campaign asks for. `model` takes each of `names` as a column (n, 1)."""
    while len(points := campaign.ask()):
        with np.errstate(all="ignore"):
            y = model(**{name: points[[name]].to_numpy(float) for name in names})
        campaign.tell(points.assign(y=list(y)))
    return campaign.result()


def calibrate(name, truth, seed):
    problem, start = PROBLEMS[name], time.process_time()
    names = [*problem.inputs, *next(iter(problem.cases.values()), ())]
    with TemporaryDirectory() as folder:
        result = run(Campaign(study_of(problem, seed), folder), problem.model, names)
        summary, posterior = result.summary(), result.posterior()
    draws = np.column_stack([posterior[key].values.ravel() for key in problem.names])
    weight = problem.in_first_mode and problem.in_first_mode(draws).mean()
    return {
        "runs": summary["runs"]["done"] + summary["runs"]["failed"],
        "converged": summary["state"] == "converged",
        "error": quantile_error(draws, truth),
        "stated": summary["calibration"]["posterior_error"],
        "mode_error": abs(weight - truth["mode_weight"]) if problem.in_first_mode else 0.0,
        "seconds": time.process_time() - start,
    }


def peer(method, name, truth, seed):
    """Return a peer's error and runs. Like ours, they count a run in each case."""
    draws, runs = method(PROBLEMS[name], seed)
    return quantile_error(draws, truth), runs * (len(PROBLEMS[name].cases) or 1)


def once(key, function, *arguments):
    return cached([key, *arguments], partial(function, *arguments))


def exact(name):
    return Exact(PROBLEMS[name]).summary()


def main(pool, names, seeds, with_peers):
    problems, peers = (
        digest((HERE / f"calibration_{part}.py").read_bytes()) for part in ("problems", "peers")
    )
    header(
        *("Problem", "Inputs", "Share of prior", "Converged", "Median runs", "Median error"),
        *("Worst error", "Stated error", "Seconds", "PyVBMC: runs, error", "Smoother's error"),
    )
    tables, totals = [], np.zeros(2)
    for name, truth in zip(names, pool.map(partial(once, problems, exact), names), strict=True):
        assert truth["effective_draws"] > 40_000, f"The exact posterior of {name} is too rough."
        one = partial(once, source_digest(), calibrate, name, truth)
        table = pd.DataFrame(pool.map(one, range(seeds))).assign(inputs=len(PROBLEMS[name].inputs))
        middle, others = table.median(), ["", ""]
        if with_peers:
            smoother = [peer(ensemble_smoother, name, truth, seed)[0] for seed in range(seeds)]
            others[1] = f"{np.median(smoother):.2f}"
        if with_peers and table.inputs[0] <= PEER_MAX_INPUTS:
            error, runs = cached([peers, name, truth], partial(peer, pyvbmc, name, truth, 0))
            others[0] = f"{runs}, {error:.2f}"
            totals += np.array([table.runs.mean(), runs]) * (error <= PEER_TOLERANCE)
        row(
            *(name + " (unseen)" * (name in UNSEEN), table.inputs[0]),
            *(f"{truth['share_of_prior']:.0e}", f"{table.converged.sum()} of {seeds}"),
            *(f"{middle.runs:.0f}", f"{middle.error:.2f}", f"{table.error.max():.2f}"),
            *(f"{middle.stated:.2f}", f"{middle.seconds:.0f}", *others),
        )
        tables.append(table)
    every = pd.concat(tables)
    converged = every[every.converged]
    print(f"\nConverged within {MAX_SAMPLES} runs: {(converged.runs <= MAX_SAMPLES).sum()}", end="")
    print(f" of {len(every)}. Within the tolerance: {(converged.error <= TOLERANCE).sum()}", end="")
    print(f" of {len(converged)}, and the worst error is {converged.error.max():.2f}.")
    print(f"Median runs with few inputs: {every.runs[every.inputs <= FEW_INPUTS].median():.0f}.")
    print(f"Worst error of a mode's weight: {converged.mode_error.max():.3f}.")
    if with_peers:
        print(f"Where PyVBMC is right: {totals[0]:.0f} runs, against its {totals[1]:.0f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(PROCESSES) as processes:
        main(processes, arguments.problems, arguments.seeds, not arguments.no_peers)
