"""Compare optimised grouped designs with SMT, OpenTURNS and SciPy in quality, time and memory.

OMP_NUM_THREADS=1 python benchmarks/design_optimizer.py [quality between scale correlation]
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import openturns as ot
from scipy.spatial.distance import pdist
from scipy.stats import qmc, spearmanr
from smt.sampling_methods import LHS

from prefect_uq.samplers import GroupedLHS

# The seeds over which medians are taken.
SEEDS = range(9)
# Each case has its rows, its inputs and two group sizes. The first size makes eight groups, and the
# second is the nearest possible to the default of eight rows.
SIZES = [(128, 8, (16, 8)), (400, 6, (50, 25)), (512, 8, (64, 8))]


def phi(x):
    """Return φp with p = 10, computed without the package."""
    return np.sum(pdist(x) ** -10.0) ** 0.1


def centred(x):
    """Return the centred discrepancy, which is the square root of SciPy's value."""
    return qmc.discrepancy(x) ** 0.5


def timed(make, *args):
    """Return the result of ``make(*args)``, and the CPU seconds that it took."""
    start = time.process_time()
    return make(*args), time.process_time() - start


def grouped(group_size, optimization):
    def make(n, d, seed):
        return GroupedLHS(d, group_size=group_size, optimization=optimization, rng=seed).random(n)

    return make


def doubled(group_size):
    """Return a function that builds a maximin design by repeated doubling from two groups."""

    def make(n, d, seed):
        engine = GroupedLHS(d, group_size=group_size, optimization="maximin", rng=seed)
        x = engine.random(2 * group_size)
        while len(x) < n:
            x = np.vstack([x, engine.random(len(x))])
        return x

    return make


def smt_sampler(d, seed):
    return LHS(xlimits=np.array([[0.0, 1.0]] * d), criterion="ese", seed=seed)


def ese(n, d, seed):
    return smt_sampler(d, seed)(n)


def annealing(n, d, seed):
    ot.RandomGenerator.SetSeed(seed)
    start = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * d), n, True, True)
    # Its default of 2,000 steps is far from converged, so it gets 25 times as many.
    profile = ot.GeometricProfile(10, 0.95, 50_000)
    return np.array(ot.SimulatedAnnealingLHS(start, ot.SpaceFillingPhiP(10), profile).generate())


def random_cd(n, d, seed):
    return qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(n)


def sobol(n, d, seed):
    with warnings.catch_warnings(action="ignore"):
        return qmc.Sobol(d, rng=seed).random(n)


def compare_methods(title, score, n, d, makers):
    """Print each method's median score and time, and their ratios to those of the first method.

    The methods take turns at each seed, so that a busy machine slows them all alike.
    """
    runs = {name: [] for name in makers}
    for seed in SEEDS:
        for name, make in makers.items():
            x, seconds = timed(make, n, d, seed)
            runs[name].append((score(x), seconds))
    medians = {name: np.median(found, axis=0) for name, found in runs.items()}
    peer_value, peer_seconds = next(iter(medians.values()))
    print(f"\n{title}, {n} x {d}: median, ratio to the first, seconds, speed-up")
    for name, (value, seconds) in medians.items():
        print(
            f"  {name:30} {value:8.4f} {value / peer_value:6.3f} {seconds:7.3f} "
            f"{peer_seconds / seconds:7.1f}"
        )


def quality():
    """Compare complete grouped designs with designs that other libraries optimise in one go."""
    grouped(8, "maximin")(16, 2, 0)
    for n, d, groups in SIZES:
        makers = {"SMT ESE": ese, "OpenTURNS annealing": annealing}
        makers |= {f"maximin, groups of {g}": grouped(g, "maximin") for g in groups}
        makers[f"doubled from 2 groups of {groups[0]}"] = doubled(groups[0])
        makers["random_search"] = grouped(groups[0], "random_search")
        compare_methods("phi(10)", phi, n, d, makers)
        makers = {"SciPy random-cd": random_cd, "scrambled Sobol'": sobol}
        makers |= {f"discrepancy, groups of {g}": grouped(g, "discrepancy") for g in groups}
        compare_methods("Centred discrepancy", centred, n, d, makers)


