"""Probabilities of real solvers against direct runs: python benchmarks/probabilities_real.py"""

import argparse
import re
import subprocess
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jinja2
import numpy as np
import pandas as pd
from cache import HERE, PROCESSES, cached, source_digest
from scipy import stats
from solvers import SOLVERS, flooding_loss, run_swmm
from tables import header, row

from prefect_uq import Campaign, Study

# The probability_error to which each solver is run, and the most runs that a campaign may make.
STOP = {"probability_error": 0.1, "max_runs": 256}
# The number of runs from which a true probability is counted.
DIRECT_RUNS = 2**12
# Unless a study sets its own limit, that is the level beyond which this share of direct runs lies.
SHARE_BEYOND = 0.01
EXAMPLES = HERE.parent / "examples"


@dataclass(frozen=True)
class Question:
    """`solve` turns a table of inputs into a dict of outputs. `limit` is given the direct runs'."""

    inputs: dict
    solve: Callable
    limit: Callable


def example(folder, template, run):
    """Return an example's inputs, and a solver that reads results without the product's readers."""
    inputs = Study.from_file(EXAMPLES / folder / "study.toml").inputs
    deck = jinja2.Template((EXAMPLES / folder / f"{template}.j2").read_text())

    def solve(points):
        results = []
        with TemporaryDirectory() as scratch:
            for values in points.to_dict("records"):
                Path(scratch, template).write_text(deck.render(values, sample=0) + "\n")
                results.append(run(Path(scratch)))
        return pd.DataFrame(results).to_dict("list")

    return {name: item.spec for name, item in inputs.items()}, solve


def beam_stress(folder):
    subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
    rows = map(str.split, (folder / "beam.dat").read_text().splitlines())
    return {"y": max(abs(float(r[2])) for r in rows if len(r) == 8 and r[0].isdigit())}


def flood_volume(folder):
    return {"y": flooding_loss(run_swmm(folder))}


def filter_response(folder):
    command = ["ngspice", "-b", "filter.cir"]
    printed = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    frequency, gain = np.loadtxt(folder / "gain.txt").T
    return {
        "cutoff": float(re.search(r"^cutoff\s*=\s*(\S+)", printed, re.MULTILINE)[1]),
        "peak": gain.max(),
        "stopband": np.interp(15_000, frequency, gain),
    }


def tail(name, side):
    """Ask for the probability of one of the other benchmarks' solvers being far out on one side."""
    problem = SOLVERS[name]
    inputs = problem.inputs | ({"rng": {"distribution": "seed"}} if problem.noisy else {})
    share = 1 - SHARE_BEYOND if side == "above" else SHARE_BEYOND
    return Question(
        inputs,
        lambda points: {"y": problem(points).tolist()},
        lambda direct: {"output": "y", side: float(direct["y"].quantile(share))},
    )


# Each of these is missed by about one filter in fifty.
FILTER_SPECIFICATIONS = "cutoff < 7100 or peak > 9.8 or stopband > -16.4"
QUESTIONS = {
    "swmm_flooding": lambda: Question(
        *example("storm", "site.inp", flood_volume), lambda _: {"output": "y", "above": 0}
    ),
    "ngspice_yield": lambda: Question(
        *example("filter", "filter.cir", filter_response), lambda _: {"when": FILTER_SPECIFICATIONS}
    ),
    "calculix_beam": lambda: Question(
        *example("beam", "beam.inp", beam_stress), lambda _: {"output": "y", "above": 355e6}
    ),
    "epanet_pressure": partial(tail, "epanet_pressure", "below"),
    "epanet_chlorine": partial(tail, "epanet_chlorine", "below"),
    "cantera_ignition": partial(tail, "cantera_ignition", "above"),
    "pybamm_discharge": partial(tail, "pybamm_discharge", "below"),
    "eon_epidemic": partial(tail, "eon_epidemic", "above"),
}


def direct_runs(name):
    """Return the outputs at the points of a scrambled Sobol' sequence."""
    question = QUESTIONS[name]()
    inputs = Study(question.inputs, {"outputs": ["y"]}).inputs
    unit = stats.qmc.Sobol(len(inputs), rng=0).random(DIRECT_RUNS)
    points = pd.DataFrame(
        {
            key: (u * 2**31).astype(int) if item.is_seed else item.law.ppf(u)
            for (key, item), u in zip(inputs.items(), unit.T, strict=True)
        }
    )
    return pd.DataFrame(cached([name, points.sum().tolist()], lambda: question.solve(points)))


def violations(direct, limit):
    if "when" in limit:
        return int(direct.eval(limit["when"]).sum())
    beyond = direct["y"] > limit["above"] if "above" in limit else direct["y"] < limit["below"]
    return int(beyond.sum())


def campaign(name, limit, seed):
    """Return the probability with its interval, the runs, and the state."""
    question = QUESTIONS[name]()
    outputs = {"outputs": list(direct_runs(name))}
    study = Study(question.inputs, outputs, seed=seed, probabilities={"p": limit}, stop=STOP)
    with TemporaryDirectory() as folder:
        runs = Campaign(study, folder)
        while len(points := runs.ask()):
            runs.tell(pd.DataFrame(question.solve(points), index=points.index))
        summary = runs.result().summary()
    found = summary["probabilities"]["p"]
    return found | {"runs": summary["runs"]["done"], "state": summary["state"]}


def _cached_campaign(digest, name, limit, seed):
    return cached([digest, name, limit, seed], lambda: campaign(name, limit, seed))


def compare(name, seeds):
    """Print one row. A campaign agrees if its interval overlaps that of the direct runs."""
    direct = direct_runs(name)
    limit = QUESTIONS[name]().limit(direct)
    count = stats.binomtest(violations(direct, limit), DIRECT_RUNS)
    bounds = count.proportion_ci()
    with ProcessPoolExecutor(PROCESSES) as pool:
        one = partial(_cached_campaign, source_digest(), name, limit)
        table = pd.DataFrame(pool.map(one, range(seeds)))
    agrees = (table["low"] <= bounds.high) & (bounds.low <= table["high"])
    holds = (table["low"] <= count.statistic) & (count.statistic <= table["high"])
    converged = table["state"] == "converged"
    value, low, high, runs = table[["value", "low", "high", "runs"]].median()
    row(
        name,
        f"{count.statistic:.4f} [{bounds.low:.4f}, {bounds.high:.4f}]",
        f"{value:.4f} [{low:.4f}, {high:.4f}]",
        f"{runs:g}",
        *(f"{flags.sum()}/{seeds}" for flags in (converged, holds, agrees)),
        (converged & ~agrees).sum(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(QUESTIONS), help=", ".join(QUESTIONS))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    header(
        *("Solver", "Direct runs", "prefect-uq", "Runs", "Converged"),
        *("Hold the direct value", "Agree", "Converged wrong"),
    )
    for name in args.names:
        compare(name, args.seeds)
