"""Probabilities of real solvers against direct runs: python benchmarks/probabilities_real.py"""

import argparse
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import jinja2
import numpy as np
import pandas as pd
from cache import HERE, cached, source_digest
from scipy import stats
from solvers import SOLVERS
from tables import header, row
from trials import truth

from prefect_uq import Campaign, Study

# The probability_error to which each solver is run.
TOLERANCE = 0.1
# The most runs that a campaign may make.
BUDGET = 200
# The number of runs of the beam from which its true probability is counted.
DIRECT_RUNS = 2**13
BEAM = HERE.parent / "examples/beam"
# The dangerous side of each solver's output. The limit is the level that 1% of direct runs exceed.
SIDES = {
    "cantera_ignition": "above",
    "epanet_pressure": "below",
    "epanet_chlorine": "below",
    "eon_epidemic": "above",
    "pybamm_discharge": "below",
}


def campaign(inputs, solve, limit, seed):
    """Return the probability with its interval, the runs, and the state."""
    tables = {
        "probabilities": {"p": {"output": "y", **limit}},
        "stop": {"probability_error": TOLERANCE, "max_runs": BUDGET},
    }
    with TemporaryDirectory() as folder:
        runs = Campaign(Study(inputs, {"outputs": ["y"]}, seed=seed, **tables), folder)
        while len(points := runs.ask()):
            runs.tell(pd.DataFrame({"y": solve(points)}, index=points.index))
        summary = runs.result().summary()
    return summary["probabilities"]["p"] | {
        "runs": summary["runs"]["done"],
        "state": summary["state"],
    }


def compare(name, inputs, solve, limit, exceeding, direct_runs, seeds):
    """Print one row. A campaign agrees if its interval overlaps that of the direct runs."""
    direct = stats.binomtest(exceeding, direct_runs).proportion_ci()
    table = pd.DataFrame(
        cached(
            [source_digest(), name, limit, seed], lambda k=seed: campaign(inputs, solve, limit, k)
        )
        for seed in range(seeds)
    )
    agrees = (table["low"] <= direct.high) & (direct.low <= table["high"])
    value, low, high, runs = table[["value", "low", "high", "runs"]].median()
    row(
        name,
        f"{exceeding / direct_runs:.4f} [{direct.low:.4f}, {direct.high:.4f}]",
        f"{value:.4f} [{low:.4f}, {high:.4f}]",
        f"{runs:g}",
        f"{(table['state'] == 'converged').sum()}/{seeds}",
        f"{agrees.sum()}/{seeds}",
    )


def beam_stresses(points):
    """Run the example's deck, and read its result without the product's readers."""
    template, stresses = jinja2.Template((BEAM / "beam.inp.j2").read_text()), []
    with TemporaryDirectory() as folder:
        for values in points.to_dict("records"):
            Path(folder, "beam.inp").write_text(template.render(values) + "\n")
            subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
            rows = map(str.split, Path(folder, "beam.dat").read_text().splitlines())
            stresses.append(max(abs(float(r[2])) for r in rows if len(r) == 8 and r[0].isdigit()))
    return stresses


def beam(seeds):
    inputs = Study.from_file(BEAM / "study.toml").inputs
    unit = stats.qmc.Sobol(len(inputs), rng=0).random(DIRECT_RUNS)
    points = pd.DataFrame(
        {name: inputs[name].law.ppf(u) for name, u in zip(inputs, unit.T, strict=True)}
    )
    direct = np.array(cached(["beam", points.sum().tolist()], lambda: beam_stresses(points)))
    for limit in (280e6, 355e6):
        name, exceeding = f"Beam example, {limit / 1e6:g} MPa", int((direct > limit).sum())
        compare(name, inputs, beam_stresses, {"above": limit}, exceeding, DIRECT_RUNS, seeds)


def solver(name, seeds):
    problem, side = SOLVERS[name], SIDES[name]
    inputs = problem.inputs | ({"rng": {"distribution": "seed"}} if problem.noisy else {})
    limit = {side: truth(name)["q 0.99" if side == "above" else "q 0.01"][0]}
    direct_runs = 2 * problem.reference_rows
    compare(name, inputs, problem, limit, round(direct_runs / 100), direct_runs, seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["beam", *SIDES], help=", ".join(SIDES))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    header("Solver", "Direct runs", "prefect-uq", "Runs", "Converged", "Agree")
    for name in args.names:
        if name == "beam":
            beam(args.seeds)
        else:
            solver(name, args.seeds)