def between():
    """Compare three ways of adding one, two or three groups to a design of four groups."""
    for n, d, (size, _) in SIZES:
        found = {}
        for seed in SEEDS[:5]:
            start = ese(n // 2, d, seed)
            starts = {phi: start, centred: random_cd(n // 2, d, seed)}
            fresh = np.vstack([ese(size, d, 100 + 3 * seed + k) for k in range(3)])
            for added in size, 2 * size, 3 * size:
                with contextlib.redirect_stdout(io.StringIO()):
                    expanded = smt_sampler(d, seed).expand_lhs(
                        start, added, method="ese", seed=seed + 1
                    )
                for score, criterion in (phi, "maximin"), (centred, "discrepancy"):
                    ours = grouped(size, criterion)(n // 2 + added, d, seed)
                    appended = np.vstack([starts[score], fresh[:added]])
                    scores = [score(x) for x in (ours, appended, expanded)]
                    found.setdefault((criterion, n // 2 + added), []).append(scores)
        print(f"\nFrom {n // 2} x {d}, in groups of {size}: grouped, fresh LHSs, SMT expand_lhs")
        for (criterion, rows), scores in sorted(found.items()):
            print(f"  {criterion:12} {rows:4}", *(f"{v:8.4f}" for v in np.median(scores, axis=0)))


def in_new_process(call, **environment):
    """Run the code `call` in a new process, and describe its CPU time and peak memory (Linux)."""
    program = (
        "import time\nfrom prefect_uq.samplers import GroupedLHS\nstart = time.process_time()\n"
        f"{call}\nprint(time.process_time() - start)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    words = subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment)
    seconds, kilobytes = map(float, words.split())
    return f"{seconds:.2f} s, {kilobytes / 1000:.0f} MB"


def scale():
    """Measure the first call, which compiles the optimiser, and the cost of large designs."""
    print()
    with tempfile.TemporaryDirectory() as cache:
        call = "GroupedLHS(8, group_size=16, optimization='maximin', rng=0).random(128)"
        for state in "compiling", "from the cache":
            print(f"First call, {state}:", in_new_process(call, NUMBA_CACHE_DIR=cache))

    makers = grouped(8, None), lambda n, d, seed: qmc.LatinHypercube(d, rng=seed).random(n)
    times = [[timed(make, 65_536, 8, seed)[1] for make in makers] for seed in range(21)]
    ours, theirs = np.median(times, axis=0)
    print(f"65,536 x 8, unoptimised: {ours:.4f} s, SciPy {theirs:.4f} s, {ours / theirs:.2f}x")

    x, seconds = timed(random_cd, 8192, 20, 0)
    print(f"8,192 x 20, random-cd: {seconds:.1f} s, discrepancy {centred(x):.4f}")
    for n, d, criterion in (8192, 20, "maximin"), (8192, 20, "discrepancy"), (2**20, 8, "maximin"):
        call = f"GroupedLHS({d}, optimization='{criterion}', rng=0).random({n})"
        print(f"{n:,} x {d}, {criterion}:", in_new_process(call))


def correlation():
    """Measure how closely designs of each size follow a target rank correlation."""
    print("\nWorst Spearman error over all pairs and seeds, at 32, 64, 128 and 256 rows")
    for d in 4, 8, 20, 50:
        target = np.eye(d)
        target[[0, 1, 2, 3], [1, 0, 3, 2]] = 0.8, 0.8, -0.5, -0.5
        for criterion in None, "discrepancy":
            errors = []
            for seed in SEEDS[:5]:
                x = GroupedLHS(d, optimization=criterion, correlation=target, rng=seed).random(256)
                errors.append([spearmanr(x[:n]).statistic - target for n in (32, 64, 128, 256)])
            worst = np.abs(errors).max(axis=(0, 2, 3))
            print(f"  {d:2} inputs, {criterion!s:12}", *(f"{e:.3f}" for e in worst))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, between, scale, correlation)}
    for name in sys.argv[1:] or parts:
        parts[name]()
